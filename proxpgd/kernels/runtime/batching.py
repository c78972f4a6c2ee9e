"""Hand short rows to a `rowwise` function many at a time, which spreads the cost of a call."""

from typing import Any

from proxpgd._arrays import Array
from proxpgd.kernels.runtime.loops import Loop

_ENTRIES = 1024


def batched(loop: Loop) -> Loop:
    """Adapt a loop over ``function(rows, results, work, d, *parameters)``, for rows of length d."""

    def run(v: Array, out: Array, d: int, *parameters: Any) -> bool:
        batch = min(max(_ENTRIES // d, 1) * d, v.size)
        if not (rest := v.size % batch):
            return loop(v, out, batch, d, *parameters)
        finite = loop(v[:-rest], out[:-rest], batch, d, *parameters)
        return finite and loop(v[-rest:], out[-rest:], rest, d, *parameters)

    return run
