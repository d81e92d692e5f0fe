"""Execution: a round's planned samples are drawn as tasks on workers, and merged into moments."""
