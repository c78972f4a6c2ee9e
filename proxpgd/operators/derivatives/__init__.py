"""The derivatives of a prox: in its point, its step and the parameters of its operator."""
