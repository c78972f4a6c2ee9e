"""Checks of the Jacobian of a prox, and of its derivatives in the step and in parameters."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from proxpgd._arrays import Array, inner, norm
from proxpgd._stored import is_exported
from proxpgd.operators.base import Operator, mathematics_of
from proxpgd.operators.calculus.derived import Derived
from proxpgd.operators.derivatives.linearized import Linearized, Map, Path
from proxpgd.operators.layers.recipe import OPAQUE
from proxpgd.testing.cases import Case, require
from proxpgd.testing.reference import Tally

# The spacing of a difference and the error allowed, for an exact and for an iterative prox.
_EXACT, _ITERATIVE = (1e-6, 1e-6), (1e-3, 1e-2)
# Drawn points often lie on kinks. A shift of this size takes them off.
_SHIFT = 0.05


def _is_offered(case: Case) -> bool:
    return case.op._has_jacobian and not case.op._is_complex


def _generic_point(case: Case) -> tuple[Array, np.random.Generator]:
    rng = np.random.default_rng(np.abs(case.other.real).ravel().view(np.uint64))
    return case.v.real + _SHIFT * rng.standard_normal(case.v.shape), rng


def _compare(case: Case, name: str, found: Array, prox: Callable[[float], Array]) -> None:
    """Hold a derivative against central differences, unless their two halves show a kink."""
    spacing, tolerance = _EXACT if case.op.exact else _ITERATIVE
    below, middle, above = (prox(h) for h in (-spacing, 0.0, spacing))
    expected = (above - below) / (2 * spacing)
    allowed = tolerance * (1 + norm(expected) + norm(middle))
    bend = norm(above - 2 * middle + below) / spacing
    holds = norm(found.reshape(expected.shape) - expected) <= allowed + bend
    require(holds, f"the derivative in {name} is wrong", case, found=found, expected=expected)


def jacobian_is_symmetric(case: Case, tally: Tally) -> None:
    """At kinks too, it is symmetric and semidefinite, and at most I if the function is convex."""
    if not _is_offered(case):
        return
    J = case.op.jacobian(case.v.real, case.step) @ np.eye(case.v.size)
    if not (case.op.convex or np.abs(J).max() < 1e300):
        return  # Beside a jump, the slope may overflow.
    slack = (1e-9 if case.op.exact else 1e-5) * max(1.0, np.abs(J).max())
    require(np.abs(J - J.T).max() <= slack, "the Jacobian is not symmetric", case, J=J)
    values = np.linalg.eigvalsh(J)
    holds = values[0] >= -slack and (values[-1] <= 1 + slack or not case.op.convex)
    require(holds, "the Jacobian has an eigenvalue outside [0, 1]", case, eigenvalues=values)


def jacobian_matches_differences(case: Case, tally: Tally) -> None:
    """The derivatives in the point and in the step are those of the prox."""
    if not _is_offered(case):
        return
    op, step, (v, rng) = case.op, case.step, _generic_point(case)
    u = np.asarray(rng.standard_normal(v.shape))
    _compare(
        case,
        f"v = {v.tolist()}",
        op.jacobian(v, step) @ u.ravel(),
        lambda h: op.prox(v + h * u, step),
    )
    with np.errstate(all="ignore"):
        found = Linearized(op, op._stack(v), step).along_step().push(step)
    _compare(case, "the step", found, lambda h: op.prox(v, step * (1 + h)))


def partials_match_differences(case: Case, tally: Tally) -> None:
    """So is the derivative in each parameter, of inner operators too, and so is its transpose."""
    if not _is_offered(case):
        return
    op, step, (v, rng) = case.op, case.step, _generic_point(case)
    for path, value, rebuilt in _parameters(op):
        # Relative changes keep zeros, infinities and signs, which decide what is valid.
        change = np.where(np.isfinite(value), value, 0.0) * rng.uniform(0.5, 1.5, np.shape(value))

        def prox(h: float, value: Any = value, change: Any = change, build: Any = rebuilt) -> Array:
            return np.asarray(build(value + h * change).prox(v, step))

        try:
            prox(-1e-3), prox(1e-3)
        except ValueError:  # The parameter is at the end of its range, as for equal bounds.
            continue
        with np.errstate(all="ignore"):
            try:
                partial: Map = Linearized(op, op._stack(v), step).partial(path)
            except ValueError as error:
                if "no derivative" in str(error) and not np.all(value):
                    continue
                raise
            found, u = partial.push(change), np.asarray(rng.standard_normal(op._stack(v).shape))
            back = np.asarray(partial.pull(u))
        _compare(case, f"{path} at v = {v.tolist()}", found, prox)
        holds = abs(inner(u, found) - inner(back, change)) <= 1e-6 * (1 + norm(found))
        holds = holds and back.shape == np.shape(value)
        require(holds, f"the two modes differ for {path}", case, forward=found, reverse=back)


def _parameters(op: Operator) -> Iterator[tuple[Path, Any, Callable[[Any], Operator]]]:
    """Yield the path and value of each parameter with a derivative, and a way to replace it."""
    if (call := op._call()) is None:
        return

    def rebuilt(name: str, value: Any) -> Operator:
        changed = call.signature.bind_partial()
        changed.arguments.update({**call.arguments, name: value})
        return type(op)(*changed.args, **changed.kwargs)

    # Only a calculus rule passes derivatives on. A user's class may have an argument g of its own.
    is_rule = isinstance(op, Derived) and is_exported(mathematics_of(op))
    is_rule = is_rule and mathematics_of(op).__name__ not in OPAQUE
    for name, value in call.arguments.items():
        if name in op._partials and value is not None:
            yield (name,), value, lambda new, name=name: rebuilt(name, new)  # type: ignore[misc]
        elif is_rule and name == "g":
            for path, own, build in _parameters(value):
                yield ("g", *path), own, lambda new, build=build: rebuilt("g", build(new))  # type: ignore[misc]
        elif is_rule and name == "operators":
            for k, term in enumerate(terms := value):
                for path, own, build in _parameters(term):

                    def replaced(
                        new: Any, k: int = k, build: Any = build, terms: Any = terms
                    ) -> Operator:
                        return rebuilt("operators", [*terms[:k], build(new), *terms[k + 1 :]])

                    yield (name, k, *path), own, replaced


CHECKS = jacobian_is_symmetric, jacobian_matches_differences, partials_match_differences
