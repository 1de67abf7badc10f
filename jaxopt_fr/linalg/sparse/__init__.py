"""Sparse matrices: products in JAX, and colouring, ordering and LDLᵀ on the host."""
