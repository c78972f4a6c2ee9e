"""The checks of ``pytest verify``, for your operators and losses. Needs the ``verify`` extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Shape
from proxpgd._extras import require
from proxpgd.losses.base import Loss
from proxpgd.operators.base import Operator

__all__ = ["check_loss", "check_operator"]


def check_operator(op: Operator, shape: int | Shape | None = None, *, examples: int = 50) -> None:
    """Hold an operator to its cvxpy model, the prox inequalities and the input contract.

    Points and steps are drawn near 1, from a fixed seed, so give the operator parameters of that
    size. Its traits choose the checks: a nonconvex operator needs no model.

    Parameters
    ----------
    op
        The operator, built.
    shape
        The shape of a point; keep it small. It may be left out if the parameters fix it.
    examples
        The number of cases for each group of checks.

    Raises
    ------
    AssertionError
        With the simplest failing case that hypothesis can find.

    Examples
    --------
    >>> import proxpgd as pp
    >>> check_operator(pp.L1Ball(2.0), shape=3, examples=5)
    """
    require("cvxpy", "verify")
    hypothesis = require("hypothesis", "verify")
    from proxpgd.testing import cases, reference, suite

    if not isinstance(op, Operator):
        raise TypeError(f"op must be a built operator, such as L1Ball(1.0), got {op!r}")
    shape = _checked_shape(op._shape if shape is None else shape, f"check_operator({op!r}")
    op._check_point(shape)
    subjects, options = hypothesis.strategies.just(cases.Subject(op, shape)), _options(examples)
    with _errors_as_failures(op):
        for group in suite.groups_for(op.convex):
            suite.run(group, subjects, reference.Tally(), options)


def check_loss(f: Loss, shape: int | Shape | None = None, *, examples: int = 50) -> None:
    """Hold a loss's gradient to its values, and test each constant and capability that it offers.

    Those are ``convex``, ``smooth``, ``smoothness``, ``strong_convexity``, ``lipschitz``, the
    floor, the Hessian, and the form ``φ(Ax)`` with its operator's prox and conjugate. Points are
    drawn near 1, from a fixed seed, so give the loss data of that size. They may lie at kinks.
    They are real unless the loss's data are complex. Outside its domain, the loss must return
    ``inf`` or NaN.

    Parameters
    ----------
    f
        The loss, built.
    shape
        The shape of a point; keep it small. It may be left out if the loss knows it.
    examples
        The number of cases.

    Raises
    ------
    AssertionError
        With the simplest failing case that hypothesis can find.

    Examples
    --------
    >>> import proxpgd as pp
    >>> f = pp.Function(lambda x: x @ x, lambda x: 2 * x, smoothness=1.0)
    >>> check_loss(f, shape=2)
    Traceback (most recent call last):
    AssertionError: smoothness is too small...
    """
    require("cvxpy", "verify")
    hypothesis = require("hypothesis", "verify")
    from proxpgd.testing import losses

    if not isinstance(f, Loss):
        raise TypeError(f"f must be a built loss, such as Function(fun, grad), got {f!r}")
    shape = _checked_shape(f.shape if shape is None else shape, "check_loss(f")
    f._clean_point("shape", np.zeros(shape), any_layout=True)
    options = _options(examples)
    with _errors_as_failures(f):
        losses.run(hypothesis.strategies.just((f, f.shape or shape)), options)


def _checked_shape(shape: int | Shape | None, call: str) -> Shape:
    if shape is None:
        raise ValueError(f"the shape of a point is needed, as in {call}, shape=3)")
    return tuple(_validate.integer("shape", n, 1) for n in np.atleast_1d(shape))


def _options(examples: int) -> Any:
    hypothesis = require("hypothesis", "verify")
    return hypothesis.settings(
        max_examples=_validate.integer("examples", examples, 1),
        derandomize=True,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )


@contextmanager
def _errors_as_failures(subject: object) -> Iterator[None]:
    try:
        yield
    except AssertionError:
        raise
    except Exception as error:
        notes = "\n".join(getattr(error, "__notes__", ()))
        raise AssertionError(f"{subject!r} raised {error!r}\n{notes}") from error
