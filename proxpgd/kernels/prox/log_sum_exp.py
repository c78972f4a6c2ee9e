"""The prox of log-sum-exp on rows.

It lowers the entries by amounts z that add up to the step t. Each is ``ω(vᵢ − max v + level)``, for
Wright's ω function and one level.
"""

from math import inf, log

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.prox.omega import omega
from proxpgd.kernels.prox.sums import accumulate, largest_stored
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.loops import rowwise

_MOST_STEPS = 200
# Newton's iteration squares an error, so a step this small is the last.
_LAST_STEP = 1e-8
# Under this step, the amounts would underflow.
_LEAST_STEP = 1e-290


@rowwise(work_size=lambda d: d, cost=128)
def prox(v: Array, out: Array, work: Array, t: float) -> bool:
    """Write the prox of ``t·log Σ exp(xᵢ)``."""
    n, top, finite = v.size, -inf, t < inf
    source, z = simd.address(v, 0), simd.address(work, 0)
    for i in range(n):
        out[i], top = v[i], max(top, v[i] * 1.0)
        finite &= abs(v[i]) < inf
    if not finite or t < _LEAST_STEP:
        return finite
    # The largest amount lies between t/n and t.
    lo, hi = t / n + log(t / n), t + log(t)
    level, newton = hi, 0.0
    for _ in range(_MOST_STEPS):
        for i in range(n):
            z[i] = omega((source[i] - top) + level)
        total = error = slope = 0.0
        for i in range(n):
            total, error = accumulate(total, error, z[i])
            slope += z[i] / (1 + z[i])
        total += error
        newton = (t - total) / slope
        if not abs(newton) > max(_LAST_STEP, 4 * EPS * abs(level)):
            break
        lo, hi = (level, hi) if total < t else (lo, level)
        # This step is exact for equal entries, and where ω is an exponential or a straight line.
        ratio = t / total
        level += newton + (log(ratio) - (ratio - 1))
        if not lo - _LAST_STEP <= level <= hi + _LAST_STEP:
            level = lo / 2 + hi / 2
    for i in range(n):
        out[i] = v[i] - (z[i] + newton * (z[i] / (1 + z[i])))
        finite &= abs(out[i]) < largest_stored(out.itemsize)
    return finite
