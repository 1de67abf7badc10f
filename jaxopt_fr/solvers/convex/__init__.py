"""Solvers for convex programs that are given by their data."""
