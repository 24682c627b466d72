"""Vector types for numba, and the decorators that compile and cache the kernels."""
