"""Solvers for equations and fixed points."""
