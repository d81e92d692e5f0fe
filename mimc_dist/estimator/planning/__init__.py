"""The steps of an adaptive round: the stopping test, the index set and the sample allocation."""
