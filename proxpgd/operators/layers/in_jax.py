"""A `Layer` and its `Derivative` as two primitives of JAX.

`jax.custom_jvp` over a callback cannot be transposed, and `jax.custom_vjp` has no forward mode. A
primitive has both, and outside `jax.jit` it runs without compiling anything.
"""

from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, reshard

from proxpgd._arrays import Array, Tensor
from proxpgd.operators.layers.layer import Derivative, Formula, Layer, Spec, chosen, holding


def apply(layer: Layer, inputs: Sequence[Tensor]) -> Tensor:
    """Return the result of a layer."""
    x = _bind(_value, inputs, layer)[0]
    if inputs and (first := jax.typeof(inputs[0])).sharding.mesh.explicit_axes:
        return reshard(x, first.sharding) if first.shape == x.shape else x
    return x


def prefers_formula(v: Tensor) -> bool:
    """Return whether arrays may be on an accelerator, or spread over several devices."""
    return bool(jax.default_backend() != "cpu" or jax.device_count() > 1)


def run_formula(formula: Formula, v: Tensor, step: Any) -> Tensor:
    """Return ``formula(v, step)``, which sorts and gathers without saying how that is sharded."""
    mesh = (sharding := jax.typeof(v).sharding).mesh
    # JAX cannot change the kind of some axes while `jax.shard_map` holds others.
    if not mesh.explicit_axes or mesh.manual_axes:
        return formula(v, step)
    if not isinstance(step, jax.Array):  # A plain step must stay plain, to be checked.
        return auto_axes(lambda v: formula(v, step), out_sharding=sharding)(v)
    return auto_axes(formula, out_sharding=sharding)(v, reshard(step, _replicated(sharding)))


def beside(x: Tensor, others: Sequence[Tensor]) -> Tensor:
    """Return a result on the devices that other arrays are committed to, if any is."""
    if isinstance(x, jax.core.Tracer):
        return x
    placed = [one for one in others if not isinstance(one, jax.core.Tracer) and one.committed]
    if not placed:
        return jax.device_put(x)
    model = next((one for one in placed if one.shape == x.shape), placed[0])
    is_sharded = model.shape != x.shape and isinstance(model.sharding, NamedSharding)
    return jax.device_put(x, _replicated(model.sharding) if is_sharded else model.sharding)


def _replicated(sharding: Any) -> Any:
    return sharding.update(spec=PartitionSpec())


def _bind(primitive: Any, arguments: Sequence[Tensor], call: Any) -> Any:
    """Apply a primitive to arguments that all lie on the mesh alike, as its results then do.

    NumPy code needs whole arrays, so they are gathered along explicit axes. Under `jax.shard_map`
    a result varies over each axis that any argument does. The cast says so of the others, and its
    transpose sums their gradients over those devices.
    """
    types = [jax.typeof(x) for x in arguments]
    if all(one.sharding.mesh.empty for one in types):
        return primitive.bind(*arguments, call=call)
    varying, alike = set[str]().union(*(one.manual_axis_type.varying for one in types)), []
    for x, one in zip(arguments, types, strict=True):
        whole = reshard(x, _replicated(one.sharding)) if any(one.sharding.spec) else x
        missing = tuple(varying - one.manual_axis_type.varying)
        alike.append(jax.lax.pcast(whole, missing, to="varying"))
    return primitive.bind(*alike, call=call)


def _specs(arguments: Sequence[Any], call: Any) -> list[Spec]:
    found: list[Spec] = call.specs([Spec(x.shape, x.dtype) for x in arguments])
    return found


def _now(*arguments: Tensor, call: Any) -> list[Tensor]:
    arrays = [x for x in arguments if isinstance(x, jax.Array)]
    return [beside(x, arrays) for x in call.evaluate([np.asarray(x) for x in arguments])]


def _abstractly(*arguments: Any, call: Any) -> list[Any]:
    on_mesh = next((x for x in arguments if not x.sharding.mesh.empty), None)
    place = {}
    if on_mesh is not None:
        place["sharding"] = _replicated(on_mesh.sharding)
        place["manual_axis_type"] = on_mesh.manual_axis_type
    return [jax.core.ShapedArray(*spec, **place) for spec in _specs(arguments, call)]


def _by_callback(*arguments: Tensor, call: Any) -> Any:
    specs = _specs(arguments, call)

    def evaluate(*buffers: Any) -> list[Array]:
        # No JAX code may run in here, as it can wait for the thread that it runs on.
        results: list[Array] = call.evaluate([np.asarray(x) for x in buffers])
        if [x.shape for x in results] != [spec.shape for spec in specs]:
            raise ValueError("the result has another shape than was traced; give solve an x0")
        return results

    def fill(context: Any, targets: Any, *buffers: Any) -> None:
        for target, x in zip(targets, evaluate(*buffers), strict=True):
            np.asarray(target)[...] = x

    shapes = [jax.ShapeDtypeStruct(*spec) for spec in specs]
    if jax.default_backend() != "cpu":
        return jax.pure_callback(evaluate, shapes, *arguments)
    # This hands over XLA's own buffers, where `jax.pure_callback` makes an array of each.
    return buffer_callback(fill, shapes)(*arguments)


def _by_formula(*arguments: Tensor, call: Any) -> list[Tensor]:
    if isinstance(call, Layer):
        return [cast(Formula, call.formula(jax))(*arguments)]
    inputs, _, changes = call.split(arguments)
    return list(call.formula(jax)(inputs, changes))


def _lowered(context: Any, *arguments: Any, call: Any) -> Any:
    """An exported function cannot call back into Python."""
    layer = call if isinstance(call, Layer) else call.layer
    exported = context.module_context.lowering_parameters.for_export
    route = _by_formula if exported and layer.formula(jax) else _by_callback
    return mlir.lower_fun(route)(context, *arguments, call=call)


def _primitive(name: str) -> Any:
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(_now)
    primitive.def_abstract_eval(_abstractly)
    mlir.register_lowering(primitive, _lowered, cacheable=False)
    return primitive


_value, _linear = _primitive("proxpgd_layer"), _primitive("proxpgd_derivative")


def _zero(x: Tensor) -> Any:
    return ad.Zero(jax.typeof(x).to_tangent_aval())


def _moving(tangents: Sequence[Any]) -> tuple[bool, ...]:
    return tuple([type(d) is not ad.Zero and d.dtype != jax.dtypes.float0 for d in tangents])


def _value_jvp(inputs: Any, tangents: Any, *, call: Layer) -> Any:
    call.require_derivatives(wanted := _moving(tangents))
    outputs = _value.bind(*inputs, call=call)
    changes = [_zero(x) for x in outputs]
    if any(wanted):
        arguments = *inputs, *outputs, *chosen(tangents, wanted)
        changes[:1] = _linear.bind(*arguments, call=Derivative(call, wanted))
    return outputs, changes


def _linear_jvp(arguments: Any, tangents: Any, *, call: Derivative) -> Any:
    (inputs, outputs, changes), (own, _, others) = call.split(arguments), call.split(tangents)
    results, parts = _linear.bind(*arguments, call=call), []
    if any(_moving(others)):
        parts.append(_linear.bind(*inputs, *outputs, *map(ad.instantiate_zeros, others), call=call))
    if any(moving := _moving(own)):
        formula = call.formula(jax)
        second = holding(lambda *given: formula(list(given), changes), inputs, moving)
        parts.append(jax.jvp(second, chosen(inputs, moving), chosen(own, moving))[1])
    totals = [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]
    return results, totals or [_zero(x) for x in results]


def _linear_transpose(cotangents: Any, *arguments: Any, call: Derivative) -> list[Any]:
    inputs, outputs, changes = call.split(arguments)
    found = _linear.bind(*inputs, *outputs, *map(ad.instantiate_zeros, cotangents), call=call.T)
    asked = [d if ad.is_undefined_primal(x) else None for x, d in zip(changes, found, strict=True)]
    return [None] * (len(inputs) + len(outputs)) + asked


def _value_batched(inputs: Any, axes: Any, *, call: Layer) -> Any:
    pairs = zip(inputs, axes, strict=True)
    moved = [x if axis is None else jax.numpy.moveaxis(x, axis, 0) for x, axis in pairs]
    layer = call.mapped(tuple([axis is not None for axis in axes]))
    return _bind(_value, moved, layer), [0] * layer.outputs


def _linear_batched(arguments: Any, axes: Any, *, call: Derivative) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    call, moved, axis = call.batched(arguments, axes, size)
    results = _bind(_linear, moved, call)
    return results, [axis] * len(results)


ad.primitive_jvps.update({_value: _value_jvp, _linear: _linear_jvp})
ad.primitive_transposes[_linear] = _linear_transpose
batching.primitive_batchers[_value] = _value_batched
batching.primitive_batchers[_linear] = _linear_batched
