"""The public classes with which users bring a solver of their own, and their adapter."""
