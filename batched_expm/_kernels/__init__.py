"""The Python side of the compiled kernels."""
