"""Solvers that only look at values."""
