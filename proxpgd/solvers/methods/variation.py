"""How to find total variation on a grid among the terms of a problem."""

from math import inf
from typing import NamedTuple

import numpy as np

from proxpgd.linalg.differences import Differences
from proxpgd.operators.pieces import Pieces
from proxpgd.operators.variation.lengths import Lengths
from proxpgd.problem.problem import Problem


class Variation(NamedTuple):
    """Term ``position`` is ``h(Kx)``. ``pieces`` are those of the first, if it is a plain box.

    That may have a slope and a ridge too, but no kink and no row.
    """

    position: int
    h: Lengths
    K: Differences
    weight: float
    pieces: Pieces | None

    @classmethod
    def of(cls, problem: Problem) -> "Variation | None":
        for j, term in enumerate(problem.terms):
            h, K = term.g, term.K
            if isinstance(h, Lengths) and isinstance(K, Differences) and 0 < h.weight < inf:
                return cls(j, h, K, float(h.weight), _box(problem))
        return None


def _box(problem: Problem) -> Pieces | None:
    g, x = problem.g.g, problem.x0
    if g is None:
        return Pieces()
    pieces = None if x.dtype.kind == "c" or g._ndim == 2 else g._pieces(x.shape)
    if pieces is None or pieces.rows or np.any(pieces.l1):
        return None
    return pieces.map(lambda v: np.reshape(v, x.shape) if np.size(v) == x.size else v)


def is_reconstruction(problem: Problem) -> bool:
    """Return whether the terms are total variation and at most a box, under a convex loss."""
    variation = Variation.of(problem) if len(problem.terms) == 2 and problem.convex else None
    return variation is not None and variation.pieces is not None
