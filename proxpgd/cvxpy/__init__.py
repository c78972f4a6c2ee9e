"""Solve cvxpy's problems with proxpgd."""

from proxpgd._extras import require

require("cvxpy", "cvxpy")

from cvxpy import Problem  # noqa: E402
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC  # noqa: E402

from proxpgd.cvxpy._cone_solver import ProxPGD  # noqa: E402
from proxpgd.cvxpy._method import solve as _solve  # noqa: E402

Problem.register_solve("proxpgd", _solve)
# cvxpy has no interface for naming a custom solver, yet its `perspective` looks one up by name.
SOLVER_MAP_CONIC[ProxPGD().name()] = ProxPGD()

__all__ = ["ProxPGD"]
