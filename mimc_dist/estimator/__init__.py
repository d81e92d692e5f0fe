"""The multi-index estimator: statistics in, plans for samples out, with no I/O and no clock.

Start with `schedules/adaptive.py`, whose loop names the file of each of its steps.
"""
