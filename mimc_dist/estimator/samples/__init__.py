"""Samples as the estimator keeps them: blocks, their moments, and their statistics."""
