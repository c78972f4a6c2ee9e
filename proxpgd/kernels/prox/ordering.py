"""Sort the magnitudes of a row in linear time, by radix.

Doubles without a sign are ordered as their bit patterns are. Each pass distributes a range into
buckets by the leading bits in which its entries differ, so no entry is moved more than 13 times.
NumPy's ``argsort`` is several times slower, most of all on short rows and on AMD's Zen 4.
"""

import numpy as np

from proxpgd.kernels.runtime import simd
from proxpgd.kernels.runtime.jit import subroutine
from proxpgd.kernels.runtime.simd import Pointer

# Buckets up to this size are left to one closing insertion sort.
_SMALL_BUCKET = 24
# More buckets than this would spread their writes beyond the cache.
_MOST_BUCKETS = 1 << 11


def sort_work_size(d: int) -> int:
    """Return the 64-bit words that `sort_magnitudes` needs."""
    return 4 * d + 2 * (d // _SMALL_BUCKET + 1) + _MOST_BUCKETS


@subroutine
def sort_magnitudes(v: Pointer, d: int, words: Pointer) -> None:
    """Leave the bits of the sorted magnitudes in the first d words, and their indices in the next.

    The two ranges of d words after those are free afterwards.
    """
    keys, indices, pending = words, simd.address(words, d), simd.address(words, 4 * d)
    ends = simd.address(pending, 2 * (d // _SMALL_BUCKET + 1))
    for i in range(d):
        keys[i], indices[i] = np.float64(abs(v[i])).view(np.int64), i
    pending[0], pending[1], top = 0, d, 2 if d > _SMALL_BUCKET else 0
    while top:
        top -= 2
        start, n = pending[top], pending[top + 1]
        begin = 0
        for bucket in range(_distribute(simd.address(words, start), n, d, ends)):
            if ends[bucket] - begin > _SMALL_BUCKET:
                pending[top], pending[top + 1] = start + begin, ends[bucket] - begin
                top += 2
            begin = ends[bucket]

    for i in range(1, d):
        key, place, j = keys[i], indices[i], i
        while j > 0 and keys[j - 1] > key:
            keys[j], indices[j] = keys[j - 1], indices[j - 1]
            j -= 1
        keys[j], indices[j] = key, place


@subroutine
def _distribute(keys: Pointer, n: int, d: int, ends: Pointer) -> int:
    """Group ``n`` keys in rising buckets, and count the buckets: 0 if all the keys are equal."""
    indices, buffer = simd.address(keys, d), simd.address(keys, 2 * d)
    low = high = keys[0]
    for i in range(n):
        low, high = min(low, keys[i]), max(high, keys[i])
    if low == high:
        return 0
    shift = 0
    while (high - low) >> shift >= min(3 * n, _MOST_BUCKETS):
        shift += 1
    buckets = ((high - low) >> shift) + 1

    simd.clear(ends, buckets)
    for i in range(n):
        ends[(keys[i] - low) >> shift] += 1
    total = 0
    for bucket in range(buckets):
        ends[bucket], total = total, total + ends[bucket]
    for i in range(n):
        bucket = (keys[i] - low) >> shift
        at = ends[bucket]
        buffer[at], buffer[d + at], ends[bucket] = keys[i], indices[i], at + 1
    simd.move(keys, buffer, n)
    simd.move(indices, simd.address(buffer, d), n)
    return int(buckets)
