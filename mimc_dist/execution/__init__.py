"""Execution: plans become tasks, and their results become moments, on any kind of workers."""
