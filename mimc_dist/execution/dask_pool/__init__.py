"""The pool of Dask workers, which also deals with those that are slow, frozen or out of reach."""
