"""Compiling loops with numba: the cache of compiled code, and a vector type."""
