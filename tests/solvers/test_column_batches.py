"""Columns that are independent under any terms are a batch, with one result for the whole."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import proxpgd as pp
from proxpgd.kernels.runtime import jit
from proxpgd.kernels.solve.program.prepared import STATUS, UNPROVED
from proxpgd.solvers import single
from proxpgd.solvers.options import Options
from proxpgd.solvers.prepared.batches import Template

RNG = np.random.default_rng(0)
M, N, COUNT = 14, 5, 9
A, B, D = RNG.random((M, N)), RNG.normal(size=(M, COUNT)), np.diff(np.eye(N), axis=0)
OF_ROWS, OF_COLUMNS, OF_ENTRIES = (RNG.uniform(0.4, 1, s) for s in [(N, 1), COUNT, (N, COUNT)])
WEIGHTS, FIT, SIMPLEX = RNG.random(M), pp.LeastSquares(A, B), pp.Along(pp.Simplex(), 0)
CAPPED = [SIMPLEX, pp.Box(0, 0.6)]
LOSSES = {
    "wide": pp.LeastSquares(A[:3], B[:3]) + pp.SquaredL2Norm(0.1),
    "sparse": pp.LeastSquares(sparse.csr_array(A * (A > 0.4)), B),
    "weights and an offset": pp.LeastSquares(
        A, B, weights=WEIGHTS * (WEIGHTS > 0.1), offset=B[:, 0]
    ),
    "an intercept": pp.LeastSquares(A + 1e4, B + 1e9, weights=WEIGHTS, intercept=True),
    "a sum": FIT / 3 + 2 * pp.LeastSquares(D, 0 * B[:4]) + pp.SquaredL2Norm(OF_COLUMNS),
    "no matrix": pp.LeastSquares(None, B[:N], weights=OF_ENTRIES),
}
TERMS = {
    "capped": CAPPED,
    "a simplex": [SIMPLEX],
    "caps for rows": [SIMPLEX, pp.Box(0, OF_ROWS)],
    "caps for columns": [SIMPLEX, pp.Box(upper=OF_COLUMNS)],
    "caps for entries": [pp.Box(-OF_ENTRIES, OF_ENTRIES), pp.Along(pp.Hyperplane(D[0] + 2, 1), 0)],
    "totals": [pp.Along(pp.Simplex(OF_COLUMNS[None]), 0), pp.Along(pp.Box(0, OF_ROWS[:, 0]), 0)],
    "composed": [pp.Composed(pp.L1Norm(OF_COLUMNS), D), pp.NonNegative()],
    "composed along": [pp.Composed(pp.Along(pp.Box(upper=OF_ROWS[1:, 0] - 0.7), 0), D)],
    "a polyhedron": [pp.Along(pp.Polyhedron(D, np.zeros(N - 1)), 0), pp.L1Norm(OF_ENTRIES)],
    "calculus": [pp.Translated(pp.Box(0, 2), -OF_ENTRIES), 2 * pp.L1Norm(OF_ROWS), SIMPLEX],
    "ridges": [pp.ElasticNet(0.5, OF_COLUMNS)],
}
quietly = pytest.mark.filterwarnings("ignore::proxpgd.ConvergenceWarning")


def as_a_whole(f, g, x0=None):
    return single.solve(f, g, x0, Options())


def assert_solves(result, f, g):
    expected = as_a_whole(f, g)
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_allclose(result.fun, expected.fun, rtol=1e-7)
    assert 0 <= result.gap == result.certificate.gap <= 1e-6 * result.fun
    pulls = [
        y if type(h) is not pp.Composed else D.T @ y
        for h, y in zip(g, result.multipliers, strict=True)
    ]
    assert_allclose(f.grad(result.x) + sum(pulls), 0, atol=1e-6)
    if expected.intercept is not None:
        assert_allclose(result.intercept, expected.intercept, rtol=1e-10)


@pytest.fixture
def some_fail(monkeypatch):
    """Have the kernel give up on every third column of a whole batch."""
    solve = Template.solve

    def spoiled(*args, **options):
        reports = solve(*args, **options)
        if len(reports) == COUNT:
            reports[::3, STATUS] = UNPROVED
        return reports

    monkeypatch.setattr(Template, "solve", spoiled)


@pytest.mark.parametrize("fails", [False, True])
@pytest.mark.parametrize(
    ("f", "g"),
    [*((f, CAPPED) for f in LOSSES.values()), *((FIT, g) for g in TERMS.values())],
    ids=[*LOSSES, *TERMS],
)
def test_the_answer_is_that_of_the_whole(f, g, fails, request):
    if fails:
        request.getfixturevalue("some_fail")
    result = pp.minimize(f, g)
    assert result.methods[0] == "active set"
    assert_solves(result, f, g)


@pytest.mark.parametrize(
    "g",
    [
        [pp.Along(pp.Simplex(), 1), pp.Box(0, 0.6)],
        [pp.Simplex(9.0), pp.Box(0, 0.6)],
        [pp.Composed(pp.Simplex(), D), pp.Box(-1, 1)],
        [pp.Composed(pp.L1Norm(), np.diff(np.eye(N * COUNT), axis=0)), pp.Box(0, 1)],
    ],
)
def test_coupled_columns_stay_together(g):
    assert_array_equal(pp.minimize(FIT, g).x, as_a_whole(FIT, g).x)


@pytest.mark.parametrize(
    "g",
    [
        pp.L2Ball(0.7),
        pp.L1Ball(0.9),
        pp.L1Ball(OF_COLUMNS[None]),
        pp.GroupNorm([0, 0, 1, 1, 1], 0.5),
        pp.TotalVariation1D(0.3),
    ],
    ids=lambda g: repr(g)[:14],
)
def test_columns_without_a_flat_form_have_sparse_rows(g):
    form = pp.Along(g, 0)._conic_form((N, COUNT))
    assert all(np.ndim(block.A) < 2 or sparse.issparse(block.A) for block in form)
    options = {"weights": WEIGHTS, "intercept": True}
    result = pp.minimize(pp.LeastSquares(A, B, **options), [pp.Along(g, 0), pp.Box(-0.1, 0.5)])
    assert (result.success, result.methods) == (True, ("interior point",))
    for j, b in enumerate(B.T):
        own = pp.L1Ball(OF_COLUMNS[j]) if g._per_point else g
        alone = pp.minimize(pp.LeastSquares(A, b, **options), [own, pp.Box(-0.1, 0.5)])
        assert_allclose(result.x[:, j], alone.x, atol=1e-6)


def test_the_sets_contain_the_answer(rng):
    for f in FIT, pp.LeastSquares(A, 1e3 * rng.normal(size=(M, 500))):
        X = pp.minimize(f, CAPPED).x
        assert all(g.contains(X) for g in CAPPED)


def test_fewer_columns_than_rows_of_x():
    f = pp.LeastSquares(A, B[:, :3], weights=WEIGHTS)
    assert_solves(pp.minimize(f, CAPPED), f, CAPPED)


def test_without_machine_code_the_whole_is_solved():
    with jit.compiling("never"):
        assert_solves(pp.minimize(FIT, CAPPED), FIT, CAPPED)


@pytest.mark.parametrize("noise", [0.0, 1e-7])
def test_a_close_fit_is_judged_on_the_data_as_given(rng, noise):
    shares = rng.dirichlet(np.full(N, 9.0), COUNT).T
    f = pp.LeastSquares(A, A @ shares + noise * B)
    result = pp.minimize(f, CAPPED)
    assert result.success
    assert_allclose(result.x, shares, atol=1e-12 + 100 * noise)
    assert_allclose(result.fun, f(result.x), rtol=1e-3, atol=1e-28)


@pytest.mark.parametrize("noise", [1e-13, 1e-11, 1e-9])
def test_one_close_fit_needs_no_small_gap_of_its_own(rng, noise):
    f = pp.LeastSquares(A, np.c_[B, A @ rng.dirichlet(np.full(N, 9.0)) + noise * B[:, 0]])
    assert_solves(pp.minimize(f, CAPPED, max_iter=200), f, CAPPED)


def test_objectives_that_cancel_are_checked_as_a_whole(monkeypatch):
    least, solve, shapes = as_a_whole(FIT, CAPPED).fun, single.solve, []
    monkeypatch.setattr(single, "solve", lambda f, *rest: shapes.append(f.shape) or solve(f, *rest))
    for share in 0.5, 1 - 1e-11:
        result = pp.minimize(FIT, [*CAPPED, pp.Linear(np.full((N, COUNT), -least / COUNT * share))])
        assert_allclose(result.fun, least * (1 - share), atol=1e-11)
        assert shapes == [(N, COUNT)] * (share > 0.5)


@quietly
def test_one_infeasible_column_has_the_ray():
    caps = np.where(np.arange(COUNT) == 4, 0.1, 0.6)
    result = pp.minimize(FIT, [SIMPLEX, pp.Box(0, caps)])
    assert result.status == "infeasible"
    for normal in result.certificate.ray:
        assert normal.any(axis=0).tolist() == (caps < 0.2).tolist()
    assert_allclose(result.x[:, caps > 0.2], pp.minimize(FIT, CAPPED).x[:, caps > 0.2], atol=1e-12)


@quietly
def test_one_unbounded_column_has_the_ray():
    costs = np.where(np.arange(COUNT) == 4, -1.0, 1.0) * np.ones((N, 1))
    result = pp.minimize(
        pp.Linear(costs), [pp.NonNegative(), pp.Composed(pp.Box(-1, 1), D)], 0 * costs
    )
    assert result.status == "unbounded"
    assert result.certificate.ray.any(axis=0).tolist() == (costs[0] < 0).tolist()


@pytest.mark.parametrize("fails", [False, True])
def test_watchers_see_every_step_of_the_whole_and_change_nothing(fails, request):
    if fails:
        request.getfixturevalue("some_fail")
    seen, plain = [], pp.minimize(FIT, CAPPED)
    result = pp.minimize(FIT, CAPPED, callback=seen.append, history="full", time_limit=1e3)
    assert (result.nit, result.methods) == (plain.nit, plain.methods)
    assert_array_equal(result.x, plain.x)
    assert [state.nit for state in seen] == list(range(1, result.nit + 1))
    assert_array_equal(result.history.x[1:], [state.x for state in seen])
    assert result.history.x.shape == (result.nit + 1, N, COUNT)
    assert_allclose(result.history.fun[-1], result.fun, rtol=1e-6)


def stop(state):
    raise StopIteration


@quietly
@pytest.mark.parametrize(
    ("options", "status", "steps"),
    [
        ({"max_iter": 0}, "max_iter", 0),
        ({"max_iter": 1}, "max_iter", 1),
        ({"callback": stop}, "stopped", 1),
    ],
)
def test_a_run_that_is_cut_short_goes_on_from_its_result(options, status, steps):
    cut = pp.minimize(FIT, SIMPLEX, history=True, **options)
    assert (cut.success, cut.status, cut.nit, len(cut.history)) == (False, status, steps, steps + 1)
    assert SIMPLEX.contains(cut.x)
    assert_allclose(cut.fun, FIT(cut.x))
    assert_solves(pp.minimize(FIT, [SIMPLEX], cut), FIT, [SIMPLEX])


@quietly
def test_a_run_without_time_reports_its_point():
    cut = pp.minimize(FIT, CAPPED, time_limit=0)
    assert cut.status == "time_limit"
    assert cut.x.shape == (N, COUNT)
    assert_allclose(cut.fun, FIT(cut.x) + sum(g(cut.x) for g in CAPPED))


def test_each_column_starts_from_its_own_part_of_x0():
    cold = pp.minimize(FIT, CAPPED)
    assert cold.nit > 1
    assert pp.minimize(FIT, CAPPED, cold).nit == pp.minimize(FIT, CAPPED, cold.x).nit == 1


def test_a_solver_follows_its_parameters():
    f = pp.Parameter("c", 1.0) * pp.LeastSquares(pp.Parameter("A", A), pp.Parameter("B", B))
    solver = pp.Solver(f, [SIMPLEX, pp.Box(0, pp.Parameter("cap", 0.6))])
    assert_solves(solver.solve(), FIT, CAPPED)
    result = solver.solve(A=A[::-1], B=-B, cap=0.4, c=2.0)
    assert result.methods[0] == "active set"
    assert_solves(result, 2 * pp.LeastSquares(A[::-1], -B), [SIMPLEX, pp.Box(0, 0.4)])


def test_bad_shapes_are_reported_and_the_data_stay():
    with pytest.raises(ValueError, match="does not fit"):
        pp.minimize(FIT, [SIMPLEX, pp.Box(0, np.ones(N))])
    data, start = B.copy(), OF_ENTRIES.copy()
    pp.minimize(pp.LeastSquares(A, data), CAPPED, start)
    assert_array_equal(data, B)
    assert_array_equal(start, OF_ENTRIES)


def test_a_column_that_fits_exactly_leaves_the_others_their_proof():
    rng = np.random.default_rng(3)
    A = rng.random((4, 3))
    B = A @ rng.dirichlet(np.full(3, 0.3), 40).T + 0.01 * rng.standard_normal((4, 40))
    B[:, ::10], radii = 0, 0.5 + rng.random((1, 40))
    f, g = pp.LeastSquares(A, B, intercept=True), [pp.Box(0, 3), pp.Along(pp.L1Ball(radii), 0)]
    result = pp.minimize(f, g, max_iter=100)
    parts = [
        pp.minimize(pp.LeastSquares(A, b, intercept=True), [pp.Box(0, 3), pp.L1Ball(radius)]).fun
        for b, radius in zip(B.T, radii[0], strict=True)
    ]
    assert (result.success, result.certificate.kind) == (True, "gap")
    assert result.fun == pytest.approx(sum(parts))
