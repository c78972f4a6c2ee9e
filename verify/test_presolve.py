"""Presolve and the rays of the flat back end agree with HiGHS and Clarabel on drawn programs."""

from contextlib import contextmanager
from math import inf
from typing import NamedTuple
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import proxpgd as pp
from proxpgd.kernels.runtime import jit
from proxpgd.kernels.solve.presolve import memory
from proxpgd.linalg import core
from proxpgd.solvers.methods.conic.method import InteriorPoint
from proxpgd.solvers.prepared.presolved import Presolved
from verify.flat_programs import gaps_between_the_arrays, never_falling_back

N, M = 150, 110


class Drawn(NamedTuple):
    """The least ``c·x`` with ``low <= Ax <= high`` and ``lower <= x <= upper``, which x meets."""

    c: np.ndarray
    A: sparse.csr_array
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    x: np.ndarray

    def terms(self):
        def box(lower, upper):
            return pp.Box(np.maximum(lower, -1e20), np.minimum(upper, 1e20))

        return [box(self.lower, self.upper), pp.Composed(box(self.low, self.high), self.A)]

    def by_highs(self):
        A, b = sparse.vstack([self.A, -self.A], "csr"), np.r_[self.high, -self.low]
        return linprog(self.c, A[b < inf], b[b < inf], bounds=np.c_[self.lower, self.upper])


def drawn(seed):
    """Return a degenerate program with a solution, in mixed units, that every rule applies to."""
    rng = np.random.default_rng(seed)
    A = np.zeros((M, N))
    for row in A:
        used = rng.choice(N, rng.choice([0, 1, 2, 2, 3, 4, 6, 9]), replace=False)
        row[used] = rng.choice([-3, -1, -1, 1, 1, 2], len(used))
    A[:, :10] = A[:, 10:20] * rng.choice([-1, 2], 10)
    x = rng.integers(0, 4, N) * (rng.random(N) < 0.6)

    def around(v):
        lower, upper = (v + sign * rng.choice([0, 0, 1, inf, inf], len(v)) for sign in (-1, 1))
        y = rng.integers(-2, 3, len(v))
        return lower, upper, np.where(np.where(y > 0, upper, -lower) < inf, y, 0)

    (lower, upper, z), (low, high, y) = around(x), around(A @ x)
    equal = rng.random(M) < 0.3
    low, high = np.where(equal, A @ x, low), np.where(equal, A @ x, high)
    rows, columns = 10 ** rng.uniform(-2, 2, M), 10 ** rng.uniform(-2, 2, N)
    scaled, c = sparse.csr_array(A * rows[:, None] * columns), -(y @ A + z) * columns
    return Drawn(c, scaled, low * rows, high * rows, *np.array([lower, upper, x]) / columns)


@contextmanager
def presolving():
    """Presolve programs of any size, and give the list of the reductions that are used."""
    used, begin = [], Presolved.__init__

    def spy(self, arrays, reduction):
        used.append(reduction)
        begin(self, arrays, reduction)

    with (
        jit.compiling("always"),
        gaps_between_the_arrays(),
        patch.object(core, "_FEWEST_PRESOLVED", 0),
        patch.object(Presolved, "__init__", spy),
    ):
        yield used


def test_linear_programs_agree_with_highs_and_use_every_rule():
    with presolving() as used, never_falling_back():
        for seed in range(40):
            p = drawn(seed)
            result = pp.minimize(pp.Linear(p.c), p.terms())
            assert result.certificate.kind == "gap"
            assert result.fun == pytest.approx(p.by_highs().fun, rel=1e-8)
            z, y = result.multipliers
            terms = abs(p.c) + abs(y) @ abs(p.A) + abs(z)
            assert (abs(p.c + y @ p.A + z) <= 1e-12 * terms).all()
            assert ((p.lower <= result.x) & (result.x <= p.upper)).all()
    kinds = np.concatenate([r.record_kinds[: r.records] for r in used])
    assert len(used) == 40
    assert set(kinds) == {memory.FIXED, memory.MERGED, memory.FORCED, memory.PIVOTED}


@pytest.mark.parametrize("kind", ["quadratic", "kinks", "cones"])
@pytest.mark.parametrize("seed", range(5))
def test_other_terms_are_substituted_into(kind, seed):
    p, rng, v = drawn(seed), np.random.default_rng(seed), cp.Variable(N)
    lengths = sparse.linalg.norm(p.A, axis=0)
    B = sparse.csr_array(sparse.random_array((18, N), density=0.02, rng=rng) * lengths)
    f, terms, objective, constraints = pp.Linear(p.c), p.terms(), p.c @ v, []
    if kind == "quadratic":
        f, objective = pp.Quadratic(B.T @ B, p.c), objective + cp.sum_squares(B @ v) / 2
    elif kind == "kinks":
        weights = lengths * (rng.random(N) < 0.2) / 10
        terms += [pp.L1Norm(weights), pp.Composed(pp.L1Norm(), B)]
        objective += weights @ cp.abs(v) + cp.norm1(B @ v)
    else:
        offset, cone = np.tile([1.0, 0.0, 0.0], 6) - B @ p.x, pp.Along(pp.SecondOrderCone(), 1)
        terms.append(pp.Composed(cone, B, offset=offset, shape=(6, 3)))
        u = cp.reshape(B @ v + offset, (6, 3), order="C")
        constraints.append(cp.SOC(u[:, 0], u[:, 1:], axis=1))
    for u, lower, upper in (v, p.lower, p.upper), (p.A @ v, p.low, p.high):
        constraints += [
            u[lower > -inf] >= lower[lower > -inf],
            u[upper < inf] <= upper[upper < inf],
        ]
    with presolving() as used:
        result = pp.minimize(f, terms)
    assert used
    assert result.success
    expected = cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)
    assert result.fun == pytest.approx(expected, rel=2e-6)


def test_a_program_that_presolve_solves_alone():
    n = 2000
    A = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")
    terms = [pp.NonNegative(), pp.Composed(pp.Point(np.ones(n - 1)), A)]
    with presolving() as used, never_falling_back():
        result = pp.minimize(pp.Linear(np.ones(n)), terms)
    assert used[0].variables == 1
    np.testing.assert_array_equal(result.x, np.arange(n)[::-1])


def test_bounds_that_are_only_rounding_are_no_conflict():
    p = drawn(1)
    noise = 1e-16 * np.random.default_rng(1).standard_normal(M) * (np.diff(p.A.indptr) > 1)
    with presolving() as used:
        result = pp.minimize(
            pp.Linear(p.c), p._replace(low=p.low + noise, high=p.high + noise).terms()
        )
    assert not used[0].conflict
    assert result.fun == pytest.approx(p.by_highs().fun, rel=1e-8)


def test_a_watcher_sees_the_same_run_in_the_stated_variables():
    p, seen = drawn(0), []
    with presolving(), never_falling_back():
        alone = pp.minimize(pp.Linear(p.c), p.terms())
        watched = pp.minimize(pp.Linear(p.c), p.terms(), callback=lambda at: seen.append(at.x))
    assert len(seen) == watched.nit == alone.nit
    np.testing.assert_array_equal(watched.x, alone.x)
    np.testing.assert_array_equal(seen[-1], alone.x)


def infeasible(seed):
    p = drawn(seed)
    if seed % 3:  # No point is as good as this, which takes many rows to show.
        level = (least := p.by_highs().fun) - 1e-3 * abs(least)
        cut = pp.Composed(pp.Box(upper=level), sparse.csr_array(p.c[None]))
    else:
        j = np.argmax(p.upper < inf)
        cut = pp.Composed(pp.Box(p.upper[j] + 1), sparse.eye_array(N, format="csr")[[j]])
    return pp.Linear(np.random.default_rng(seed).random(N) * (p.lower > -inf)), [*p.terms(), cut]


@pytest.mark.parametrize(("is_presolved", "most_searches"), [(False, 1), (True, 0)])
def test_the_flat_run_gives_the_ray_of_an_infeasible_program(is_presolved, most_searches):
    """Without a presolve, redundant rows may hide the ray from all but the general back end."""
    iterates = InteriorPoint.iterates
    with (
        presolving() if is_presolved else jit.compiling("always"),
        patch.object(InteriorPoint, "iterates", autospec=True, side_effect=iterates) as search,
    ):
        for seed in range(12):
            with pytest.warns(pp.ConvergenceWarning, match="no common point"):
                assert pp.minimize(*infeasible(seed)).status == "infeasible"
    assert search.call_count <= most_searches


@pytest.mark.parametrize("seed", range(8))
def test_an_unbounded_program_ends_on_a_ray(seed):
    p = drawn(seed)
    noise = np.random.default_rng(seed).standard_normal(N) * sparse.linalg.norm(p.A, axis=0)
    p = p._replace(c=p.c + noise)
    assert p.by_highs().status in (2, 3)  # Its presolve may not tell unbounded from infeasible.
    with presolving(), pytest.warns(pp.ConvergenceWarning, match="no minimum"):
        result = pp.minimize(pp.Linear(p.c), p.terms(), max_iter=300)
    assert p.c @ result.certificate.ray < 0
