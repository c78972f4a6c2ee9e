"""Methods that take only gradients, subgradients and proxes."""
