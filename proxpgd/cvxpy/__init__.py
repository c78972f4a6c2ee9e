"""Solve cvxpy's problems with proxpgd."""

from proxpgd._extras import require

require("cvxpy", "cvxpy")

__all__: list[str] = []
