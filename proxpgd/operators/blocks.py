"""`Blocks`: how an operator tells a solver that it is a sum over entries or groups of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from proxpgd._arrays import Array
from proxpgd.operators.pieces import Entries


@dataclass(frozen=True)
class Blocks:
    """``factor·Σ h(‖x_b‖₂)`` over blocks b, or ``factor·Σ h(xᵢ)``, plus three terms in the entries.

    Those are ``Σ l1·|x| + slope·x + ridge·x²/2``, and there may be a constant.

    Attributes
    ----------
    formula : callable or None
        ``formula(v, step, *parameters)`` is the prox of h at a number. Numba must be able to
        compile it. With labels or ``l1``, h must be even. None says only that the operator is some
        sum over the blocks; the other fields, except ``labels``, then have no meaning.
    parameters : tuple
        Each is a number, or has a value for each block. Without labels it broadcasts to a point.
    labels : ndarray or None
        The block of each entry in C order, counted from 0, or −1 where h does not apply. None makes
        each entry a block.
    factor : float
        A positive number.
    l1, slope, ridge : float or ndarray
        They broadcast to a point. ``l1`` and ``ridge`` are not negative, and ``ridge`` is the same
        throughout a block.

    Examples
    --------
    >>> Blocks(lambda v, step, weight: v / (1 + step * weight), (2.0,)).formula(6.0, 1.0, 2.0)
    2.0
    """

    formula: Callable[..., Any] | None = None
    parameters: tuple[Entries, ...] = ()
    labels: Array | None = None
    factor: float = 1.0
    l1: Entries = 0.0
    slope: Entries = 0.0
    ridge: Entries = 0.0
