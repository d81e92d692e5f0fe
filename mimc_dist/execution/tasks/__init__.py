"""Tasks, and the pools that run them. Nothing here knows Dask."""
