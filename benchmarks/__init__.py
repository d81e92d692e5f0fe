"""Benchmarks. Each reports ratios between things that it measures in one run."""
