"""Operators as layers on the CPU: their parameters, higher derivatives, and transformations."""

import numpy as np
import pytest

import proxpgd as pp
from tests.adapters.test_arrays import CENTER, ROWS, close, double_precision  # noqa: F401

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
jnp = jax.numpy

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")

SIZES = np.abs(CENTER) + 0.1
LEARNED = {
    "radius": (pp.L1Ball, 1.5),
    "a radius for each point": (pp.L2Ball, [[0.5], [1.0], [50.0]]),
    "total": (lambda t: pp.Simplex(total=t), [2.0]),
    "weights of a ball": (lambda t: pp.L1Ball(weights=t), SIZES),
    "weights": (pp.L1Norm, SIZES),
    "both bounds": (lambda t: pp.Box(-t, 2 * t), SIZES),
    "centre": (lambda t: pp.LinfBall(0.5, center=t), CENTER),
    "groups": (lambda t: pp.GroupNorm([[0, 1], [2, 3, 4]], t), [0.5, 1.0]),
    "a factor": (lambda t: t * pp.LinfNorm(), 0.8),
    "rules": (lambda t: 2 * pp.Translated(pp.L2Norm(t[0]), t).conjugate(), SIZES),
    "blocks": (lambda t: pp.SeparableSum([pp.Simplex(t), pp.L1Norm(t)], [3, 3]), 0.6),
}
every_parameter = pytest.mark.parametrize(("build", "value"), LEARNED.values(), ids=LEARNED)


def leaf(value, dtype=torch.float64):
    return torch.tensor(np.array(value), dtype=dtype, requires_grad=True)


@every_parameter
def test_parameters_in_torch(build, value):
    def layer(v, step, t):
        return build(t).prox(v, step, axis=1)

    arguments = leaf(ROWS), leaf(0.7), leaf(value)
    close(layer(*arguments).detach(), layer(ROWS, 0.7, np.array(value)))
    assert torch.autograd.gradcheck(layer, arguments, check_forward_ad=True, fast_mode=True)
    singles = [leaf(x, torch.float32) for x in (ROWS, 0.7, value)]
    weights = torch.tensor(CENTER)
    found, expected = (
        torch.autograd.grad((layer(*own) * weights).sum(), own) for own in (singles, arguments)
    )
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == torch.float32
        close(a, b.numpy(), 1e-5)


@every_parameter
def test_parameters_in_jax(build, value):
    def error(t):
        return (build(t).prox(ROWS, 0.7, axis=1) ** 2 * CENTER).sum()

    values, h = np.multiply.outer([1.0, 1.1], value), 1e-6
    expected = [(error(t + h * t) - error(t - h * t)) / (2 * h) for t in values]
    for derivative in jax.grad, jax.jacfwd:
        found = jax.jit(jax.vmap(derivative(error)))(values)
        close((found * values).reshape(2, -1).sum(axis=1), expected, 1e-7)


def test_an_operator_follows_its_parameter_through_training():
    radius = torch.nn.Parameter(torch.tensor(1.0))
    ball, optimiser = pp.L1Ball(radius), torch.optim.SGD([radius], lr=0.5)
    for _ in range(30):
        optimiser.zero_grad()
        ((ball.project(torch.tensor([4.0, 3.0])) - torch.tensor([2.0, 1.0])) ** 2).sum().backward()
        optimiser.step()
    close(radius.detach(), 3, 1e-6)


def test_the_other_arguments_are_copied():
    weights, radius = np.ones(2), leaf(1.0)
    ball = pp.L1Ball(radius, weights=weights)
    weights[:] = 4
    assert torch.autograd.grad(ball.project([3.0, 0.0]).sum(), radius)[0] == 1


@pytest.mark.parametrize(
    "build",
    [
        lambda t: pp.HalfSpace(t * (1 + 0 * t[:1]), 1.0),
        lambda t: pp.LpBall(2 + t[0]),
        lambda t: pp.Intersection(pp.L2Ball(t[0]), pp.Box(0, 1)),
        lambda t: pp.Translated(pp.Hyperplane(t, 1.0), t),
    ],
)
def test_a_parameter_without_a_derivative_raises(build):
    def total(t):
        return build(t).project(np.array([3.0, 1.0])).sum()

    for call in (
        torch.func.grad(total),
        torch.func.jacfwd(total),
        lambda t: total(t.requires_grad_()),
    ):
        with pytest.raises(TypeError, match="no derivative"):
            call(torch.ones(2, dtype=torch.float64))
    with pytest.raises(TypeError, match="no derivative"):
        jax.jit(jax.grad(total))(jnp.ones(2))
    close(jax.jit(total)(jnp.ones(2)), total(np.ones(2)))


def test_errors_of_learned_operators():
    with pytest.raises(ValueError, match="radius"):
        pp.L1Ball(leaf(-1.0)).project(torch.ones(2))
    with pytest.raises(RuntimeError, match="radius"):
        jax.jit(lambda r: pp.L1Ball(r).project(jnp.ones(2)))(-1.0).block_until_ready()
    with pytest.raises(TypeError, match="no method project"):
        pp.L1Norm(leaf(1.0)).project(torch.ones(2))
    with pytest.raises(TypeError, match="cannot be mixed"):
        pp.L1Norm(leaf(1.0)).prox(jnp.ones(2))
    with pytest.raises(TypeError, match="tensors for parameters"):
        pp.minimize(pp.LeastSquares(None, [1.0]), pp.L1Norm(leaf(1.0)))
    with pytest.raises(ValueError, match="does not fit"):
        jax.eval_shape(pp.L1Norm([1, 2, 3]).prox, jnp.ones(2))

    class Mine(pp.L1Norm):
        pass

    with pytest.raises(TypeError, match="plain numbers"):
        Mine(leaf(1.0))


def test_a_users_operator_with_a_jacobian_is_a_layer():
    class Ridge(pp.Operator):
        def _prox(self, v, step):
            assert isinstance(v, np.ndarray)
            return v / (1 + step)

        def _jacobian(self, v, step):
            return np.full(v.size, 1 / (1 + step))

    def layer(v, step, t):
        return pp.Translated(Ridge(), t).prox(v, step, axis=1)

    assert torch.autograd.gradcheck(layer, (leaf(ROWS), leaf(0.7), leaf(CENTER)), fast_mode=True)
    close(jax.jit(jax.jacfwd(Ridge().prox))(CENTER), np.eye(6) / 2)


def test_second_derivatives_come_from_the_formula():
    g = pp.L2Norm(0.5)
    assert torch.autograd.gradgradcheck(g.prox, (leaf(CENTER), leaf(0.7)), check_fwd_over_rev=True)

    def cubes(v):
        return (g.prox(v) ** 3).sum()

    def gradient(v):
        return g.jacobian(v) @ (3 * g.prox(v) ** 2)

    expected = [(gradient(CENTER + e) - gradient(CENTER - e)) / 2e-6 for e in 1e-6 * np.eye(6)]
    v, func = torch.tensor(CENTER), torch.func
    close(jax.jit(jax.hessian(cubes))(CENTER), expected, 1e-7)
    close(func.hessian(cubes)(v), expected, 1e-7)
    close(func.jacfwd(func.jacfwd(cubes))(v), expected, 1e-7)
    close(torch.autograd.functional.hessian(cubes, v, vectorize=True), expected, 1e-7)


def test_a_second_derivative_without_a_formula_raises():
    def cubes(v):
        return (pp.LinfNorm().prox(v) ** 3).sum()

    func = torch.func
    for second in func.hessian(cubes), func.jacfwd(func.jacfwd(cubes)):
        with pytest.raises(NotImplementedError, match="first derivatives only"):
            second(torch.tensor(CENTER))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.functional.hessian(cubes, torch.tensor(CENTER))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(cubes)(CENTER)


def test_the_result_may_be_changed_in_place_and_the_input_is_not():
    v = leaf([1.0, 0.5, -1.0])
    x = pp.Simplex().project(v)
    x += 1
    x[0].backward()
    assert (v.grad.tolist(), v.tolist()) == ([0.5, -0.5, 0], [1, 0.5, -1])
    for g in pp.Zero(), pp.L2Ball(9), pp.Point(1.0):
        g.prox(v.detach()).zero_()
        assert v.tolist() == [1, 0.5, -1]


def test_an_invalid_point_spoils_only_its_own_gradient():
    v, radius = leaf([[np.nan, 1], [3, 2.5]]), leaf(1.0)
    pp.L1Ball(radius).project(v, 1)[:, 0].sum().backward()
    close(v.grad, [[np.nan, np.nan], [0.5, -0.5]])
    assert radius.grad.isnan()


def test_batches_of_matrices():
    v, g = ROWS.reshape(3, 2, 3), pp.NuclearNorm()
    expected = [g.jacobian(one) @ np.eye(6) for one in v]
    close(jax.jit(jax.vmap(jax.jacrev(g.prox), 1))(v.swapaxes(0, 1)).reshape(3, 6, 6), expected)
    close(torch.vmap(torch.func.jacfwd(g.prox))(torch.tensor(v)).reshape(3, 6, 6), expected)


def test_a_layer_in_a_loop_of_jax():
    def descend(weight):
        def step(x, _):
            return pp.L1Norm(weight).prox((x + CENTER) / 2, 0.5), None

        return jax.lax.scan(jax.checkpoint(step), jnp.zeros(6), length=50)[0]

    close(jax.jacrev(descend)(0.01), -np.sign(CENTER), 1e-9)


@pytest.mark.parametrize("inside", [False, True])
def test_learned_parameters_are_compiled(inside):
    torch.compiler.reset()
    radius, v, graphs = leaf(1.0), leaf([3.0, 2.5]), []
    ball, counts = pp.L1Ball(radius), []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    @torch.compile(fullgraph=not inside, backend=backend)
    def first(v):
        return (pp.L1Ball(radius) if inside else ball).project(v)[0]

    for size in 1.0, 2.0, 3.0:
        radius.data.fill_(size)
        by_v, by_radius = torch.autograd.grad(x := first(v), (v, radius))
        assert (x, by_v.tolist(), by_radius) == (size / 2 + 0.25, [0.5, -0.5], 0.5)
        counts.append(len(graphs))
    assert 0 < counts[0] == counts[-1]


def test_exported_code_holds_the_formula():
    class Sparsemax(torch.nn.Module):
        g = pp.Simplex()

        def forward(self, v):
            return self.g.project(v, 1)

    v, expected = torch.tensor(ROWS), pp.Simplex().project(ROWS, 1)
    program = torch.export.export(Sparsemax(), (v,))
    assert "proxpgd" not in str([node.target for node in program.graph.nodes])
    close(program.module()(v), expected)
    squares = jax.grad(lambda v: (pp.Simplex().project(v, 1) ** 2).sum())
    close(jax.export.export(jax.jit(squares))(ROWS).call(ROWS), squares(ROWS))
