"""Numba kernels. Every value in them is a vector of eight samples, one in each SIMD lane."""
