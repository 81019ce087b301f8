"""Stateless CPU linear-algebra kernels in C++, and their loader."""
