"""Solve cvxpy's problems with proxpgd."""

from proxpgd._extras import require

require("cvxpy", "cvxpy")

from proxpgd.cvxpy._cone_solver import ProxPGD  # noqa: E402

__all__ = ["ProxPGD"]
