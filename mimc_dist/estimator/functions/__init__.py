"""Functions of means, each made linear so that the schedules can treat it as one more mean."""
