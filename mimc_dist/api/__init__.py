"""The public functions: they adapt their arguments for `runs`, and wrap its results."""
