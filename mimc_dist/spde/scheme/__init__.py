"""The discretisation in N modes and M time steps, shared by the NumPy and compiled back ends."""
