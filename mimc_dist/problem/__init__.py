"""Problems as users state them, in a file or from Python."""
