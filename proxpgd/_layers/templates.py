"""The flat forms of the problems of layers, which are kept from one call to the next."""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from proxpgd._arrays import Array
from proxpgd._layers.solve import Solve
from proxpgd._parameters import Parameter
from proxpgd.kernels.solve.program import run
from proxpgd.solvers.options import Options
from proxpgd.solvers.prepared.back_end import flat
from proxpgd.solvers.prepared.batches import Template

# So many templates are kept, for problems whose other data take at most so many bytes.
_MOST_KEPT, _MOST_BYTES = 16, 4e6
_kept: dict[Any, Template | None] = {}


class _Pieces(list[bytes]):
    """A file that refuses to grow large."""

    size = 0

    def write(self, data: Any) -> None:
        self.size += memoryview(data).nbytes
        if self.size > _MOST_BYTES:
            raise OverflowError
        self.append(memoryview(data).tobytes())


def name_of(position: int) -> str:
    """Return the name of the parameter that stands for an input."""
    return f"input {position}"


def fingerprint(layer: Solve) -> bytes | None:
    """Return all that a problem holds beside its inputs, or None if that cannot be had cheaply.

    Eager code builds its problem anew for each call, maybe from arrays that it has changed.
    """
    with suppress(Exception):  # A caller's own class may fail in any way, and has no flat form.
        pickle.dump((layer.losses, layer.terms), pieces := _Pieces(), 5)
        return b"".join(pieces)
    return None


def template_for(layer: Solve, key: bytes | None, inputs: Sequence[Array], x0: Any) -> Any:
    """Return the `Template` of a layer, or None. ``inputs`` are those of one problem, but x0."""
    if key is None or run.run.machine_code() is None:
        return None
    whole = key, *[x.shape for x in inputs], getattr(x0, "shape", None)
    with suppress(KeyError):
        found = _kept[whole] = _kept.pop(whole)
        return found
    try:
        f, terms, _ = layer.with_parameters(
            [Parameter(name_of(i), x) for i, x in enumerate(inputs)]
        )
    except (ValueError, TypeError):  # These values are at fault, as `Solve` will say.
        return None
    back_end = flat(f, terms, x0, Options(), again=False, kept=True)
    found = _kept[whole] = None if back_end is None else back_end.template()
    for old in list(_kept)[:-_MOST_KEPT]:
        _kept.pop(old, None)
    return found
