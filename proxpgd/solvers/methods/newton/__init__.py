"""Proximal Newton methods, and the solvers of their quadratic models."""
