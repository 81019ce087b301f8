"""Problems in files: NumPy archives, MATLAB files, and MPS and QPS text."""
