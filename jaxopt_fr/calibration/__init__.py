"""Fitting models to data: estimates, their uncertainty, and twin experiments."""
