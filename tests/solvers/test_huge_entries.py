"""A huge variable or a huge cost changes neither the answer nor the status of the rest."""

import warnings
from math import inf

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import proxpgd as pp

C = pp.Composed


def program(n=120, m=60):
    """Return c, A and b of a sparse LP with ``Ax = b`` and ``x >= 0``, and its minimum."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.1)
    b, c = A @ rng.random(n), rng.random(n) - rng.standard_normal(m) @ A
    return c, A, b, linprog(c, A_eq=A, b_eq=b).fun


def assert_proves(result, minimum):
    assert result.success, result.message
    assert result.certificate.kind == "gap"
    assert result.fun == pytest.approx(minimum, rel=1e-7)


@pytest.mark.parametrize("cost", [1e9, 1e12, 1e15])
@pytest.mark.parametrize("bounds_as_rows", [False, True])
@pytest.mark.parametrize("quadratic", [False, True])
def test_slacks_with_a_huge_cost_stay_at_zero(cost, bounds_as_rows, quadratic):
    c, A, b, minimum = program()
    K = np.hstack([A, np.eye(len(b)), -np.eye(len(b))])
    q = np.append(c, np.full(2 * len(b), cost))
    terms = [pp.NonNegative(), C(pp.Point(b), sparse.csr_array(K))]
    if bounds_as_rows:
        box = pp.Box(np.append(b, 0 * q), np.append(b, q + inf))
        terms = [C(box, sparse.csr_array(np.vstack([K, np.eye(len(q))])))]
    f = pp.Quadratic(sparse.csr_array((len(q), len(q))), q) if quadratic else pp.Linear(q)
    result = pp.minimize(f, terms, max_iter=40)
    assert_proves(result, minimum)
    assert not result.x[len(c) :].any()
    y = np.concatenate(result.multipliers[::-1])
    slope = q + y[: len(b)] @ K + y[len(b) :]
    assert (np.abs(slope) <= 1e-9 * (1 + np.abs(q))).all()


def test_a_huge_cost_is_paid_where_the_rows_need_it():
    terms = [pp.Box(0, [1, 1, inf]), C(pp.Point(3.0), np.ones((1, 3)))]
    assert_proves(pp.minimize(pp.Linear([1, 2, 1e12]), terms, max_iter=100), 1e12 + 3)


def test_a_large_weight_is_no_constraint_where_the_loss_outweighs_it():
    terms = [C(pp.L1Norm([1e8, 1.0]), [[1.0, 1.0], [1.0, -1.0]]), pp.Box(-1, 1)]
    result = pp.minimize(pp.Linear([-3e8, -3e8]), terms, max_iter=200)
    assert_proves(result, -4e8)


def test_a_huge_cost_hides_no_ray():
    terms = [pp.Box([-inf, -inf, 0]), C(pp.Box(upper=1), [[1.0, -1.0, -1.0]])]
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(pp.Linear([-2, 1, 1e12]), terms, max_iter=200)
    assert result.status == "unbounded"
    assert result.certificate.ray == pytest.approx([0.5**0.5, 0.5**0.5, 0])


def test_a_huge_cost_beside_a_term_with_no_conic_form():
    reference = np.array([1.4, 0.3, 2.9])
    terms = [C(pp.KLDivergence(reference), np.eye(3, 4)), pp.Box([-inf, -inf, -inf, 0])]
    terms.append(C(pp.Box(upper=3.0), [[1.0, 1.0, 1.0, -1.0]]))
    result = pp.minimize(pp.Linear([0, 0, 0, 1e12]), terms, max_iter=300)
    assert_proves(result, pp.KLDivergence(reference)(3 * reference / reference.sum()))


def test_a_huge_slope_excuses_no_other_entry_of_a_conjugate():
    g = pp.Tilted(pp.Box([-inf, 0]), [0, 1e12])
    assert g.conjugate()([0.0, 1.0]) == 0
    assert g.conjugate()([1e-5, 1.0]) == inf


def holding(how, n):
    """Return a loss and terms that put the last of n + 1 variables at 1e12."""
    last, lower = np.eye(1, n + 1, n), np.append(np.full(n, -inf), 1e12)
    kink = pp.Translated(pp.L1Norm(last[0]), 1e12 * last[0])
    return {
        "bounds": (None, [pp.Box(lower, np.abs(lower))]),
        "bound and kink": (None, [pp.Box(lower), kink]),
        "equation": (None, [C(pp.Point(1e12), last)]),
        "loss": (pp.LeastSquares(last, [1e12]), []),
    }[how]


HOLDERS = "bounds", "bound and kink", "equation", "loss"


def beside(how, f, terms, n, **options):
    loss, more = holding(how, n)
    return pp.minimize(f + loss if loss else f, terms + more, np.zeros(n + 1), **options)


@pytest.mark.parametrize("how", HOLDERS)
def test_a_huge_variable_beside_a_linear_program(how):
    c, A, b, minimum = program()
    terms = [pp.Box(np.append(0 * c, -inf)), C(pp.Point(b), np.pad(A, ((0, 0), (0, 1))))]
    result = beside(how, pp.Linear(np.append(c, 0)), terms, len(c), max_iter=150)
    assert_proves(result, minimum)
    assert result.x[-1] == 1e12


@pytest.mark.parametrize("how", HOLDERS)
def test_a_huge_variable_beside_a_likelihood(how):
    rng = np.random.default_rng(0)
    A, counts = rng.standard_normal((20, 5)), rng.poisson(2, 20)
    plain = pp.minimize(pp.Poisson(A, counts), pp.LpBall(3, 0.2))
    f, ball = pp.Poisson(np.pad(A, ((0, 0), (0, 1))), counts), C(pp.LpBall(3, 0.2), np.eye(5, 6))
    assert_proves(beside(how, f, [ball], 5, max_iter=400), plain.fun)


@pytest.mark.parametrize("how", HOLDERS)
@pytest.mark.parametrize(("upper", "status"), [(-1.0, "infeasible"), (inf, "unbounded")])
def test_a_huge_variable_hides_no_ray(how, upper, status):
    K = np.array([[0.3, 0.7, 0.0], [0.9, 2.1, 0.0]])
    terms = [C(pp.Box([0.5, -inf], [inf, upper]), K)]
    with pytest.warns(pp.ConvergenceWarning):
        assert beside(how, pp.Linear([1, -1, 0]), terms, 2, max_iter=200).status == status


def test_each_summand_of_the_hessian_keeps_its_own_rows():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((4, 9)), rng.standard_normal((1, 9))
    f = pp.Poisson(A, [1, 4, 2, 7], intercept=True) + pp.LeastSquares(B, [3.0])
    result = pp.minimize(f, C(pp.Simplex(), np.eye(9)), max_iter=40)
    assert result.methods == ("interior point",)
    assert_proves(result, pp.minimize(f, pp.Simplex()).fun)


def test_multipliers_that_vanish_leave_no_noise_in_the_proof():
    rng = np.random.default_rng(0)
    c, A, b, minimum = program()
    free = rng.standard_normal((30, 60))
    K = sparse.block_diag([A, free], "csr")
    terms = [pp.NonNegative(), C(pp.Point(np.append(b, free @ rng.random(60))), K)]
    assert_proves(pp.minimize(pp.Linear(np.append(c, np.zeros(60))), terms, max_iter=40), minimum)


def test_a_bound_at_zero_is_far_from_a_huge_variable_and_idle():
    c, A, b, minimum = program()
    terms = [pp.NonNegative(), C(pp.Point(b), np.pad(A, ((0, 0), (0, 1))))]
    result = beside("equation", pp.Linear(np.append(c, 0)), terms, len(c), max_iter=25)
    assert_proves(result, minimum)


def test_a_huge_bound_stays_out_of_a_polyhedron_that_it_would_blur():
    rng = np.random.default_rng(0)
    A = np.pad(rng.standard_normal((5, 4)), ((0, 0), (0, 1)))
    A[0] = np.abs(A[0])
    terms = [pp.NonNegative(), pp.Polyhedron(A, [-1e-3, 1, 1, 1, 1])]
    with pytest.warns(pp.ConvergenceWarning):
        result = beside("bounds", pp.LeastSquares(A, np.ones(5)), terms, 4, max_iter=200)
    assert result.status == "infeasible"
    assert np.abs(sum(result.certificate.ray)).max() <= 1e-9 * np.abs(result.certificate.ray).max()


def test_data_that_are_all_huge_take_the_usual_steps():
    rng = np.random.default_rng(0)
    A, b, K = rng.standard_normal((30, 8)), rng.standard_normal(30), rng.standard_normal((3, 8))
    small, large = (
        pp.minimize(pp.LeastSquares(A, s * b), [pp.NonNegative(), C(pp.Point(0.0), K)])
        for s in (1.0, 2.0**60)
    )
    assert large.nit == small.nit
    assert large.fun == pytest.approx(2.0**120 * small.fun)


def test_a_large_bound_on_a_long_row_is_not_set_aside():
    f, K = pp.LeastSquares(None, [3.0, 3.0]), np.array([[1.0, 1.0], [1.0, -1.0]])
    plain, long = (pp.minimize(f, C(pp.Box([-s, -s], [s, s]), s * K)) for s in (1.0, 2.0**40))
    assert long.nit == plain.nit
    assert_proves(long, 6.25)


def test_a_small_rate_on_a_large_budget_counts():
    rows = C(pp.Box(upper=[1e11, 5]), [[1e10, 2e10, 1], [3, 4, 0]])
    result = pp.minimize(pp.Linear([-2e9, -3e9, -0.04]), [rows, pp.NonNegative()], max_iter=1000)
    assert_proves(result, -6.75e9)
    assert result.multipliers[0][0] == pytest.approx(0.04)


@pytest.mark.parametrize(("cap", "minimum"), [(1e13, -3800), (9e8, -3600.018)])
@pytest.mark.parametrize("through_another", [False, True])
def test_a_cheap_variable_with_a_large_cap_counts(cap, minimum, through_another):
    rows = [[1, 2, 0, 0], [3, 2, 0, 0], [0, 0, 1, -1 * through_another], [1, 0, 0, 1]]
    limits = pp.Box(upper=[14, 18, 0 if through_another else cap, cap])
    f = pp.Linear([-300, -500, -2e-11, 0])
    assert_proves(pp.minimize(f, [C(limits, rows), pp.NonNegative()], max_iter=1000), minimum)


def test_a_cheap_variable_with_no_cap_is_unbounded():
    terms = [C(pp.Box(upper=[14, 18]), [[1, 2, 0], [3, 2, 0]]), pp.NonNegative()]
    with pytest.warns(pp.ConvergenceWarning):
        assert pp.minimize(pp.Linear([-300, -500, -2e-11]), terms).status == "unbounded"


def test_a_huge_variable_does_not_hide_that_another_is_unbounded():
    f = pp.LeastSquares([[1.0, 0.0, 0.0]], [1e12]) + pp.Linear([0.0, -1.0, 1.0])
    with pytest.warns(pp.ConvergenceWarning):
        result = pp.minimize(f, [pp.NonNegative(), C(pp.Box(lower=1.0), [[0.0, 1.0, 1.0]])])
    assert result.status == "unbounded"


def regulator(size, penalty, position_unit=1.0, *, tracking=False, squared=False, steps=5):
    """Return a control problem whose limits are idle, with a penalty on slacks, and its minimum.

    The variables are the states, the inputs and the slacks. The first state is off the set point by
    about ``size``, or else the reference is.
    """
    eye, A = np.eye(steps), np.array([[1.0, 0.1], [0.0, 1.0]])
    states = np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), A)
    E = np.hstack([states, -np.kron(eye, [[0.005], [0.1]]), np.zeros((2 * steps, steps))])
    positions = np.kron(eye, [[1.0, 0.0]])
    G = np.block([[positions, 0 * eye, -eye], [-positions, 0 * eye, -eye]])
    P = np.r_[np.tile([1.0, 0.0], steps), np.full(steps, 1e-6), np.zeros(steps)]
    q, e, free = np.zeros(4 * steps), np.zeros(2 * steps), slice(3 * steps)
    (P if squared else q)[3 * steps :] = penalty
    if tracking:
        q[: 2 * steps : 2] = size * np.cos(np.arange(steps))
    else:
        e[:2] = A @ [size, -size]
    system = np.block([[np.diag(P[free]), E[:, free].T], [E[:, free], 0 * states]])
    z = np.linalg.solve(system, np.r_[-q[free], e])[free]
    d = np.r_[np.tile([position_unit, 1.0], steps), np.ones(2 * steps)]
    box = pp.Box(np.repeat([-inf, -inf, -1, 0], steps), np.repeat([inf, inf, 1, inf], steps))
    terms = [pp.Affine(E * d, e), pp.Polyhedron(G * d, np.ones(2 * steps)), box]
    return pp.Quadratic(np.diag(P * d * d), q * d), terms, z @ (P[free] * z / 2 + q[free])


@pytest.mark.parametrize("size", [1e-6, 1e-9])
@pytest.mark.parametrize("penalty", [1e3, 1e6])
@pytest.mark.parametrize("unit", [1.0, 1e3])
@pytest.mark.parametrize("tracking", [False, True])
def test_ordinary_costs_and_bounds_are_huge_beside_a_tiny_solution(size, penalty, unit, tracking):
    f, terms, minimum = regulator(size, penalty, unit, tracking=tracking)
    result = pp.minimize(f, terms, max_iter=500)
    assert result.success, result.message
    assert result.fun == pytest.approx(minimum, rel=1e-6, abs=0)


@pytest.mark.parametrize(("unit", "forbidden"), [(1.0, 1e12), (1.0, 1e30), (1e-6, 1e5)])
@pytest.mark.parametrize("tilted", [False, True])
def test_a_transport_plan_avoids_forbidden_routes(unit, forbidden, tilted):
    rng, eye, ones = np.random.default_rng(0), np.eye(5), np.ones(5)
    c, a = rng.integers(1, 50, (5, 5)), rng.integers(10, 50, 5)
    b, sums = rng.permutation(a), np.vstack([np.kron(eye, ones), np.kron(ones, eye)])
    bounds = [(0, 0 if closed else None) for closed in eye.ravel()]
    minimum = unit * linprog(c.ravel(), A_eq=sums, b_eq=np.r_[a, b], bounds=bounds).fun
    costs, plans = np.where(eye, forbidden, unit * c), pp.TransportPolytope(a, b)
    f, g = (None, pp.Tilted(plans, costs)) if tilted else (pp.Linear(costs), plans)
    result = pp.minimize(f, g, max_iter=500)
    assert_proves(result, minimum)
    assert plans(result.x) == 0
    assert not result.x.diagonal().any()


@pytest.mark.parametrize("penalty", [1e12, 1e15])
def test_a_stiff_penalty_on_idle_slacks_sets_no_scale(penalty):
    f, terms, minimum = regulator(1e-9, penalty, tracking=True, squared=True)
    result = pp.minimize(f, terms, max_iter=1000)
    assert result.success, result.message
    assert result.methods == ("interior point",)
    assert result.fun == pytest.approx(minimum, rel=1e-6, abs=0)


def test_ordinary_costs_do_not_excuse_the_slope_of_a_tiny_point():
    f = pp.Quadratic(np.diag([1.0, 1, 0, 0, 0, 0]), [0, 0, 1e3, 1e3, 1e3, 1e3])
    terms = [pp.Box([-inf, -inf, 0, 0, 0, 0]), C(pp.Point(3e-15), [[1.0, 1, 0, 0, 0, 0]])]
    assert pp.certify(f, terms, [1e-15, 2e-15, 0, 0, 0, 0]).dual_residual > 1e-6


@pytest.mark.parametrize("convex", [False, True])
def test_a_small_rate_counts_where_the_cap_is_on_a_copy_in_other_units(convex):
    f = pp.Function(
        lambda x: (x[0] - 3) ** 2 / 2 + 1 - 1e-10 * x[1],
        lambda x: np.array([x[0] - 3, -1e-10, 0.0]),
        convex=convex,
    )
    terms = [C(pp.Point([0.0]), [[0, 1e6, -1]]), pp.Box(0, [2, inf, 1e14])]
    with warnings.catch_warnings(action="ignore", category=pp.ConvergenceWarning):
        result = pp.minimize(f, terms, np.zeros(3), max_iter=600)
    assert result.success or not convex
    assert result.success == (result.fun == pytest.approx(1.49, rel=1e-6))


def test_one_huge_column_does_not_excuse_the_others_of_a_function():
    rng, units = np.random.default_rng(0), np.array([1, 1e-6, 1e-3, 1e-3, 1e9])
    Z = np.c_[np.ones(60), rng.standard_normal((60, 4)) + np.array([0, 5, 0, 200])]
    A, b = Z * units, rng.standard_normal(60) + Z[:, 1]
    f = pp.Function(lambda x: np.sum((A @ x - b) ** 2) / 2, lambda x: A.T @ (A @ x - b))
    only_the_last = np.r_[np.zeros(4), A[:, 4] @ b / (A[:, 4] @ A[:, 4])]
    assert pp.certify(f, None, only_the_last).dual_residual > 1e-6
