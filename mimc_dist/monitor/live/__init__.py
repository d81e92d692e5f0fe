"""The page at /mimc: a publisher in the driver sends snapshots to the scheduler's registry."""
