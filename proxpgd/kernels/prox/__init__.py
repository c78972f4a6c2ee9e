"""The kernels of proxes and projections."""
