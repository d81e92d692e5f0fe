"""A Dask cluster of this machine's cores."""
