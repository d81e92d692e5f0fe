"""What every kind of Dask cluster shares, and the kind that someone else has started."""
