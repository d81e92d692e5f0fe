"""Runs and studies, which put an estimand, a schedule, workers and monitors together."""
