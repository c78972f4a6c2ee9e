"""A `Layer` and its `Derivative` as two primitives of JAX.

`jax.custom_jvp` over a callback cannot be transposed, and `jax.custom_vjp` has no forward mode. A
primitive has both, and outside `jax.jit` it runs without compiling anything.
"""

from collections.abc import Sequence
from typing import Any, cast

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from proxpgd._arrays import Array, Tensor
from proxpgd.operators.layers.layer import Derivative, Formula, Layer, Spec, chosen, holding

try:  # This hands over XLA's own buffers, where `jax.pure_callback` makes an array of each.
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:
    buffer_callback = None


def apply(layer: Layer, inputs: Sequence[Tensor]) -> Tensor:
    """Return the result of a layer."""
    return _value.bind(*inputs, call=layer)[0]


def prefers_formula(v: Tensor) -> bool:
    """Return whether arrays may be on an accelerator, or spread over several devices."""
    return bool(jax.default_backend() != "cpu" or jax.device_count() > 1)


def _specs(arguments: Sequence[Any], call: Any) -> list[Spec]:
    found: list[Spec] = call.specs([Spec(x.shape, x.dtype) for x in arguments])
    return found


def _now(*arguments: Tensor, call: Any) -> list[Tensor]:
    return [jax.device_put(x) for x in call.evaluate([np.asarray(x) for x in arguments])]


def _abstractly(*arguments: Any, call: Any) -> list[Any]:
    return [jax.core.ShapedArray(*spec) for spec in _specs(arguments, call)]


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
    if buffer_callback is None or jax.default_backend() != "cpu":
        return jax.pure_callback(evaluate, shapes, *arguments)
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
    return _value.bind(*moved, call=layer), [0] * layer.outputs


def _linear_batched(arguments: Any, axes: Any, *, call: Derivative) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    call, moved, axis = call.batched(arguments, axes, size)
    results = _linear.bind(*moved, call=call)
    return results, [axis] * len(results)


ad.primitive_jvps.update({_value: _value_jvp, _linear: _linear_jvp})
ad.primitive_transposes[_linear] = _linear_transpose
batching.primitive_batchers[_value] = _value_batched
batching.primitive_batchers[_linear] = _linear_batched
