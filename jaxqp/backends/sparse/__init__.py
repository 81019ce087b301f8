"""Sparse linear algebra on the CPU: a cached analysis of the pattern, and kernels on the values."""
