"""Drawn sequences and batches get from the flat back end what the general one gives for each."""

from math import inf

import numpy as np
import pytest
from hypothesis import settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import proxpgd as pp
from proxpgd.kernels.runtime.jit import compiling
from proxpgd.kernels.solve.program import memory, prepared, range_space
from proxpgd.operators.parametric import parameters_of, rebuilt
from proxpgd.solvers.prepared import batches
from proxpgd.solvers.prepared.arrays import HESSIAN
from verify.flat_programs import fallbacks, gaps_between_the_arrays, general_solver
from verify.test_checker import ABSURD

pytestmark = pytest.mark.filterwarnings("ignore::proxpgd.ConvergenceWarning")
SEEDS, LENGTH = settings().max_examples // 10, 8


class Drawn:
    """A problem with parameters. Their values are near the first ones, or degenerate."""

    def __init__(self, family, seed):
        self.rng, self._draws = np.random.default_rng(seed), {}
        self.f, self.g = FAMILIES[family](self, int(self.rng.integers(3, 14)))

    def values(self, names=None):
        names = names or [name for name in self._draws if self.rng.random() < 0.4]
        return {name: self._draws[name](True) for name in names}

    def stacks(self, count):
        names = sorted({*self.values(), next(iter(self._draws))})
        drawn = [self.values(names) for _ in range(count)]
        return {name: [values[name] for values in drawn] for name in names}

    def parameter(self, draw):
        self._draws[name := f"p{len(self._draws)}"] = draw
        return pp.Parameter(name, draw(False))

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def vector(self, n):
        first = self.normal(n)
        return self.parameter(lambda _: first + self.rng.choice([0.01, 1.0]) * self.normal(n))

    def weights(self, n, size=1.0):
        def draw(is_new):
            kept = (self.rng.random(n) > 0.3 * is_new * self.rng.integers(2)) | (np.arange(n) == 0)
            return size * self.rng.uniform(0.5, 2, n) * kept

        return self.parameter(draw)

    def box(self, n, may_open=True):
        """Either bound may become infinite, and the lower one may meet or cross the upper at 0."""

        def bound(sign):
            def draw(is_new):
                x, way = sign * self.rng.uniform(0.1, 1, n), self.rng.integers(6) * is_new
                some = self.rng.random(n) < 0.3
                x[some & (way == 1) & may_open] = sign * self.rng.choice([inf, 1e10, 1e30])
                x[: n // 3 * (way == 2) if sign < 0 else n // 4] = 0.0
                x[0] = 2.0 if way == 3 and sign < 0 and self.rng.random() < 0.4 else x[0]
                return x

            return self.parameter(draw)

        return pp.Box(bound(-1), bound(1))

    def matrix(self, m, n):
        """A row may lose all its entries, or all but one."""
        first = self.normal(m, n)

        def draw(is_new):
            A = first + 0.1 * self.normal(m, n)
            A[0, self.rng.choice([0, 1, n, n]) if is_new else n :] = 0.0
            return A

        return self.parameter(draw)

    def banded(self, m, n):
        S = sparse.diags_array(self.normal(3, m), offsets=[0, 1, 4], shape=(m, n), format="csr")
        S = S.asformat(self.rng.choice(["csr", "csc"]))

        def draw(is_new):
            entries = S.data * self.rng.uniform(0.8, 1.2, S.nnz)
            entries *= self.rng.random(S.nnz) > 0.05 * is_new
            return type(S)((entries, S.indices, S.indptr), S.shape)

        return self.parameter(draw)

    def gram(self, n, rank):
        return self.parameter(lambda _: (B := self.normal(n, rank)) @ B.T)


def quadratic(d, n):
    c, rows = d.vector(n), pp.Composed(d.box(n + 2), d.matrix(n + 2, n))
    return pp.Quadratic(d.gram(n, n + 2), c), [rows, d.box(n)]


def singular(d, n):
    c, rows = d.vector(n), pp.Affine(d.normal(2, n), np.zeros(2))
    return pp.Quadratic(d.gram(n, n // 2), c), [rows, d.box(n, may_open=False)]


def linear(d, n):
    c, rows = d.vector(n), pp.Polyhedron(d.matrix(n, n), d.weights(n))
    return pp.Linear(c), [rows, d.box(n, may_open=False)]


def lasso(d, n):
    b, A = d.vector(3 * n), d.matrix(3 * n, n)
    return pp.LeastSquares(A, b, weights=d.weights(3 * n)), [pp.L1Norm(d.weights(n)), d.box(n)]


def robust(d, n):
    loss = (pp.Huber, pp.AbsoluteDeviation)[n % 2]
    f = loss(d.normal(3 * n, n), d.vector(3 * n), weights=d.weights(3 * n))
    return f, pp.ElasticNet(d.weights(n, 0.2), d.weights(n))


def portfolio(d, n):
    c, costs = d.vector(n), pp.Translated(pp.L1Norm(d.weights(n, 0.1)), d.weights(n, 1 / n))
    return pp.Quadratic(d.gram(n, 2 * n), c), [pp.Simplex(), costs]


def logistic(d, n):
    y = d.parameter(lambda _: d.rng.permutation(np.arange(12.0 * n) % 2))
    f = pp.Logistic(d.matrix(12 * n, n), y, weights=d.weights(12 * n))
    return f, [pp.L1Norm(d.weights(n)), d.box(n)]


def poisson(d, n):
    y = d.parameter(lambda _: 1.0 * d.rng.poisson(2.0, 8 * n))
    f = pp.Poisson(d.normal(8 * n, n) / 3, y, weights=d.weights(8 * n), offset=d.vector(8 * n) / 4)
    return f, [pp.SquaredL2Norm(d.weights(n)), pp.Composed(d.box(2), d.normal(2, n))]


def banded(d, n):
    n += 90
    f = pp.LeastSquares(sparse.eye_array(n), d.vector(n))
    K = d.banded(n - 4, n)
    return f, [pp.Composed(pp.L1Norm(d.weights(n - 4, 0.2)), K), d.box(n)]


def control(d, n):
    """The matrices are fixed and the rows are many, which is the case of the dual method."""
    n, B = 3 * n, d.normal(3 * n, 4 * n)
    c, rows = d.vector(n), pp.Composed(d.box(2 * n), d.normal(2 * n, n) / n**0.5)
    return pp.Quadratic(B @ B.T / n, c), [rows, pp.Affine(d.normal(2, n), d.vector(2) / 50)]


FAMILIES = {
    family.__name__: family
    for family in (
        *(quadratic, singular, linear, lasso, robust),
        *(portfolio, logistic, poisson, banded, control),
    )
}


@pytest.fixture(autouse=True)
def _gaps_between_the_arrays():
    with gaps_between_the_arrays():
        yield


def assert_agree(problem, values, result):
    """The status and the objective are those of a cold solve, and the numbers fit each other."""
    expected = general_solver(problem.f, problem.g).solve(**values)
    assert result.status == expected.status
    if not result.success:
        assert result.status == "infeasible"
        return
    assert result.fun == pytest.approx(expected.fun, rel=1e-6, abs=1e-12)
    assert result.fun - result.gap <= expected.fun + 1e-10 * abs(expected.fun) + 1e-12
    own = parameters_of(problem.f, problem.g)
    values = {name: p._clean(values.get(name, p.value)) for name, p in own.items()}
    f, terms = rebuilt((problem.f, problem.g), values)
    x, fun, slope = result.x, f(result.x), 0.0
    for term, y in zip(terms if type(terms) is list else [terms], result.multipliers, strict=True):
        g, K = (term.g, term._map.matrix) if type(term) is pp.Composed else (term, np.eye(len(x)))
        assert_allclose(inside := g.prox(K @ x + y), K @ x, rtol=0, atol=1e-6)
        fun, slope = fun + g(inside), slope + y @ K
    assert result.fun == pytest.approx(fun, rel=1e-6, abs=1e-12)
    if f.smooth:
        assert_allclose(-slope, f.value_and_grad(x)[1], rtol=0, atol=1e-7)


def assert_seldom_handed_over(handed, results):
    """Only the general back end can show that a problem is infeasible."""
    assert len(handed) - sum(not result.success for result in results) <= len(results) // 25


@pytest.mark.parametrize("family", FAMILIES)
def test_a_sequence(family):
    results, forms, duals = [], set(), set()
    with fallbacks() as handed:
        for seed in range(SEEDS):
            problem, values = Drawn(family, seed), {}
            solver = pp.Solver(problem.f, problem.g)
            for _ in range(LENGTH):
                values |= (new := problem.values())
                results.append(solver.solve(**new))
                assert_agree(problem, values, results[-1])
            forms.add((w := solver._back_end._core.w).form)
            duals.add(w.dual_status)
    assert_seldom_handed_over(handed, results)
    assert family != "banded" or forms == {memory.SPARSE}
    assert family != "control" or range_space.USABLE in duals


@pytest.mark.parametrize("family", FAMILIES)
def test_a_sequence_before_there_is_machine_code(family):
    problem, values, results = Drawn(family, 100), {}, []
    with compiling("never"), fallbacks() as handed:
        solver = pp.Solver(problem.f, problem.g)
        steps = [(new := problem.values(), solver.solve(**new)) for _ in range(4)]
    for new, result in steps:
        values |= new
        assert_agree(problem, values, result)
        results.append(result)
    assert_seldom_handed_over(handed, results)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_batch(family):
    results = []
    with fallbacks() as handed:
        for seed in range(200, 200 + SEEDS // 2):
            problem = Drawn(family, seed)
            solver, stacks = pp.Solver(problem.f, problem.g), problem.stacks(LENGTH)
            if seed % 2:
                solver.solve()
            results += (batch := solver.solve_many(**stacks))
            for i, result in enumerate(batch):
                assert_agree(problem, {name: stack[i] for name, stack in stacks.items()}, result)
                assert_array_equal(batch.x[i], result.x)
    assert_seldom_handed_over(handed, results)


@pytest.mark.parametrize("family", FAMILIES)
def test_neither_the_order_nor_the_threads_change_a_batch(monkeypatch, family):
    for seed in range(336, 336 + SEEDS):
        problem = Drawn(family, seed)
        solver, stacks = pp.Solver(problem.f, problem.g), problem.stacks(2 * LENGTH)
        if seed % 2:
            solver.solve()
        order, first = problem.rng.permutation(2 * LENGTH), solver.solve_many(**stacks)
        with monkeypatch.context() as patch:
            patch.setattr(batches, "_PORTION", 0.0 if seed % 4 < 2 else 1e12)
            other = solver.solve_many(**{name: [x[i] for i in order] for name, x in stacks.items()})
        assert_array_equal(other.x, first.x[order])
        assert_array_equal(other.fun, first.fun[order])


@pytest.mark.parametrize("family", FAMILIES)
def test_absurd_values_end_a_solve_and_do_not_spoil_the_next(family):
    for seed in range(400, 400 + SEEDS):
        problem = Drawn(family, seed)
        solver, rng = pp.Solver(problem.f, problem.g), problem.rng
        expected, arrays = solver.solve(), solver._back_end._arrays
        report = np.empty(prepared.HEADER + arrays.core.w.both)
        for _ in range(3 * LENGTH):
            slot = arrays.slots[rng.integers(len(arrays.slots))]
            spoilt = rng.random(slot.view.shape) < rng.choice([0.1, 1.0])
            kept, absurd = slot.view.copy(), rng.choice(ABSURD) * rng.choice([-1, 1])
            with np.errstate(all="ignore"):
                slot.view[...] = np.where(
                    spoilt, absurd * (kept if rng.random() < 0.5 else 1), kept
                )
            for is_spoilt in True, False:
                arrays.core.w.new_matrix |= bool(slot.kind)
                arrays.core.w.new_hessian |= slot.kind == HESSIAN
                status = arrays.core.call(prepared.LAST, 10_000, report)
                if not is_spoilt and status != prepared.PROVED and arrays.core.w.observations:
                    # The last answer was too far for Newton's steps, and has now been forgotten.
                    status = arrays.core.call(prepared.LAST, 10_000, report)
                assert status != prepared.RUNNING
                if status == prepared.PROVED:
                    assert np.isfinite(report).all()
                assert is_spoilt or status == prepared.PROVED
                slot.view[...] = kept
            assert report[prepared.OBJECTIVE] == pytest.approx(expected.fun, rel=1e-6, abs=1e-12)
