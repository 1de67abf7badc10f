"""Solvers for smooth problems with nonlinear constraints."""
