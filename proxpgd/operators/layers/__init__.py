"""Proxes as layers of PyTorch and JAX: NumPy code with derivatives of its own."""
