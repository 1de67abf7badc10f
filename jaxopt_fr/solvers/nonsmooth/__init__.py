"""Solvers for objectives with kinks."""
