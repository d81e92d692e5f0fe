"""The schedules, each of which decides what every round of a run samples."""
