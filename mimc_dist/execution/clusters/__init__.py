"""The code that all kinds of Dask cluster share, and the connection to an external cluster."""
