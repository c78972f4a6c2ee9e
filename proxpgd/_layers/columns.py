"""The derivative of a solve whose columns are independent, as that of a batch."""

from collections.abc import Callable, Sequence

import numpy as np

from proxpgd._arrays import Array
from proxpgd._layers.solve import Solve
from proxpgd._layers.templates import name_of
from proxpgd._parameters import Parameter
from proxpgd.operators.derivatives.linearized import Map
from proxpgd.operators.layers.layer import Flags
from proxpgd.solvers.prepared.column_rows import ColumnRows, by_columns
from proxpgd.solvers.prepared.columns import template_of
from proxpgd.solvers.prepared.derivatives import Derivatives
from proxpgd.solvers.prepared.expressions import stacked
from proxpgd.solvers.prepared.rows import NotFlat


def linearize(
    layer: Solve,
    inputs: Sequence[Array],
    outputs: Sequence[Array],
    wanted: Flags,
    general: Callable[[], Map],
) -> Map:
    """Do as the layer does, or raise NotFlat. ``general()`` serves if a column is not settled."""
    shape, pairs = outputs[0].shape, enumerate(zip(inputs, wanted, strict=True))
    given = [Parameter(name_of(i), x) if asked else x for i, (x, asked) in pairs]
    shapes = {p.name: p.shape for p in given if isinstance(p, Parameter)}
    if shape[1] < 2:
        raise NotFlat
    rows = ColumnRows(*layer.with_parameters(given)[:2], shape, condenses=True, followed=True)
    sources = {name: stacked(source, {}, shapes) for name, source in rows.sources.items()}
    known = {name: by_columns(source.value[0]) for name, source in sources.items()}
    moving = {name: source for name, source in sources.items() if source.moves}
    x = np.array(outputs[1], order="C").view(float)[: outputs[0].size].reshape(shape)
    derivatives = Derivatives(template_of(rows), known, shapes.keys() | moving, x.T)

    def push(changes: list[Array]) -> Array:
        own = {name: d[None] for name, d in zip(shapes, changes, strict=True)}
        own |= {name: by_columns(source.push(own)[0]) for name, source in moving.items()}
        dx, settled = derivatives.push(own)
        return dx.T if settled.all() else general().push(changes)

    def pull(u: Array) -> list[Array]:
        found, settled = derivatives.pull(u.T)
        if not settled.all():
            return list(general().pull(u))
        for name, source in moving.items():
            if name in found:
                source.pull(found[name].T.reshape(source.value.shape), found)
        return [found[name][0] if name in found else np.zeros(own) for name, own in shapes.items()]

    return Map(push, pull)
