"""Checks of a convex operator against its definition, as cvxpy solves it.

An objective error ε allows a distance of ``√(2ε/μ)`` from the minimiser of a μ-strongly convex
problem. So objectives and feasibility are compared tightly, and coordinates by that bound.
"""

from math import inf, isfinite, sqrt

import cvxpy as cp
import numpy as np

from proxpgd._arrays import inner, norm
from proxpgd.losses.function import Function
from proxpgd.operators import conic
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.cvxpy_terms import constant, vector
from proxpgd.solvers.optimality import gradient_mapping
from proxpgd.testing.cases import Case, require
from proxpgd.testing.conic_model import conic_model
from proxpgd.testing.reference import Tally, model_at, solve, variable_like

# A point that violates the model by this much is outside the domain, whatever the rounding.
_CLEARLY_OUTSIDE = 1e-4
_FAR = 100.0


def matches_reference(case: Case, tally: Tally) -> None:
    """The prox is feasible, attains cvxpy's minimum, and lies at cvxpy's minimiser."""
    op, v, step = case.op, case.v, case.step
    x = variable_like(v)
    g, constraints = op.to_cvxpy(x)
    if (
        optimum := solve(step * g + cp.sum_squares(x - constant(v)) / 2, constraints, tally)
    ) is None:
        return
    p = case.prox
    error = optimum.error + case.tolerance
    objective = step * op(p) + norm(p - v) ** 2 / 2
    seen = {"prox": p, "cvxpy": x.value, "objective": objective, "minimum": optimum.value}
    require(abs(objective - optimum.value) <= error, "the objective is not cvxpy's", case, **seen)
    distance = norm(p - x.value)
    require(distance <= sqrt(2 * error), "the prox is not cvxpy's", case, **seen)
    if (model := model_at(op, p)) is not None:
        require(model[1] <= case.tolerance, "the prox violates the model", case, **seen)
    if isinstance(op, ConvexSet) and norm(v - x.value) > 10 * sqrt(error):
        require(not op.contains(v), "contains accepts a point outside", case, **seen)
    tally.record(distance)


def value_matches_model(case: Case, tally: Tally) -> None:
    """The value is that of the model, and infinite where the model is infeasible."""
    for point in case.v, case.prox:
        if (model := model_at(case.op, point)) is None:
            return
        (expected, violation), value = model, case.op(point)
        seen = {"x": point, "value": value, "model": expected}
        if violation > _CLEARLY_OUTSIDE:
            require(value == inf, "the value is finite outside the domain", case, **seen)
        elif violation == 0 and isfinite(expected):
            close = abs(value - expected) <= case.tolerance * (1 + abs(expected))
            require(close, "the value is not the model's", case, **seen)


def mapping_detects_optimum(case: Case, tally: Tally) -> None:
    """The gradient mapping vanishes at cvxpy's minimiser of f + g, and not elsewhere."""
    op, v = case.op, case.v
    mu, L = 0.5, 2.0
    curvature = np.linspace(mu, L, v.size).reshape(v.shape)
    f = Function(lambda x: inner(x - v, curvature * (x - v)) / 2, lambda x: curvature * (x - v))
    x = variable_like(v)
    g, constraints = op.to_cvxpy(x)
    loss = cp.sum_squares(cp.multiply(np.sqrt(curvature), x - constant(v))) / 2
    if (optimum := solve(loss + g, constraints, tally)) is None:
        return
    reference_error = sqrt(2 * (optimum.error + case.tolerance) / mu)
    for step in case.step, 0.1, 10.0:
        size = norm(gradient_mapping(f, op, x.value, step))
        bound = (2 / step + L) * reference_error  # The mapping's Lipschitz constant.
        require(size <= bound, "the mapping does not vanish at the optimum", case, size=size)
    # For steps up to 1/L, each step contracts the distance to the optimum by 1 − step·μ.
    size = norm(gradient_mapping(f, op, case.other, min(case.step, 1 / L)))
    bound = mu * (norm(case.other - x.value) - 2 * reference_error)
    require(size >= bound, "the mapping is too small away from the optimum", case, size=size)


def support_matches_reference(case: Case, tally: Tally) -> None:
    """The support function is cvxpy's maximum, along a free direction and an outward normal."""
    op = case.op
    if not isinstance(op, ConvexSet):
        return
    try:
        op.support(case.v)
    except NotImplementedError:  # A user's set need not have one.
        return
    y = np.round(2 * case.other) / 2  # Finer directions are not reliably bounded or unbounded.
    x = variable_like(y)
    height = cp.sum(cp.multiply(y.conj(), x))
    height = cp.real(height) if x.is_complex() else height
    # Clarabel can call an unbounded problem solved, so a wide ball keeps this one bounded.
    coordinates = cp.hstack(
        [vector(part) for part in ((cp.real(x), cp.imag(x)) if x.is_complex() else (x,))]
    )
    ball = cp.norm2(coordinates / _FAR) <= 1
    if (optimum := solve(-height, [ball, *op.to_cvxpy(x)[1]], tally)) is not None:
        found, capped = op.support(y), -optimum.value
        error = 10 * optimum.error + case.tolerance
        ball_binds = np.abs(ball.dual_value).sum() > error
        close = found >= capped - error and (ball_binds or found <= capped + 2 * error)
        require(close, "the support is not cvxpy's", case, y=y, support=found, cvxpy=capped)
    p = op.project(case.v)
    if norm(normal := case.v - p) > 0.1 and isfinite(found := op.support(normal)):
        close = abs(found - inner(normal, p)) <= case.tolerance
        require(close, "the support is not attained at the projection", case, support=found)


def conic_form_has_the_prox(case: Case, tally: Tally) -> None:
    """The function that the conic form states has the operator's prox, and its value there."""
    op, v = case.op, case.v
    if (form := op._conic_form(conic.shape_of(v, op._stack(v).shape[1:]))) is None:
        return
    x = cp.Variable(conic.real_parts(v).size)
    g, constraints = conic_model(form, x)
    objective = case.step * g + cp.sum_squares(x - conic.real_parts(v)) / 2
    if (optimum := solve(objective, constraints, tally)) is not None:
        distance = norm(conic.real_parts(case.prox) - x.value)
        close = distance <= sqrt(2 * (optimum.error + case.tolerance))
        require(close, "the conic form has another prox", case, cvxpy=x.value)
        least = case.step * op(case.prox) + norm(case.prox - v) ** 2 / 2
        close = abs(least - optimum.value) <= optimum.error + case.tolerance
        require(close, "the conic form has another value", case, own=least, form=optimum.value)


CHECKS = (matches_reference,)
FURTHER_CHECKS = (
    value_matches_model,
    mapping_detects_optimum,
    support_matches_reference,
    conic_form_has_the_prox,
)
