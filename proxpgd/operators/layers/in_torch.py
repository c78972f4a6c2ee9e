"""A `Layer` and its `Derivative` as two autograd functions of PyTorch.

They run NumPy code on the memory of the tensors. While a graph is traced they record a custom
operator instead, which runs the same code later.
"""

import inspect
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any, cast

import numpy as np
import torch

from proxpgd._arrays import Tensor
from proxpgd.operators.layers.graph_names import name_of, named
from proxpgd.operators.layers.layer import (
    NO_SECOND_DERIVATIVE,
    Derivative,
    Flags,
    Formula,
    Layer,
    Spec,
    chosen,
    forward_mode,
    holding,
    scattered,
)
from proxpgd.operators.repetition import is_exported_graph


def apply(layer: Layer, inputs: Sequence[Tensor]) -> Tensor:
    """Return the result of a layer."""
    if _nests_forward_mode():
        raise NotImplementedError(NO_SECOND_DERIVATIVE)
    if not all(x.is_cpu for x in inputs):
        inputs = [beside(x, inputs) for x in inputs]
    if torch.compiler.is_exporting():  # The program keeps no autograd function, only its calls.
        return _operator(name_of(layer, portable=True), list(inputs))[0]
    return _Value.apply(layer, *inputs)[0]


def prefers_formula(v: Tensor) -> bool:
    """Return whether a tensor is off the CPU, or is used in a way that only tensor code allows."""
    return bool(v.device.type != "cpu" or is_exported_graph() or _nests_forward_mode())


def run_formula(formula: Formula, v: Tensor, step: Any) -> Tensor:
    """Return ``formula(v, step)``."""
    return formula(v, step)


def beside(x: Tensor, others: Sequence[Tensor]) -> Tensor:
    """Return a tensor on the device of the first of some others that is off the CPU, if any is."""
    return next((x.to(one.device) for one in others if not one.is_cpu), x)


def _nests_forward_mode() -> bool:
    """PyTorch would take the forward derivative of a function's ``jvp`` as 0, without an error."""
    levels = torch._C._functorch.get_interpreter_stack() or ()
    return sum(level.key() == torch._C._functorch.TransformType.Jvp for level in levels) > 1


def _device(arguments: Sequence[Tensor]) -> Any:
    return arguments[0].device if arguments else "cpu"


def _evaluate(call: Any, arguments: Sequence[Tensor]) -> list[Tensor]:
    results = call.evaluate([x.numpy(force=True) for x in arguments])
    device = _device(arguments)
    return [torch.from_numpy(np.require(x, requirements="C")).to(device) for x in results]


def _empty(call: Any, arguments: Sequence[Tensor]) -> list[Tensor]:
    specs = [Spec(tuple(x.shape), np.dtype(str(x.dtype).removeprefix("torch."))) for x in arguments]
    return [
        torch.empty(shape, dtype=getattr(torch, np.dtype(kind).name), device=_device(arguments))
        for shape, kind in call.specs(specs)
    ]


@torch.library.custom_op("proxpgd::call", mutates_args=())  # type: ignore[untyped-decorator]
def _operator(name: str, arguments: list[torch.Tensor]) -> list[torch.Tensor]:
    return _evaluate(named(name), arguments)


def _keep_for_operator(ctx: Any, inputs: Any, output: list[Tensor]) -> None:
    ctx.name, arguments = inputs
    ctx.save_for_backward(*arguments, *output)


def _operator_backward(context: Any, cotangents: list[Tensor]) -> Any:
    if not isinstance(layer := named(context.name), Layer):
        raise NotImplementedError(NO_SECOND_DERIVATIVE)
    wanted = tuple([x.requires_grad for x in context.saved_tensors[: -layer.outputs]])
    return None, _gradients(layer, wanted, context.saved_tensors, cotangents[0])


def _operator_batched(info: Any, axes: Any, name: str, arguments: list[Tensor]) -> Any:
    moved, flags = _batch_first(arguments, axes[1])
    results = _operator(_mapped_name(name, flags), moved)
    return results, [0] * len(results)


@cache
def _mapped_name(name: str, batched: Flags) -> str:
    return name_of(named(name).mapped(batched), portable=True)


def _batch_first(inputs: Sequence[Tensor], axes: Any) -> tuple[list[Tensor], Flags]:
    """Return the inputs with the axis of a batch first, and which of them have one."""
    moved = [x if i is None else x.movedim(i, 0) for x, i in zip(inputs, axes, strict=True)]
    return moved, tuple([i is not None for i in axes])


_operator.register_vmap(_operator_batched)
_operator.register_fake(lambda name, arguments: _empty(named(name), arguments))
_operator.register_autograd(_operator_backward, setup_context=_keep_for_operator)


def _call(call: Any, arguments: Sequence[Tensor]) -> tuple[Tensor, ...]:
    if any(x.is_meta for x in arguments):
        return tuple(_empty(call, arguments))
    if any(map(torch._subclasses.fake_tensor.is_fake, arguments)) or _is_traced():
        name = name_of(call, portable=torch.compiler.is_exporting())
        return tuple(_operator(name, list(arguments)))
    # The compiler may be watching, and would turn the NumPy code into its own.
    watched = "torch._dynamo" in sys.modules
    return tuple((_unwatched() if watched else _evaluate)(call, arguments))


def _is_traced() -> bool:
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


@cache
def _unwatched() -> Any:
    return torch.compiler.disable(_evaluate)


def _linear(call: Derivative, arguments: Sequence[Tensor]) -> Sequence[Tensor]:
    """Apply a derivative, which can then be differentiated as far as that is known."""
    inputs, outputs, changes = call.split(arguments)
    if any(map(torch._C._functorch.is_legacy_batchedtensor, changes)):
        if call.layer.formula(torch.func) is None:
            raise NotImplementedError(
                "this layer cannot take the batches of vectorize=True or is_grads_batched=True; "
                "use torch.func.jacrev or torch.func.vmap"
            )
        return _by_plain_autograd(call, inputs, changes)
    if torch.is_grad_enabled() and call.layer.formula(torch.func) is None:
        inputs = [_FirstOrder.apply(x) if x.requires_grad else x for x in inputs]
    results: Sequence[Tensor] = _Linear.apply(call, *inputs, *map(torch.detach, outputs), *changes)
    return results


def _gradients(layer: Layer, wanted: Flags, saved: Sequence[Tensor], u: Tensor) -> list[Any]:
    """Return the gradient in each wanted input, and None for the others."""
    layer.require_derivatives(wanted)
    found = _linear(Derivative(layer, wanted, True), (*saved, u))
    return scattered(found, wanted, [None] * len(wanted))


def _by_plain_autograd(
    call: Derivative, inputs: list[Tensor], changes: list[Tensor]
) -> Sequence[Tensor]:
    """Differentiate the formula, for the batches of `torch.autograd`, which hide their entries."""
    formula, again = cast(Formula, call.layer.formula(torch.func)), torch.is_grad_enabled()
    with torch.enable_grad():
        own = chosen(inputs, call.wanted)
        at = [x.clone() if x.requires_grad else x.detach().requires_grad_() for x in own]
        value = holding(formula, inputs, call.wanted)(*at)
        if not call.reverse:
            u = torch.zeros_like(value, requires_grad=True)
            value, at = torch.autograd.grad(value, at, u, create_graph=True), [u]
        return list(torch.autograd.grad(value, at, changes, create_graph=again))


def _keep(context: Any, call: Any, tensors: Sequence[Tensor]) -> None:
    context.call = call
    context.save_for_backward(*tensors)
    context.save_for_forward(*tensors)
    context.set_materialize_grads(False)


def _or_zeros(tensors: Sequence[Tensor | None], models: Sequence[Any]) -> list[Tensor]:
    pairs = zip(tensors, models, strict=True)
    return [torch.zeros_like(model) if x is None else x for x, model in pairs]


class _Value(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(layer: Layer, *inputs: Tensor) -> tuple[Tensor, ...]:
        return _call(layer, inputs)

    @staticmethod
    def setup_context(context: Any, arguments: Any, outputs: Any) -> None:
        layer, *inputs = arguments
        result, context.watch = outputs[0], None
        plain = type(result) is torch.Tensor and not torch._C._are_functorch_transforms_active()
        if plain and any(context.needs_input_grad) and not result.is_inference():
            # The caller may change the result in place, as an activation does, and a copy would
            # cost as much as a prox. So its memory is saved apart from its count of changes.
            result, context.watch = result.data, result.detach()
            context.watch.data, context.version = result.new_empty(0), outputs[0]._version
        _keep(context, layer, (*inputs, result, *outputs[1:]))
        context.mark_non_differentiable(*outputs[1:])

    @staticmethod
    def backward(context: Any, u: Tensor | None, *_: Any) -> Any:
        wanted = tuple(context.needs_input_grad[1:])
        if u is None:
            return None, *[None] * len(wanted)
        saved = context.saved_tensors
        if context.watch is not None and context.watch._version != context.version:
            saved = *saved[: len(wanted)], *_call(context.call, saved[: len(wanted)])
        return None, *_gradients(context.call, wanted, saved, u)

    @staticmethod
    def jvp(context: Any, _: None, *tangents: Tensor | None) -> Any:
        context.call.require_derivatives(wanted := tuple([d is not None for d in tangents]))
        arguments = *context.saved_tensors, *chosen(tangents, wanted)
        (dx,) = _linear(Derivative(context.call, wanted), arguments)
        return dx, *[None] * (context.call.outputs - 1)

    @staticmethod
    def vmap(info: Any, axes: Any, layer: Layer, *inputs: Tensor) -> Any:
        moved, flags = _batch_first(inputs, axes[1:])
        return _Value.apply(layer.mapped(flags), *moved), (0,) * layer.outputs


class _Linear(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(call: Derivative, *arguments: Tensor) -> tuple[Tensor, ...]:
        return _call(call, arguments)

    @staticmethod
    def setup_context(context: Any, arguments: Any, outputs: Any) -> None:
        _keep(context, arguments[0], arguments[1:])
        context.set_materialize_grads(True)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> Any:
        call: Derivative = context.call
        inputs, outputs, changes = call.split(context.saved_tensors)
        moving = call.split(context.needs_input_grad[1:])[0]
        own: list[Any] = [None] * len(inputs)
        if any(moving) and call.layer.formula(torch.func) is not None:
            formula = call.formula(torch.func)
            second = holding(lambda *given: formula(list(given), changes), inputs, moving)
            found = torch.func.vjp(second, *chosen(inputs, moving))[1](list(cotangents))
            own = scattered(found, moving, own)
        back = _linear(call.T, (*inputs, *outputs, *cotangents))
        return None, *own, *[None] * len(outputs), *back

    @staticmethod
    def jvp(context: Any, _: Any, *tangents: Tensor | None) -> Any:
        call: Derivative = context.call
        inputs, outputs, changes = call.split(context.saved_tensors)
        own, _, others = call.split(tangents)
        results = _linear(call, (*inputs, *outputs, *_or_zeros(others, changes)))
        if any(moving := [d is not None for d in own]):
            formula = call.formula(torch.func)
            second = holding(lambda *given: formula(list(given), changes), inputs, moving)
            more = forward_mode(torch.func, second, chosen(inputs, moving), chosen(own, moving))
            results = [a + b for a, b in zip(results, more, strict=True)]
        return tuple(results)

    @staticmethod
    def vmap(info: Any, axes: Any, call: Derivative, *arguments: Tensor) -> Any:
        call, moved, axis = call.batched(arguments, axes[1:], info.batch_size)
        results = _Linear.apply(call, *moved)
        return results, (axis,) * len(results)


# PyTorch asks for the signature at each call, and finding it takes a tenth of a small prox.
for _forward in _Value.forward, _Linear.forward:
    vars(_forward)["__signature__"] = inspect.signature(_forward)


class _FirstOrder(torch.autograd.Function):  # type: ignore[misc]
    """The identity. Its backward pass runs only if a second derivative is really asked for."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def setup_context(context: Any, arguments: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, u: Tensor) -> Tensor:
        raise NotImplementedError(NO_SECOND_DERIVATIVE)

    @staticmethod
    def jvp(context: Any, d: Tensor) -> Tensor:
        return d.view_as(d)
