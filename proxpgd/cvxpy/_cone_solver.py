"""`ProxPGD`, which takes the cone program that cvxpy makes of a problem."""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from cvxpy import settings
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from proxpgd._arrays import Array
from proxpgd._imports import sparse
from proxpgd._version import __version__
from proxpgd.cvxpy import _verdict
from proxpgd.cvxpy._cone_program import ConeProgram, Data
from proxpgd.cvxpy._cone_rows import Cones
from proxpgd.solvers.options import Options
from proxpgd.solvers.result import Result

# cvxpy reads these itself, and still passes them on to the solver.
_OPTIONS_OF_CVXPY = {"use_quad_obj"}


class _Answer(NamedTuple):
    result: Result
    # A point of the dual cone, or a Farkas ray if the problem is infeasible.
    dual: Array | None
    solve_time: float
    setup_time: float


class ProxPGD(ConicSolver):  # type: ignore[misc]
    """A custom solver for cvxpy: ``problem.solve(solver=ProxPGD())``.

    It solves the cone program that cvxpy makes of a problem, for callers that can pass only a
    solver. ``problem.solve(method="proxpgd")`` keeps the problem's structure, and is faster.
    Once this module is imported, ``solver="PROXPGD"`` means ``ProxPGD()``.

    Parameters
    ----------
    **options
        Those of `minimize`. The keywords of ``problem.solve`` are such options too, and override
        these.

    Examples
    --------
    >>> import cvxpy as cp
    >>> x = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cp.norm(x - 2)), [cp.sum(x) <= 2])
    >>> print(f"{problem.solve(solver=ProxPGD()):.4f}", problem.status, x.value.round(4))
    1.4142 optimal [1. 1.]
    """

    MIP_CAPABLE = False
    BOUNDED_VARIABLES = True
    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER = [0, 1, 2]
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._options = Options.named(options).given()

    # cvxpy compiles a problem again if its solver is not equal to the last one.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other._options == self._options

    def __hash__(self) -> int:
        return hash(_verdict.NAME)

    def __repr__(self) -> str:
        return f"ProxPGD({', '.join(f'{name}={x!r}' for name, x in self._options.items())})"

    def name(self) -> str:
        """Return the name that ``solver_stats`` shows."""
        return _verdict.NAME

    def import_solver(self) -> None:
        """Import nothing, since the solver is this package."""

    def supports_quad_obj(self) -> bool:
        """Return True: a quadratic objective need not be turned into a cone."""
        return True

    def cite(self, data: dict[str, Any]) -> str:
        """Return a BibTeX entry."""
        return f"@misc{{proxpgd,\n  title = {{proxpgd}},\n  note = {{Version {__version__}}}\n}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> _Answer:
        """Solve the cone program, from the answer in ``solver_cache`` if ``warm_start``."""
        began = perf_counter()
        given = {k: x for k, x in (solver_opts or {}).items() if k not in _OPTIONS_OF_CVXPY}
        options = Options.named(self._options | given).given()
        cones, arrays = _cones(data[self.DIMS]), _arrays(data)
        cache = {} if solver_cache is None else solver_cache
        program = cache.get(_verdict.NAME) if warm_start else None
        if program is None or not program.has_form(cones, arrays):
            program = cache[_verdict.NAME] = ConeProgram(cones, arrays)
        if verbose:
            print(f"proxpgd {__version__}: a cone program in {len(arrays['c'])} variables")
            print(*(f"  {group}\n" for group in program.groups), sep="", end="")
        ready = perf_counter()
        result = _verdict.solved(lambda: program.solve(arrays, options))
        if verbose:
            print(f"   methods: {', '.join(result.methods)}\n{result!r}")
        if result.certificate is not None and result.certificate.kind == "stationary":
            _verdict.require_convex(arrays["P"])
        multipliers = _verdict.multipliers(result)
        dual = None if multipliers is None else program.dual(multipliers)
        return _Answer(result, dual, perf_counter() - ready, ready - began)

    def invert(self, solution: _Answer, inverse_data: Any) -> Any:
        """Return cvxpy's solution of the cone program."""
        result, dual, solve_time, setup_time = solution
        status = _verdict.status(result)
        statistics = _verdict.statistics(result, solve_time, setup_time)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = {} if dual is None else get_dual_values(dual, extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals)
        value = result.fun + inverse_data[settings.OFFSET]
        values = {inverse_data[self.VAR_ID]: result.x.copy()}
        return Solution(status, value, values, duals, statistics)


def _cones(dims: Any) -> Cones:
    return Cones(dims.zero, dims.nonneg, list(dims.soc), list(dims.psd), dims.exp, list(dims.p3d))


def _arrays(data: dict[str, Any]) -> Data:
    """Return arrays of our own, since they are compared with those of the next solve."""
    keys = {
        "b": settings.B,
        "c": settings.C,
        "lower": settings.LOWER_BOUNDS,
        "upper": settings.UPPER_BOUNDS,
    }
    arrays = {
        name: np.array(data[key], float) for name, key in keys.items() if data.get(key) is not None
    }
    arrays["A"] = sparse.csr_array(data[settings.A], dtype=float, copy=True)
    if (P := data.get(settings.P)) is not None:
        # cvxpy lets a quadratic form be further from symmetric than `Quadratic` does.
        arrays["P"] = sparse.csr_array((P + P.T) / 2)
    return arrays
