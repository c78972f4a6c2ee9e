"""Operators on the arrays of PyTorch and JAX, against NumPy and against finite differences."""

from math import inf, nan

import numpy as np
import pytest
from hypothesis import given, settings

import proxpgd as pp
from proxpgd.operators.layers import routes
from proxpgd.testing.cases import cases
from verify.strategies import STRATEGIES

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
check_grads = pytest.importorskip("jax.test_util").check_grads
jnp = jax.numpy

RNG = np.random.default_rng(0)
WEIGHTS = [1.0, 0.0, inf, 0.5, 2.0, 0.3]
A, CENTER, ROWS = RNG.normal(size=(2, 6)), RNG.normal(size=6), 2 * RNG.normal(size=(3, 6))
GROUPS = [[4, 0, 1], [2, 5]]
WEIGHTED = [pp.L1Norm, pp.ElasticNet, pp.PositivePart, pp.L0Norm, pp.LHalf, pp.LogSum, pp.MCP]
OPERATORS = [
    *(cls(WEIGHTS) for cls in [*WEIGHTED, pp.SCAD]),
    *(cls() for cls in [pp.NonNegative, pp.Zero, pp.SquaredL2Norm, pp.L2Norm, pp.Simplex]),
    *(cls() for cls in [pp.LogBarrier, pp.NegativeEntropy, pp.L1Ball, pp.L2Ball]),
    pp.Box(-1, np.abs(CENTER)),
    pp.L1Box(0.5, -1, 2),
    pp.HuberPenalty(1.0, WEIGHTS),
    pp.KLDivergence([1, 0, 2, 3, 1, 1]),
    pp.Linear(CENTER),
    pp.Point(CENTER),
    pp.L1Ball(2.0, weights=WEIGHTS, center=CENTER),
    pp.LinfBall(center=CENTER),
    pp.GroupL1Ball(GROUPS, 2.0),
    pp.Affine(A, [1, 2]),
    pp.Span(A.T),
    pp.Hyperplane(A[0], 1),
    pp.HalfSpace(A[0], 0.1),
    pp.Slab(A[1], -0.1, 0.1),
    pp.GroupNorm(2, [1, 0, inf]),
    pp.SparseGroupNorm(GROUPS, 0.5, 0.2),
    2 * pp.Translated(pp.L1Norm(), CENTER),
]
every_operator = pytest.mark.parametrize("g", OPERATORS, ids=lambda g: type(g).__name__)
both = pytest.mark.parametrize("array", [torch.tensor, jnp.asarray], ids=["torch", "jax"])


@pytest.fixture(params=["kernels", "formula"])
def route(request, monkeypatch):
    """Run a test as on the CPU, and as on another device."""
    if request.param == "formula":
        for bridge in map(routes.bridge_to, ("torch", "jax")):
            monkeypatch.setattr(bridge, "prefers_formula", lambda v: True)
    return request.param


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def close(x, expected, tolerance=1e-12):
    np.testing.assert_allclose(np.asarray(x), expected, rtol=tolerance, atol=tolerance)


def jacobian(g, v):
    return torch.autograd.functional.jacobian(g.prox, torch.tensor(np.array(v, float))).numpy()


@pytest.mark.parametrize("name", sorted(pp.registry))
def test_agrees_with_numpy_on_the_strategies(name):
    @settings(max_examples=settings().max_examples // (2 if pp.registry[name]._any_array else 10))
    @given(cases(STRATEGIES[name]))
    def check(case):
        g, v = case.op, case.v.real
        if g._is_complex:
            with pytest.raises(TypeError, match="needs NumPy"):
                g.prox(torch.tensor(v), case.step)
            return
        x, back = torch.func.vjp(lambda v: g.prox(v, case.step), torch.tensor(v))
        close(x, g.prox(v, case.step))
        u = np.array(case.other.real)
        close(back(torch.tensor(u))[0].ravel(), g.jacobian(v, case.step) @ u.ravel())
        if g._has_formula:
            close(g._run_tensor(torch.tensor(v), case.step, None), x)

    check()


@every_operator
def test_torch(g, route):
    v, step = torch.tensor(ROWS, requires_grad=True), torch.tensor(np.array(0.7))
    expected = g.prox(ROWS, 0.7, axis=1)
    close(g.prox(v.detach().T, step, axis=0).T, expected)
    close(torch.vmap(g.prox)(v.detach(), step.expand(3)), expected)
    single = g.prox(v.detach().float(), 0.7, axis=1)
    assert single.dtype == torch.float32
    close(single, g.prox(ROWS.astype("f"), 0.7, axis=1), 1e-6)
    assert torch.autograd.gradcheck(lambda v, t: g.prox(v, t, 1), (v, step.requires_grad_()))
    for scale in 0.0, 1e17, 3e200:
        v = torch.tensor(scale * ROWS, requires_grad=True)
        x, expected = g.prox(v, step, 1), g.prox(scale * ROWS, 0.7, 1)
        close(x.detach(), expected)
        assert all(d.isfinite().all() for d in torch.autograd.grad(x.sum(), (v, step)))
    for bad in nan, inf:
        x = g.prox(torch.tensor(np.array([[1, 2, bad, 0, 0, 0], ROWS[0]])), axis=1)
        assert x[0].isnan().all()
        close(x[1], g.prox(ROWS[0]))


@every_operator
def test_jax_under_jit_and_vmap(g, route):
    def with_gradients(v, step):
        x, back = jax.vjp(g.prox, v, step)
        return x, back(jnp.asarray(CENTER))

    rows = np.vstack([ROWS, 0 * CENTER, 1e17 * CENTER, 3e200 * CENTER, [0, 0, nan, 0, 0, 0]])
    x, (by_v, by_step) = jax.jit(jax.vmap(with_gradients))(rows, np.full(7, 0.7))
    close(np.asarray(x)[:6], g.prox(rows[:6], 0.7, axis=1))
    assert np.isnan(np.asarray(x)[6]).all()
    assert np.isfinite(np.asarray(by_v)[:6]).all()
    assert np.isfinite(np.asarray(by_step)[:6]).all()
    h, e = 1e-6, ROWS[1]
    change = g.prox(ROWS[0] + h * e, 0.7 + h) - g.prox(ROWS[0] - h * e, 0.7 - h)
    close(np.asarray(by_v)[0] @ e + np.asarray(by_step)[0], change @ CENTER / (2 * h), 1e-7)


def test_jax_in_single_precision(route):
    with jax.enable_x64(False):
        results = jax.jit(lambda v: [g.prox(v, 0.7, 1) for g in OPERATORS])(ROWS)
        if route == "formula" or jax.default_backend() != "cpu":
            with pytest.raises(ValueError, match="cannot hold"):
                pp.Box(1e50, 2e50).project(jnp.ones(2))
        else:
            assert np.isnan(pp.Box(1e50, 2e50).project(jnp.ones(2))).all()
    for g, x in zip(OPERATORS, results, strict=True):
        assert x.dtype == np.float32
        close(x, g.prox(ROWS, 0.7, 1), 1e-5)


def test_jax_checks_the_gradients_of_sparsemax():
    check_grads(jax.jit(lambda v: pp.Simplex(3).project(v, 1)), (ROWS,), order=1, eps=1e-6)


@both
def test_hard_cases(array, route):
    for g, v in [
        (pp.L1Ball(), [1e17, 1e17, 0]),
        (pp.Simplex(), [1e17, 1e17, -inf]),
        (pp.Hyperplane([1, 1, 1], 1), [1e17, 1e17, 1e17]),
        (pp.L2Ball(), [3e200, 4e200, 0]),
        (pp.L2Ball(center=[-1e308, 0, 0]), [1.7e308, 1.7e308, 0]),
        (pp.L1Ball(weights=[1e-9, 1, 1]), [1e308, 1e308, 0]),
        (pp.GroupL1Ball(3), [1.7e308, 1.7e308, 0]),
    ]:
        close(
            jax.jit(g.prox)(np.array(v)) if array is jnp.asarray else g.prox(array(np.array(v))),
            g.prox(v),
        )
    assert (2 * pp.LogBarrier(1e-30)).prox(array(np.array([-1e30], "f")))[0] > 0
    assert np.isnan(np.asarray(pp.Simplex().project(array([-inf, -inf])))).all()
    assert np.isnan(np.asarray(pp.Box().prox(array([1.0]), array(-1.0)))).all()


@pytest.mark.parametrize("g", [pp.Hyperplane([1, 1], 1), pp.HalfSpace([1, 1], 1)], ids=repr)
def test_flat_sets_repeat_until_nothing_cancels(g, route):
    rows = np.array([[3e200, 3e200], [1e17, 1e17], [2, 2]])
    close(g.project(torch.tensor(rows), axis=1), 0.5)
    close(torch.vmap(g.project)(torch.tensor(rows)), 0.5)
    close(g.project(jnp.asarray(rows), axis=1), 0.5)
    close(jax.jit(jax.vmap(g.project))(rows), 0.5)
    slopes = np.broadcast_to(np.eye(2) - 0.5, (3, 2, 2))
    close(torch.vmap(torch.func.jacrev(g.project))(torch.tensor(rows)), slopes)
    close(jax.jit(jax.vmap(jax.jacfwd(g.project)))(rows), slopes)


def test_derivatives_at_ties_zeros_and_masks(route):
    close(jacobian(pp.Simplex(), [1, 1, -inf, -inf]), np.pad(np.eye(2) - 0.5, (0, 2)))
    for g in pp.L1Ball(), pp.L2Ball(), pp.L2Ball(inf), pp.GroupL1Ball(2), pp.L2Norm(0):
        close(jacobian(g, [0, 0]), np.eye(2))
    for g in pp.L1Ball(0), pp.L2Ball(0), pp.Simplex(0), pp.GroupNorm(2), pp.L2Norm(inf):
        close(jacobian(g, [0, 0]), 0)
    for g in pp.L1Ball(center=[0, 1]), pp.Translated(pp.L1Ball(), [0, 1]):
        close(jacobian(g, [5, 1]), 0)


@both
def test_the_contract(array, route):
    v, g = array([3, -1]), pp.L1Ball()
    assert type(g.project(v)) is type(v)
    assert np.asarray(g.project(v)).dtype == np.float64
    assert g.contains(g.project(v))
    assert g.project(array(np.ones((0, 2))), axis=1).shape == (0, 2)
    assert g.project(array(3.0)).shape == ()
    close(pp.L1Norm(array([1.0, 2.0])).prox(v, array([1.0, 0.25])), [2, -0.5])
    with pytest.raises(TypeError, match="out is for NumPy"):
        g.project(v, out=np.zeros(2))
    with pytest.raises(TypeError, match="complex"):
        g.project(array([1j]))
    with pytest.raises(ValueError, match="not separable"):
        g.prox(v, array([1.0, 2.0]))
    with pytest.raises(ValueError, match="positive"):
        g.prox(v, -1.0)


def test_a_users_operator_may_take_tensors():
    torch = pytest.importorskip("torch")

    class Ridge(pp.Operator):
        _any_array = True

        def _prox(self, v, step):
            assert v.ndim == 1
            return v / (1 + step)

    class Doubled(pp.L1Norm):
        _any_array = True

        def _prox(self, v, step):
            return super()._prox(v, 2 * step)

    v = torch.tensor([[3.0, 1.0], [4.0, -6.0]], dtype=torch.float64)
    for g in Ridge(), 2 * Doubled():
        assert np.array_equal(g.prox(v, axis=1), g.prox(v.numpy(), axis=1))


def test_a_wrong_tensor_path_is_caught():
    pytest.importorskip("torch")
    from proxpgd.testing.capabilities import tensors_agree
    from proxpgd.testing.cases import Case, Subject

    class WrongOnTensors(pp.L1Norm):
        def _prox_tensor(self, v, step):
            return v

    tensors_agree(Case(Subject(pp.L1Norm(), (2,)), np.ones(2), np.ones(2), 0.5), None)
    with pytest.raises(AssertionError, match="tensor differs"):
        tensors_agree(Case(Subject(WrongOnTensors(), (2,)), np.ones(2), np.ones(2), 0.5), None)


def test_other_operators_need_numpy():
    class Mine(pp.L1Ball):
        def _project(self, v):
            return super()._project(v)

    for g in Mine(), 2 * Mine(), pp.L2Ball(center=1j):
        assert not g.any_array
        for call in g, g.prox:
            with pytest.raises(TypeError, match="needs NumPy"):
                call(torch.ones(2, 2))


@pytest.mark.parametrize(
    "call",
    [
        pp.L1Norm(),
        pp.L1Ball().contains,
        lambda t: pp.L1Norm().prox([1.0], t),
        lambda t: pp.L1Norm(t)([1.0]),
        lambda t: pp.L1Ball(t).contains([1.0]),
    ],
)
def test_no_gradient_is_dropped(call):
    with pytest.raises(TypeError, match="plain numbers"):
        call(torch.ones(1, requires_grad=True))
    with pytest.raises(TypeError, match="plain numbers"):
        torch.vmap(call)(torch.ones(2, 1))
    with pytest.raises(TypeError, match="plain numbers"):
        jax.grad(call)(1.0)


@both
@pytest.mark.parametrize(
    "build",
    [
        pp.Simplex,
        pp.L1Ball,
        pp.L2Ball,
        pp.LinfBall,
        lambda radius: pp.L1Ball(radius, weights=np.reshape(WEIGHTS, (3, 2)), center=0.5),
        lambda radius: pp.GroupL1Ball(2, radius),
    ],
)
def test_a_size_for_each_point_along_a_tuple_of_axes(build, array, route):
    g, v = build([[0.0], [1.0], [50.0]]), ROWS.reshape(2, 3, 3)
    expected = g.project(v, axis=(2, 0))
    close(g.project(array(v), axis=(2, 0)), expected)
    close(pp.Along(g, (2, 0)).project(array(v)), expected)


@both
def test_along_takes_a_step_for_each_entry(array, route):
    steps = np.abs(ROWS.T)
    for g in pp.L1Norm(WEIGHTS), 2 * pp.L1Norm(WEIGHTS):
        along = pp.Along(g, 0)
        close(along.prox(array(ROWS.T), array(steps)), along.prox(ROWS.T, steps))


def test_equal_operators_share_a_trace():
    traces = []

    def project(g, v):
        traces.append(g)
        return g.project(v)

    jitted = jax.jit(project, static_argnums=0)
    for radius in 1.0, 1.0, 2.0:
        close(jitted(pp.L1Ball(radius), jnp.asarray([3.0, 0.0])), [radius, 0.0])
    assert len(traces) == 2
