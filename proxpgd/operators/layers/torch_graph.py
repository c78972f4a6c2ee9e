"""A prox inside a graph of `torch.compile`.

Its front end cannot follow the NumPy code that prepares an operator's constants. It is told to
record the call instead, which the back end then traces as one custom operator, or as the
operator's tensor formula.
"""

from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch.fx.experimental.symbolic_shapes import guard_scalar

from proxpgd._arrays import Tensor
from proxpgd.operators import repetition
from proxpgd.operators.immutable import Immutable
from proxpgd.operators.layers import routes
from proxpgd.operators.layers.graph_names import name_of, named

# The front end's own graph, which never leaves the process, names an operator by its id.
_operators: WeakValueDictionary[int, Any] = WeakValueDictionary()
# Operators that compiled code builds exist nowhere else, and must last as long as its graphs.
_assembled: list[Any] = []


def prox(g: Any, v: Tensor, step: Any, axis: Any, parameters: Sequence[Tensor]) -> Tensor:
    """Return ``g.prox(v, step, axis)``, in code that is being compiled."""
    if isinstance(step, float):  # As a tensor, it can change without a new graph.
        step = torch.ones((), dtype=torch.float64) * step
    return _prox(_key(g), v, None if step is None else torch.as_tensor(step), axis, *parameters)


@torch.compiler.disable(  # type: ignore[untyped-decorator]
    reason="build this operator outside the compiled function, and use it inside"
)
def between_graphs(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Run a constructor or a solve between two graphs."""
    return function(*args, **options)


def _key(g: Any) -> int:
    if _exists(g):
        # Reading the id makes the compiler check that a later call has the same operator.
        return int(_enrol(g, id(g)))
    plain = {name: x for name, x in g.__dict__.items() if not isinstance(x, Immutable)}
    plain = {name: guard_scalar(x) if type(x) is float else x for name, x in plain.items()}
    parts = {name: _key(x) for name, x in g.__dict__.items() if isinstance(x, Immutable)}
    return int(_assemble(type(g), plain, parts))


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _exists(g: Any) -> bool:
    """Return False for an operator that the traced code builds: only the compiler has its state."""
    return bool(vars(g))


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _enrol(g: Any, key: int) -> int:
    _operators[key] = g
    return key


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _assemble(cls: type, plain: dict[str, Any], parts: dict[str, int]) -> int:
    g: Any = object.__new__(cls)
    vars(g).update(plain, **{name: _operators[key] for name, key in parts.items()})
    _assembled.append(g)
    return int(_enrol(g, id(g)))


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _prox(key: int, v: Tensor, step: Tensor, axis: Any, *parameters: Tensor) -> Tensor:
    with repetition.skipped_loops() as skipped:
        x = routes.prox(_operators[key], v, step, axis, None, parameters)
    if not skipped:
        return x
    # A traced graph has no loop that depends on the data. Such loops only remove rounding, so the
    # trace gives the derivatives, and a call that is not traced gives the value.
    axes = None if axis is None else [*axis] if isinstance(axis, tuple) else [axis]
    name = name_of(_operators[key], portable=False)
    return _untraced_prox(name, v.detach(), step.detach(), axes) + (x - x.detach())


@torch.library.custom_op("proxpgd::prox", mutates_args=())  # type: ignore[untyped-decorator]
def _untraced_prox(
    name: str, v: torch.Tensor, step: torch.Tensor, axes: list[int] | None
) -> torch.Tensor:
    axis = None if axes is None else axes[0] if len(axes) == 1 else tuple(axes)
    return named(name)._run_tensor(v, step, axis).contiguous()


@_untraced_prox.register_fake  # type: ignore[untyped-decorator]
def _(name: str, v: Tensor, step: Tensor, axes: list[int] | None) -> Tensor:
    return v.new_empty(v.shape, dtype=v.dtype if v.is_floating_point() else torch.float64)
