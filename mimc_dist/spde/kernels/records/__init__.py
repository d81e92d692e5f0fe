"""Plain Python that lays a difference out in memory, as the records of `layout.py`."""
