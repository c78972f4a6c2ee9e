"""Forward-mode differentiation of the entrywise formulas of `proxpgd._formula`, on NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from proxpgd._arrays import Array

# The derivative of each function in each argument, from the result z and the arguments.
_RULES: dict[Any, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda d, z, a, b: d, lambda d, z, a, b: d),
    np.subtract: (lambda d, z, a, b: d, lambda d, z, a, b: -d),
    np.multiply: (lambda d, z, a, b: d * b, lambda d, z, a, b: a * d),
    np.divide: (lambda d, z, a, b: d / b, lambda d, z, a, b: -z * (d / b)),
    np.negative: (lambda d, z, a: -d,),
    np.absolute: (lambda d, z, a: np.where(a < 0, -d, d),),
    np.sqrt: (lambda d, z, a: d / (2 * z),),
    np.exp: (lambda d, z, a: d * z,),
    np.log: (lambda d, z, a: d / a,),
    np.log1p: (lambda d, z, a: d / (1 + a),),
}
_COMPARISONS = np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal
# A formula makes many temporary arrays, which stay in the cache if they are no longer than this.
_BLOCK = 1 << 13


class _Dual(NDArrayOperatorsMixin):
    """Numbers, and their derivatives in one variable."""

    def __init__(self, value: Any, slope: Any) -> None:
        self.value, self.slope = value, slope

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any) -> Any:
        values = [x.value if type(x) is _Dual else x for x in arguments]
        result = function(*values)
        if function in _COMPARISONS:
            return result
        pairs = zip(_RULES[function], arguments, strict=True)
        first, *rest = [rule(x.slope, result, *values) for rule, x in pairs if type(x) is _Dual]
        return _Dual(result, sum(rest, first))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        condition, a, b = arguments
        a, b = (x if type(x) is _Dual else _Dual(x, 0.0) for x in (a, b))
        return _Dual(np.where(condition, a.value, b.value), np.where(condition, a.slope, b.slope))


def derivative(formula: Callable[..., Any], arguments: list[Any], position: int) -> Array:
    """Return the derivative of each entry of a formula in one of its arguments, which broadcast."""
    arrays = [np.asarray(x) for x in arguments]
    slopes = np.zeros(np.broadcast(*arrays).shape)
    # What has as many entries as the result already has them in its order.
    full = [x if x.size in (1, slopes.size) else np.broadcast_to(x, slopes.shape) for x in arrays]
    columns = [x.ravel() for x in full]
    for start in range(0, slopes.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        values = [np.asarray(x[block] if x.size > 1 else x[0], float) for x in columns]
        result = formula(*values[:position], _Dual(values[position], 1.0), *values[position + 1 :])
        if type(result) is _Dual:
            slopes.reshape(-1)[block] = result.slope
    return slopes
