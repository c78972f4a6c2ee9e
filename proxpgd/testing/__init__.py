"""The checks that ``pytest verify`` runs, for your own operators. Needs the ``verify`` extra."""

import numpy as np

from proxpgd import _validate
from proxpgd._arrays import Shape
from proxpgd._extras import require
from proxpgd.operators.base import Operator

__all__ = ["check_operator"]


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
    if (shape := op._shape if shape is None else shape) is None:
        raise ValueError(f"the shape of a point is needed, as in check_operator({op!r}, shape=3)")
    shape = tuple(_validate.integer("shape", n, 1) for n in np.atleast_1d(shape))
    op._check_point(shape)
    options = hypothesis.settings(
        max_examples=_validate.integer("examples", examples, 1),
        derandomize=True,
        deadline=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    subjects = hypothesis.strategies.just(cases.Subject(op, shape))
    try:
        for group in suite.groups_for(op.convex):
            suite.run(group, subjects, reference.Tally(), options)
    except AssertionError:
        raise
    except Exception as error:
        notes = "\n".join(getattr(error, "__notes__", ()))
        raise AssertionError(f"{op!r} raised {error!r}\n{notes}") from error
