"""Numba kernels, in which every value is a vector of eight samples, one in each SIMD lane."""
