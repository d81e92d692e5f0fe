"""Solvers that run outside Python: programs, and models behind a UM-Bridge server."""
