"""Statistics in, requests for samples out. Nothing here samples, reads a clock or does I/O.

Start with `adaptive.py`, whose loop names the file of each of its steps.
"""
