"""Tensors in half precision, and under the strict and compiled modes of their libraries."""

import numpy as np
import pytest

import proxpgd as pp
from tests.adapters.test_arrays import CENTER, OPERATORS, ROWS, close, every_operator

torch = pytest.importorskip("torch")
jax = pytest.importorskip("jax")
jnp = jax.numpy

# PyTorch's own modules warn of one another as they load.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")


@every_operator
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_kept(g, dtype):
    v = torch.tensor(ROWS[0]).to(dtype).requires_grad_()
    x = g.prox(v, 0.7)
    assert x.dtype == dtype
    close(x.detach().double(), g.prox(v.detach().double().numpy(), 0.7), torch.finfo(dtype).eps)
    assert g(x.detach()) < np.inf
    assert torch.autograd.grad(x.sum(), v)[0].isfinite().all()


@pytest.mark.parametrize("name", ["float16", "bfloat16"])
def test_half_precision_in_jax_and_at_the_edges(name):
    for array in (
        lambda v: jnp.asarray(v, name),
        lambda v: torch.tensor(v, dtype=getattr(torch, name)),
    ):
        v = array([1.0, 1.0, 1.0])
        x = pp.Simplex().project(v)
        assert x.dtype == v.dtype
        assert pp.Simplex().contains(x)
        assert not pp.Simplex().contains(1.05 * x)
        assert pp.LogBarrier(1e-30).prox(array([-6e4]))[0] > 0


def test_a_layer_under_autocast():
    layer = torch.nn.Linear(4, 4)
    with torch.autocast("cpu"):
        assert layer(pp.Simplex().project(layer(torch.ones(2, 4)), -1)).dtype == torch.bfloat16


def test_the_strict_modes_of_jax():
    v = jnp.asarray(ROWS)
    with jax.debug_nans(True), jax.debug_infs(True), jax.numpy_rank_promotion("raise"):
        for g in OPERATORS:
            assert jax.eval_shape(lambda v, g=g: g.prox(v, 0.7, 1), v).shape == v.shape
        for g in OPERATORS[0], pp.Simplex():  # Each operation compiles, which makes this slow.
            x, back = jax.vjp(lambda v, g=g: g.prox(v, 0.7, 1), v)
            close(x, g.prox(ROWS, 0.7, 1), 1e-5)
            assert np.isfinite(back(x)[0]).all()
        with pytest.raises(FloatingPointError):
            pp.L1Norm().prox(jnp.ones(2), jnp.asarray(-1.0))


@every_operator
def test_the_meta_device(g):
    x = g.prox(torch.ones(3, 6, device="meta"), 0.7, 1)
    assert (x.is_meta, x.shape, x.dtype) == (True, (3, 6), torch.float32)


@pytest.fixture
def compiled():
    torch.compiler.reset()
    return lambda fun, whole=True: torch.compile(fun, fullgraph=whole, backend="aot_eager")


def test_every_operator_compiles_into_one_graph():
    def layers(v):
        return torch.stack([g.prox(v, 0.7, 1) for g in OPERATORS])

    x = torch.compile(layers, fullgraph=True, backend="eager")(torch.tensor(ROWS))
    close(x, [g.prox(ROWS, 0.7, 1) for g in OPERATORS])


@pytest.mark.parametrize("g", [pp.Simplex(), pp.Hyperplane(np.ones(6), 1)], ids=repr)
def test_compiled_values_and_gradients(g, compiled):
    v = torch.tensor(np.vstack([ROWS, np.full(6, 3e200)]), requires_grad=True)
    x, expected = compiled(g.project)(v, 1), g.project(v, 1)
    close(x.detach(), expected.detach())
    weights = torch.tensor(CENTER)
    close(*(torch.autograd.grad((y * weights).sum(), v)[0] for y in (x, expected)))


def test_a_graph_is_not_reused_for_another_operator(compiled):
    layer, v = compiled(lambda g, v: g.prox(v)), torch.tensor([3.0, 1.0])
    assert [layer(pp.L1Norm(w), v)[0] for w in (1, 2, 0.5)] == [2, 1, 2.5]


def test_a_step_changes_without_a_new_graph(compiled):
    layer, v, steps = compiled(pp.L1Norm().prox), torch.tensor([3.0]), np.arange(1, 13) / 4
    assert [layer(v, step) for step in steps.tolist()] == list(3 - steps)


def test_operators_that_compiled_code_builds(compiled):
    v = torch.tensor([3.0, 1.0])
    layer = compiled(lambda v, total: pp.Simplex(total).project(v))
    assert [layer(v, total).tolist() for total in (1.0, 4.0)] == [[1, 0], [3, 1]]
    assert compiled(lambda v: pp.Box(0, 2).project(v), whole=False)(v).tolist() == [2, 1]
    with pytest.raises(Exception, match="build this operator outside"):
        compiled(lambda v: pp.Box(0, 1).project(v))(v)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: pp.L1Norm([t, t]),
        lambda t: pp.L1Ball(t, weights=[t, t]),
        lambda t: pp.Affine([[t, 1.0]], [1.0]),
        lambda t: pp.L1Norm().prox([t, t]),
        lambda t: pp.L1Norm().prox(torch.ones(2), (t, t)),
        lambda t: pp.LeastSquares(np.eye(2), [t, t]),
    ],
)
def test_no_derivative_in_a_list_is_dropped(call):
    call(torch.tensor(1.0))
    forward = torch.autograd.forward_ad
    with forward.dual_level(), pytest.raises(TypeError, match="plain numbers"):
        call(forward.make_dual(torch.tensor(1.0), torch.tensor(1.0)))
    with pytest.raises(TypeError, match="plain numbers"):
        call(torch.ones((), requires_grad=True))
    with pytest.raises(TypeError, match="plain numbers"):
        jax.jvp(call, (1.0,), (1.0,))
