"""A solve as a layer that takes all the flat problems of a batch in one kernel, in both passes.

What the kernel does not settle goes to `Solve`, one problem at a time. So that alone raises errors.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np

from proxpgd._arrays import Array
from proxpgd._layers import columns
from proxpgd._layers.solve import _HALVES, Solve
from proxpgd._layers.templates import fingerprint, name_of, template_for
from proxpgd.kernels.solve.program.prepared import HEADER, PROVED, STATUS
from proxpgd.operators.derivatives.linearized import Map
from proxpgd.operators.layers.layer import Flags, Layer, Mapped, Spec, chosen
from proxpgd.solvers.options import Options
from proxpgd.solvers.prepared.derivatives import Derivatives
from proxpgd.solvers.prepared.rows import NotFlat
from proxpgd.solvers.result import Result

# A set has no derivative in these where they are 0, which `Solve` reports.
_POSITIVE = "radius", "total"


class Kept(Layer):
    """One problem, as a batch of one. It has the inputs and the outputs of its `Solve`."""

    outputs = 2

    def __init__(self, general: Solve) -> None:
        self.general = general

    def __reduce__(self) -> Any:
        return Kept, (self.general,)

    @cached_property
    def key(self) -> bytes | None:
        """What tells this problem from any other."""
        return fingerprint(self.general)

    @cached_property
    def names(self) -> list[Any]:
        """The name of the argument that each input is. x0 may follow them."""
        return [path[-1] for _, path in self.general.paths()]

    def specs(self, inputs: Sequence[Spec]) -> list[Spec]:
        return self.general.specs(inputs)

    def require_derivatives(self, wanted: Flags) -> None:
        self.general.require_derivatives(wanted)

    def mapped(self, batched: Flags) -> Layer:
        return _Batch(self, batched)

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]:
        found = _Batch(self, (False,) * len(inputs)).by_kernel(inputs)
        return self.general.evaluate(inputs) if found is None else [x[0] for x in found]

    def linearize(self, inputs: Sequence[Array], outputs: Sequence[Array], wanted: Flags) -> Map:
        batch = _Batch(self, (False,) * len(inputs))
        if (whole := batch.derivative(inputs, [x[None] for x in outputs], wanted)) is not None:
            return Map(lambda changes: whole.push(changes)[0], lambda u: whole.pull(u[None]))
        general = cache(lambda: self.general.linearize(inputs, outputs, wanted))
        if outputs[0].ndim == 2 and not self.at_zero(inputs, wanted, (False,) * len(inputs)).any():
            with suppress(NotFlat, ValueError, TypeError):
                return columns.linearize(self.general, inputs, outputs, wanted, general)
        return general()

    def at_zero(self, inputs: Sequence[Array], wanted: Flags, batched: Flags) -> Array:
        """Return for each problem whether a derivative is asked at the end of a range."""
        found = np.zeros(1, bool)
        for name, x, asked, own in zip(self.names, inputs, wanted, batched, strict=False):
            if asked and name in _POSITIVE:
                found = found | (x.reshape(len(x) if own else 1, -1) == 0).any(axis=1)
        return found


class _Batch(Mapped):
    _layer: Kept

    def _count(self, inputs: Sequence[Any]) -> Any:
        return super()._count(inputs) if any(self._batched) else 1

    def _stacks(self, inputs: Sequence[Array]) -> tuple[Any, dict[str, Array], Any]:
        """Return the template, the values of its parameters and the starts, or raise NotFlat."""
        kept, pairs = self._layer, zip(inputs, self._batched, strict=True)
        stacks = [x if own else x[None] for x, own in pairs]
        if len(stacks) == len(kept.names) and (x0 := kept.general.options.get("x0")) is not None:
            if type(x0 := x0.x if isinstance(x0, Result) else x0) is not np.ndarray:
                raise NotFlat
            stacks.append(x0[None])
        if any(x.dtype.kind not in "fiub" or not len(x) for x in stacks):
            raise NotFlat
        starts = np.asarray(stacks.pop(), float) if len(stacks) > len(kept.names) else None
        first, x0 = [x[0] for x in stacks], None if starts is None else np.zeros(starts.shape[1:])
        if (template := template_for(kept.general, kept.key, first, x0)) is None:
            raise NotFlat
        return template, {name_of(i): np.asarray(x, float) for i, x in enumerate(stacks)}, starts

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]:
        return self.by_kernel(inputs) or super().evaluate(inputs)

    def by_kernel(self, inputs: Sequence[Array]) -> list[Array] | None:
        """Return the outputs, if the problem is flat and nobody watches its steps."""
        general, count = self._layer.general, self._count(inputs)
        options = Options.named({name: x for name, x in general.options.items() if name != "x0"})
        if options.are_watching or options.time_limit is not None or not options.are_passive:
            return None
        try:
            template, known, starts = self._stacks(inputs)
        except NotFlat:
            return None
        if starts is not None and not np.isfinite(starts).all():
            return None
        with np.errstate(all="ignore"):
            starts = None if starts is None else np.broadcast_to(starts, (count, starts.shape[1]))
            reports = template.solve(known, count, options, starts)
            x = reports[:, HEADER : HEADER + template.rows.size]
            state = np.concatenate([x, *template.multipliers(reports, known)], axis=1)
        for i in np.flatnonzero(reports[:, STATUS] != PROVED).tolist():
            state[i] = general.evaluate(self._member(inputs, i))[1].view(float)
        return [state[:, : x.shape[1]].astype(general.dtype), state.view(_HALVES)]

    def linearize(self, inputs: Sequence[Array], outputs: Sequence[Array], wanted: Flags) -> Map:
        found = self.derivative(inputs, outputs, wanted)
        return super().linearize(inputs, outputs, wanted) if found is None else found

    def derivative(
        self, inputs: Sequence[Array], outputs: Sequence[Array], wanted: Flags
    ) -> Map | None:
        """Return what `linearize` does, if the problem is flat."""
        kept, batched = self._layer, self._batched
        names, own = (
            [name_of(i) for i, asked in enumerate(wanted) if asked],
            chosen(batched, wanted),
        )
        try:
            template, known, _ = self._stacks(inputs)
            x = np.array(outputs[1], order="C").view(float)[:, : template.rows.size]
            derivatives = Derivatives(template, known, names, x)
        except NotFlat:
            return None
        if kept.at_zero(inputs, wanted, batched).any():
            return None

        @cache
        def general(i: int) -> Map:
            solution = [x[i, ...] for x in outputs]
            return kept.general.linearize(self._member(inputs, i), solution, wanted)

        def push(changes: list[Array]) -> Array:
            stacks = [d if is_own else d[None] for d, is_own in zip(changes, own, strict=True)]
            dx, settled = derivatives.push(dict(zip(names, stacks, strict=True)))
            for i in np.flatnonzero(~settled):
                dx[i] = general(i).push([d[i % len(d), ...] for d in stacks])
            return dx

        def pull(u: Array) -> list[Array]:
            found, settled = derivatives.pull(u)
            stacks = [np.zeros(known[name].shape) + found.get(name, 0.0) for name in names]
            for i in np.flatnonzero(~settled):
                for stack, part in zip(stacks, general(i).pull(u[i]), strict=True):
                    stack[i % len(stack)] += np.reshape(part, stack.shape[1:])
            return [x if is_own else x[0, ...] for x, is_own in zip(stacks, own, strict=True)]

        return Map(push, pull)
