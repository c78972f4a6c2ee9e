"""Problems with no solution end with a ray that shows it, and those that barely have one do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxpgd as pp

METHODS = ["auto", "pgd", "fista", "spg"]
WINDOW = np.array([[1, 2, -1, 3], [-2, 1, 2, 0], [3, -1, 1, 2]]) / 100
ROWS = np.array([[1.0, 2.0], [1.0, 0.0], [0.0, 1.0]])
SPLITTING = pytest.mark.parametrize("options", [{}, {"step": 0.5}], ids=["interior", "splitting"])


def ends(status, *args, **options):
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(*args, **options)
    assert (result.status, result.certificate.kind, result.gap) == (status, status, None)
    assert not result.success
    return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_singular_covariance_is_unbounded(method, unit):
    Q, c = unit * np.cov(WINDOW.T), -unit * WINDOW.mean(axis=0)
    result = ends("unbounded", pp.Quadratic(Q, c), pp.Hyperplane(np.ones(4), 1), method=method)
    ray = result.certificate.ray
    assert_allclose(np.append(Q @ ray / unit, ray.sum()), 0, atol=1e-12)
    assert c @ ray < 0


def test_a_run_that_rounding_slows_far_out_still_finds_its_ray():
    for unit in np.geomspace(1e-6, 1e6, 61):
        f = pp.Quadratic(unit * np.cov(WINDOW.T), -unit * WINDOW.mean(axis=0))
        ends("unbounded", f, pp.Hyperplane(np.ones(4), 1), method="spg")


@SPLITTING
@pytest.mark.parametrize("units", [(1, 1, 1), (1e-6, 1e6, 1)])
def test_rows_with_no_common_point(options, units):
    K, lower = ROWS * np.c_[list(units)], np.array([3, 2, 1]) * units
    rows = pp.Composed(pp.Box(lower, [lower[0], np.inf, np.inf]), K)
    result = ends("infeasible", pp.SquaredL2Norm(), rows, **options)
    (y,) = result.certificate.ray
    assert_allclose(y * units / abs(y[0] * units[0]), [1, -1, -2])
    assert options or result.nit <= 30


@SPLITTING
def test_a_risk_under_the_least_is_infeasible(options):
    def terms(radius):
        return [pp.Simplex(), pp.Ellipsoid(np.diag([0.04, 0.09, 0.16]), radius)]

    f = pp.LeastSquares(None, np.zeros(3))
    for radius in 0.1, 0.1536:
        assert options or ends("infeasible", f, terms(radius)).nit <= 60
    normals = ends("infeasible", f, terms(0.1), **options).certificate.ray
    assert_allclose(sum(normals), 0, atol=1e-10 * np.abs(normals).max())
    assert sum(g.support(y) for g, y in zip(terms(0.1), normals, strict=True)) < 0
    assert pp.minimize(f, terms(0.1537)).success


def test_unbounded_along_a_curve():
    S, W = np.array([[96.0, 12], [12, -61]]), 0.1 * (1 - np.eye(2))
    ray = ends("unbounded", None, [pp.Linear(S), pp.NegativeLogDet(), pp.L1Norm(W)]).certificate.ray
    assert np.linalg.eigvalsh(ray)[0] >= -1e-12
    assert (S * ray + W * np.abs(ray)).sum() < 0


@pytest.mark.parametrize("room", [1e-3, 1e-7, 0.0])
def test_a_barely_feasible_problem_is_solved(room):
    rows = pp.Composed(pp.Box([4 + room, 2, 1], [4 + room, np.inf, np.inf]), ROWS)
    assert_allclose(pp.minimize(pp.SquaredL2Norm(), rows).x, [2, 1 + room / 2], rtol=1e-9)


def wedge(far):
    return pp.Linear([-1.0, 0.0]), pp.Composed(pp.Box(upper=[0, 1]), [[1, -1], [-1, 1 + 1 / far]])


@pytest.mark.parametrize("far", [1e3, 1e6])
def test_the_tip_of_a_narrow_wedge_is_found(far):
    assert pp.minimize(*wedge(far)).fun == pytest.approx(-far, rel=1e-6)


@pytest.mark.filterwarnings("ignore::proxpgd.ConvergenceWarning")
@pytest.mark.parametrize("far", [1e8, 1e9, 1e11])
def test_a_wedge_too_narrow_to_factorise_gets_no_false_verdict(far):
    result = pp.minimize(*wedge(far), max_iter=500)
    assert result.status != "unbounded"
    assert not result.success or result.fun == pytest.approx(-far, rel=1e-4)


@pytest.mark.parametrize("far", [1e3, 1e6, 1e9])
def test_a_far_but_bounded_problem_is_solved(far):
    flat = pp.Quadratic(np.diag([1.0, 1 / far]), [0.0, -1.0])
    assert pp.minimize(flat, pp.NonNegative()).fun == pytest.approx(-far / 2)
    distant = pp.Composed(pp.Box(lower=1.0), [[1 / far, 0.0]])
    assert_allclose(pp.minimize(pp.SquaredL2Norm(), distant).x, [far, 0], rtol=1e-9)


@pytest.mark.parametrize("size", [4, 300])
def test_constraints_conflict_under_a_loss_that_is_not_convex(size):
    f = pp.Function(lambda x: np.cos(x).sum(), lambda x: -np.sin(x))
    terms = [pp.Box(0, 1), pp.Composed(pp.Box(lower=size + 1.0), np.ones((1, size)))]
    assert ends("infeasible", f, terms, x0=np.ones(size) / 2).nit <= 1500


@pytest.mark.parametrize("shape", [(12, 15), (20, 50)])
def test_a_ray_that_moves_the_intercept(shape, rng):
    A, b, c = (rng.standard_normal(size) for size in (shape, *shape))
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(pp.LeastSquares(A, b, intercept=True), pp.Linear(c))
    assert result.status == "unbounded"
    assert np.ptp(A @ result.certificate.ray) < 1e-12
    assert c @ result.certificate.ray < 0


@pytest.mark.parametrize("spread", [0, 4, 8])
def test_a_ray_passes_in_any_units_of_rows_and_columns(spread):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((12, 8)), rng.uniform(1, 2, 12)
    b = rng.standard_normal(12)
    A[0], b[0] = np.eye(8)[0], -1.0  # This row forces the variable with the smallest column out.
    A[-1] = -y[:-1] @ A[:-1] / y[-1]
    b[-1] -= (y @ b + 1e-3) / y[-1]
    rows, columns = 10 ** rng.uniform(-spread, spread, 12), np.logspace(-spread, spread, 8)
    term = pp.Composed(pp.Box(upper=b * rows), rows[:, None] * A * columns)
    ends("infeasible", pp.Linear(np.zeros(8)), term, max_iter=500)


@pytest.mark.parametrize("p", [3, 4, 8])
def test_a_steep_power_has_no_part_in_a_contradiction(p):
    rng = np.random.default_rng(0)
    A, lower = rng.standard_normal((12, 4)), rng.random(12) + 0.2
    terms = [pp.Composed(pp.Box(lower, np.inf), A), pp.PowerPenalty(p)]
    result = ends("infeasible", pp.LeastSquares(np.eye(4), np.ones(4)), terms, max_iter=100)
    normal, of_power = result.certificate.ray
    assert not of_power.any()
    assert normal @ lower < 0
    assert_allclose(normal @ A, 0, atol=1e-12)


def test_a_ray_runs_along_rows_and_leaves_the_cones_alone():
    # The variables are X of shape (4, 3), shifts v, maxima t of AX + v − B, and norms of X's rows.
    rng = np.random.default_rng(0)
    A, B, X = rng.standard_normal((12, 4)), rng.standard_normal(36), np.eye(22)[:12]
    shifts = np.tile(np.eye(3), (12, 1))
    rows = np.hstack([np.kron(A, np.eye(3)), shifts, -shifts, np.zeros((36, 4))])
    K = np.concatenate([np.eye(22)[18:, None], 2 * X.reshape(4, 3, 22)], axis=1).reshape(16, 22)
    cones = pp.Along(pp.SecondOrderCone(), axis=1)
    terms = [
        pp.Composed(pp.Box(-np.inf, B), rows),
        pp.Composed(cones, K, offset=np.tile([0, 0.5, 0.5, 0.5], 4), shape=(4, 4)),
    ]
    cost = 1.0 * (np.arange(22) >= 15)
    loss = pp.LeastSquares(X, rng.standard_normal(12)) + pp.Linear(cost)
    ray = ends("unbounded", loss, terms, max_iter=200).certificate.ray
    assert cost @ ray < 0
    assert not ray[:12].any()
    assert (rows @ ray <= 1e-12).all()
    assert (ray[18:] >= 0).all()


@pytest.mark.parametrize("seed", range(3))
def test_an_infeasible_geometric_program_ends_with_a_ray(seed):
    # Each sum of exp(aₖ·x + bₖ) over a group of three is at most 1, with a bound u on each term.
    rng = np.random.default_rng(seed)
    A, b, u = rng.standard_normal((24, 8)), rng.standard_normal(24), np.eye(32)[8:]
    K = np.stack([np.hstack([A, np.zeros((24, 24))]), 0 * u, u], axis=1).reshape(72, 32)
    offset = np.column_stack([b, np.ones(24), np.zeros(24)]).ravel()
    terms = [
        pp.Composed(pp.Along(pp.ExponentialCone(), axis=1), K, offset=offset, shape=(24, 3)),
        pp.Composed(pp.Box(-np.inf, 1), u.reshape(8, 3, 32).sum(axis=1)),
    ]
    cost = np.append(rng.standard_normal(8), np.zeros(24))
    in_cones, on_sums = ends("infeasible", pp.Linear(cost), terms, max_iter=100).certificate.ray
    assert_allclose(in_cones.ravel() @ K + on_sums.repeat(3) @ u, 0, atol=1e-10)
