"""Tuning: the analysis and pilot samples that choose an equation's scheme before a run."""
