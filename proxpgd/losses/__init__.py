"""Losses: the differentiable, or subdifferentiable, term of a problem."""
