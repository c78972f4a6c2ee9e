"""Project rows onto the ℓp ball, for ``1 < p < ∞``.

With ``η = |v| / peak``, ``ξ = |x| / radius`` and ``ρ = radius / peak``, each entry solves
``ρ·ξ + ν·ξ^(p−1) = η``, and ν makes ``‖ξ‖ₚ = 1``. Logarithms keep any p and any ρ in range.
"""

from math import copysign, exp, expm1, inf, log

from proxpgd._arrays import EPS, Array
from proxpgd.kernels.prox.sums import accumulate
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.loops import rowwise
from proxpgd.kernels.runtime.simd import Pointer

_NEWTON_STEPS, _BISECTIONS = 24, 66
# An entry needs about log(p) steps at worst.
_MOST_ENTRY_STEPS = 100
# Newton's iteration squares an error, so a step this small is the last.
_LAST_STEP = 1e-8


@subroutine
def _log_norm(logs: Pointer, n: int, top: float, p: float) -> float:
    """Return the logarithm of the norm, less ``top``, which is the largest of the logarithms."""
    total = error = 0.0
    for i in range(n):
        total, error = accumulate(total, error, exp(p * (logs[i] - top)))
    return log(total + error) / p


@subroutine
def _entry(s: float, first: float, second: float, power: float) -> tuple[float, float]:
    """Solve ``exp(s − first) + exp(power·s − second) = 1``, and return ds/d(second) too.

    The logarithm of the left side is convex, so after one step Newton's iteration is monotone.
    """
    ceiling = min(first, second / power)
    for _ in range(_MOST_ENTRY_STEPS):
        s = min(s, ceiling)
        a, b = exp(s - first), exp(power * s - second)
        excess, slope = log(a + b), a + power * b
        if abs(excess) <= EPS * (2 + a * abs(s) + b * abs(second)):
            break
        step = excess * (a + b) / slope
        s = s - step if slope > 0 else ceiling
        if abs(step) * max(power, 1.0) < _LAST_STEP:
            break
    return s, b / slope


@rowwise(work_size=lambda d: 3 * d, cost=128)
def project(v: Array, out: Array, work: Array, p: float, radius: float) -> bool:
    """Project a finite row of doubles onto a ball of positive, finite radius."""
    n, peak = v.size, 0.0
    log_eta, log_xi, rates = simd.address(work, 0), simd.address(work, n), simd.address(work, 2 * n)
    for i in range(n):
        out[i], peak = v[i], max(peak, abs(v[i]))
    if peak == 0:
        return True
    for i in range(n):
        log_eta[i], log_xi[i] = log(abs(v[i]) / peak), inf
    ratio = radius / peak
    log_ratio = log(ratio) if ratio > 1e-300 else log(radius) - log(peak)
    excess = _log_norm(log_eta, n, 0.0, p) - log_ratio
    if excess <= 0:
        return True

    # ν is the dual norm of η − ρ·ξ. The first guess is exact if ξ is parallel to η.
    lo, hi = 0.0, exp(_log_norm(log_eta, n, 0.0, p / (p - 1)))
    nu, hi = -hi * expm1(-excess), hi * (1 + 64 * EPS)
    for count in range(_NEWTON_STEPS + _BISECTIONS):
        log_nu, top = log(nu), -inf
        for i in range(n):
            if log_eta[i] > -inf:
                log_xi[i], rates[i] = _entry(
                    log_xi[i], log_eta[i] - log_ratio, log_eta[i] - log_nu, p - 1
                )
            else:
                log_xi[i], rates[i] = -inf, 0.0
            top = max(top, log_xi[i])
        total = error = rate = 0.0
        for i in range(n):
            term = exp(p * (log_xi[i] - top))
            total, error = accumulate(total, error, term)
            rate += term * rates[i]
        rest = log(total + error) / p
        excess = top + rest
        lo, hi = (nu, hi) if excess > 0 else (lo, nu)
        # Newton's step for ‖ξ‖^(1−p), which is linear in ν both near the ball and far from it.
        change = expm1((p - 1) * excess) * total / ((p - 1) * rate)
        converged = abs(change) <= 4 * EPS * (1 + abs(log_nu)) and abs(excess) < _LAST_STEP
        if converged or abs(excess) <= 4 * EPS * (1 + rest) or hi - lo <= 2 * EPS * hi:
            break
        nu += nu * change
        if not (lo < nu < hi and count < _NEWTON_STEPS):
            nu = hi / 16 if lo == 0 and count < _NEWTON_STEPS else simd.bit_midpoint(lo, hi)
    for i in range(n):
        out[i] = copysign(min(radius * exp((log_xi[i] - top) - rest), abs(v[i])), v[i])
    return True
