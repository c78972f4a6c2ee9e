"""Layers on two devices. `test_devices.py` runs this, since JAX counts its devices only once."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import proxpgd as pp
import proxpgd.jax

X, W = 2 * np.random.default_rng(0).normal(size=(2, 4)), np.arange(1.0, 5.0)


def denoising(b, weight):
    return pp.LeastSquares(None, b), pp.L1Norm(weight)


LAYERS = {
    "kernels": lambda x, t: pp.TotalVariation1D(0.3).prox(x, t, axis=-1),
    "formula": lambda x, t: pp.Simplex().prox(x, t, axis=-1),
    "parameter": lambda x, t: jax.vmap(pp.L1Ball(t).project)(x),
    "solve": lambda x, t: proxpgd.jax.solve(denoising, x, t),
}
every_layer = pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)


def gradients(loss):
    return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-9)


def summed_over_devices(loss, *specs):
    def total(*arguments):
        return jax.lax.psum(loss(*arguments), "i")

    mesh = jax.make_mesh((2,), ("i",), (AxisType.Auto,))
    return jax.shard_map(total, mesh=mesh, in_specs=specs, out_specs=P())


@pytest.mark.parametrize("compiled", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_the_gradient_in_a_later_weight_sums_over_devices(compiled):
    def loss(x, w):
        return (pp.TotalVariation1D(0.3).prox(x, axis=-1) @ w).sum()

    gradient = compiled(jax.grad(summed_over_devices(loss, P("i"), P()), 1))
    assert_same(gradient(np.arange(6.0).reshape(2, 3), np.ones(3)), np.array([3.6, 5, 6.4]))


@every_layer
def test_shard_map_with_a_shared_parameter_or_a_shared_point(layer):
    def loss(x, t, w):
        return (layer(x, t.sum()) ** 2 * w).sum()

    sizes = np.array([0.7, 1.3])
    by_rows = summed_over_devices(loss, P("i"), P(), P())
    assert_same(gradients(by_rows)(X, sizes, W), gradients(loss)(X, sizes, W))
    by_sizes = summed_over_devices(loss, P(), P("i"), P())
    in_turn = gradients(lambda x, t, w: loss(x, t[0], w) + loss(x, t[1], w))
    assert_same(gradients(by_sizes)(X, sizes, W), in_turn(X, sizes, W))


@every_layer
@pytest.mark.parametrize("spec", [P("i"), P(None, "i")], ids=["batch", "point"])
def test_explicit_sharding(layer, spec):
    def loss(x, t, w):
        return (layer(x, t) ** 2 * w).sum()

    expected = gradients(loss)(X, 0.7, W)
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (AxisType.Explicit,))):
        assert_same(gradients(loss)(jax.device_put(X, spec), 0.7, W), expected)


@every_layer
def test_an_eager_result_and_its_gradient_stay_on_the_device(layer):
    device = jax.devices()[1]
    x = jax.device_put(X, device)
    assert layer(x, 0.7).devices() == {device}
    assert jax.grad(lambda x: layer(x, 0.7).sum())(x).devices() == {device}


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("name", ["kernels", "solve"])
def test_an_eager_result_stays_sharded(name, kind):
    x = jax.device_put(X, NamedSharding(jax.make_mesh((2,), ("i",), (kind,)), P("i")))
    result = LAYERS[name](x, 0.7)
    assert result.sharding.is_equivalent_to(x.sharding, 2)
    assert_same(result, LAYERS[name](jax.numpy.asarray(X), 0.7))
