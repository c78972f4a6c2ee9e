"""A solve as a layer of PyTorch and JAX. It builds on `proxpgd.operators.layers`."""
