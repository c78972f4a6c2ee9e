"""The kernels of losses, factorisations and the steps of methods."""
