"""Solvers for smooth problems with no constraints other than bounds."""
