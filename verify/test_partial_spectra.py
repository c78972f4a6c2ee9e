"""The bounds of partial decompositions, on matrices too large for the checks against cvxpy.

``g(u) >= g(x) + <y, u − x> − excess`` holds for all u if ``g(x) + g*(y) − <y, x> <= excess``.
Both sides are computed here from whole decompositions.
"""

from math import inf

import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm

import proxpgd as pp
from proxpgd.linalg import low_rank

N = 104
# Each has its threshold near 1.
SPECTRA = {
    "gap": np.r_[30, 20, 10, np.linspace(0.8, 0, N - 3)],
    "decay": 10 / np.arange(1, N + 1),
    "cluster at the threshold": np.r_[30, 1 + 1e-4 * np.linspace(1, -1, 20), np.zeros(N - 21)],
    "ties beyond the block": np.r_[np.full(20, 3.0), np.full(N - 20, 0.2)],
    "one value just above": np.r_[30, 1.02, np.linspace(0.99, 0.9, N - 2)],
    "high rank": np.linspace(4, 0.5, N),
}


def hermitian(y):
    return (y + y.conj().T) / 2


def draw(kind, spectrum, rng, dtype):
    """Return an operator, a point, and the slack in Fenchel's inequality as a function."""

    def vectors(rows):
        v = rng.standard_normal((2, rows, N))
        return np.linalg.qr(v[0] + 1j * v[1] if dtype is complex else v[0])[0]

    total, U = float(np.maximum(spectrum - 1, 0).sum()), vectors(N)
    if kind.startswith("nuclear"):
        v = (U * spectrum) @ vectors(N + 9).conj().T
    else:  # With large negative eigenvalues, and a part that is not Hermitian.
        skew = rng.standard_normal((N, N))
        v = (U * np.r_[spectrum[:-3] - 1, -40, -50, -60]) @ U.conj().T + 0.1 * (skew - skew.T)
    op, excess = {
        "nuclear norm": (pp.NuclearNorm(), lambda x, y: max(norm(y, 2), 1) * norm(x, "nuc")),
        "nuclear ball": (pp.NuclearBall(total), lambda x, y: total * norm(y, 2)),
        "cone": (pp.PSDCone(), lambda x, y: total * max(eigvalsh(hermitian(y))[-1], 0)),
        "spectraplex": (pp.Spectraplex(total), lambda x, y: total * eigvalsh(hermitian(y))[-1]),
    }[kind]
    return op, v, lambda x, y: (excess(x, y) - np.vdot(y, x).real) / total


def check_bounds(kind, spectrum, dtype):
    rng = np.random.default_rng(0)
    op, v, excess = draw(kind, spectrum, rng, dtype)
    best = op.prox(np.stack([v, v]))[0]  # A batch is decomposed whole.
    near = op._inexact_prox(v + 1e-3 * rng.standard_normal(v.shape), 1.0, 1e-3, None).warm
    stale = op._inexact_prox(v[::-1, ::-1], 1.0, inf, None).warm
    # Exact vectors that lack the second are a start from which no step need find it.
    blind = near._replace(basis=op._decomposition(op._matrix(v))[2][:, np.r_[0, 2:12]])
    starts = (inf, None), (0.1, stale), (inf, near), (1e-4, near), (None, near), (1e-4, blind)
    for accuracy, warm in starts:
        x, y, claimed, _ = op._inexact_prox(v, 1.0, accuracy, warm)
        assert op(x) < inf
        assert excess(x, y) <= claimed + 1e-11, "the subgradient is false"
        assert norm(x - best) <= norm(v - x - y) + 1e-11, "the bound is too small"
        assert norm(v - x - y) ** 2 / 2 <= (accuracy or 1e-22), "the accuracy is not met"


@pytest.mark.parametrize("kind", ["nuclear norm", "nuclear ball", "cone", "spectraplex"])
@pytest.mark.parametrize("name", SPECTRA)
def test_bounds(kind, name):
    check_bounds(kind, SPECTRA[name], complex if name in ("gap", "decay") else float)


@pytest.mark.parametrize("kind", ["nuclear norm", "cone"])
def test_a_tail_taken_on_trust_is_caught(kind, monkeypatch):
    monkeypatch.setattr(low_rank, "eigenvalues_are_under", lambda H, bound: True)
    with pytest.raises(AssertionError, match="subgradient is false"):
        check_bounds(kind, SPECTRA["one value just above"], float)
