"""The page at /mimc: a feed in the driver sends snapshots to a board on the scheduler."""
