"""The probabilities that a logistic model gives to the wrong labels."""

from proxpgd._arrays import Array
from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import kernel
from proxpgd.kernels.runtime.simd import LANES


@kernel
def wrong_labels(
    odds: Array, labels: Array, weights: Array, factor: float, slopes: Array
) -> tuple[float, float, float, float]:
    """Return their weighted sums for the labels +1 and −1, and those of their variances.

    ``odds`` are of the right label, before those of +1 grow by the factor. Write the loss's slopes.
    """
    own, y, w = simd.address(odds, 0), simd.address(labels, 0), simd.address(weights, 0)
    out, n = simd.address(slopes, 0), odds.size
    plus = minus = plus_variance = minus_variance = simd.splat(0.0)
    for i in range(0, n, LANES):
        positive = simd.load(y, i, n, 1.0) > 0.0
        wrong = 1.0 / (1.0 + simd.load(own, i, n, 1.0) * simd.where(positive, factor, 1 / factor))
        weighted = simd.load(w, i, n, 0.0) * wrong
        a, b = simd.where(positive, weighted, 0.0), simd.where(positive, 0.0, weighted)
        simd.store(out, i, n, b - a)
        plus, plus_variance = plus + a, plus_variance + a * (1.0 - wrong)
        minus, minus_variance = minus + b, minus_variance + b * (1.0 - wrong)
    return (
        simd.total(plus),
        simd.total(minus),
        simd.total(plus_variance),
        simd.total(minus_variance),
    )
