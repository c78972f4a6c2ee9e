"""Send the solves of code that was written for other solvers to one of our two routes."""

import inspect
from contextlib import contextmanager
from unittest import mock

import cvxpy as cp

from proxpgd.cvxpy import ProxPGD

ROUTES = {"solver": {"solver": ProxPGD()}, "method": {"method": "proxpgd"}}
# The keywords that mean the same to every solver. The others are options of the one that was named.
_JUDGES = "cvxpy.constraints"
_KEPT = {"gp", "qcp", "warm_start", "verbose", "enforce_dpp", "ignore_dpp"}
_POSITIONAL = list(inspect.signature(cp.Problem._solve).parameters)[1:]


@contextmanager
def redirected(route):
    """Yield the list of the problems that have been redirected so far.

    Those with integers are left alone, as are solves that ask for derivatives or a local optimum.
    So are those by which cvxpy measures a violation, since we should not judge our own answers.
    """
    original, problems, running = cp.Problem.solve, [], set()

    def solve(problem, *args, **keywords):
        given = dict(zip(_POSITIONAL, args, strict=False)) | keywords
        is_special = any(map(given.get, ["requires_grad", "nlp", "method"]))
        is_special |= inspect.currentframe().f_back.f_globals["__name__"].startswith(_JUDGES)
        # One route may hand a problem on to the other.
        if is_special or problem.is_mixed_integer() or id(problem) in running:
            return original(problem, *args, **keywords)
        problems.append(problem)
        running.add(id(problem))
        try:
            return original(problem, **ROUTES[route], **{k: given[k] for k in _KEPT & given.keys()})
        finally:
            running.remove(id(problem))

    with mock.patch.object(cp.Problem, "solve", solve):
        yield problems
