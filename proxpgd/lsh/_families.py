"""The two families of hash bits.

The pickle of a subclass of `Index` names this module, its classes and their attributes.
"""

import math
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, directions, norms


class _SimHash:
    """Signs of Gaussian projections. Points are kept as unit vectors."""

    def __init__(self, normals: Array, weights: Array) -> None:
        self._normals, self._weights = normals, weights
        self.width = sum(normals.shape)

    @classmethod
    def draw(
        cls, dimension: int, bits: int, tables: int, buckets: int, rng: np.random.Generator
    ) -> Self:
        normals = rng.standard_normal((dimension, tables * bits))
        return cls(normals, rng.integers(buckets, size=(tables, bits)))

    def arguments(self) -> dict[str, Array]:
        return {"normals": self._normals, "weights": self._weights}

    @staticmethod
    def size(dimension: int, bits: int) -> int:
        return (dimension + 1) * bits

    @staticmethod
    def diameter(dimension: int) -> float:
        return math.pi

    @staticmethod
    def check(name: str, value: ArrayLike) -> Array:
        x = _validate.finite_array(name, value)
        if x.ndim and x.size and not x.any(axis=-1).all():
            raise ValueError(f"{name} must not be or hold a zero vector, which has no angle")
        return x

    @staticmethod
    def store(rows: Array) -> Array:
        return directions(rows)

    def sums(self, rows: Array, stored: Array) -> Array:
        keys = (stored @ self._normals > 0).reshape(len(rows), *self._weights.shape)
        result: Array = np.vecdot(keys, self._weights)
        return result

    @staticmethod
    def distances(stored: Array, point: Array) -> Array:
        # The arccosine of an inner product would lose half the digits near 0 and π.
        angles: Array = 2 * np.arctan2(norms(stored - point), norms(stored + point))
        return angles


class _CoordinateSampling:
    """Coordinates drawn with replacement. Points are kept packed in 64-bit words."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self.width = sum(weights.shape)

    @classmethod
    def draw(
        cls, dimension: int, bits: int, tables: int, buckets: int, rng: np.random.Generator
    ) -> Self:
        # The sums of weights are formed by BLAS, in doubles, and must be exact.
        if dimension * buckets > 2**53:
            raise ValueError(f"buckets must be at most {2**53 // dimension}, got {buckets}")
        # A coordinate drawn twice tells no more than one drawn once, so one weight serves.
        drawn = rng.multinomial(bits, np.full(dimension, 1 / dimension), size=tables).T > 0
        return cls((drawn * rng.integers(buckets, size=drawn.shape)).astype(np.float64))

    def arguments(self) -> dict[str, Array]:
        return {"weights": self._weights}

    @staticmethod
    def size(dimension: int, bits: int) -> int:
        return dimension

    @staticmethod
    def diameter(dimension: int) -> float:
        return dimension

    @staticmethod
    def check(name: str, value: ArrayLike) -> Array:
        if type(value) is np.ndarray and value.dtype.kind in "biu":
            x = value  # As doubles these would take up to eight times the memory.
        else:
            x = _validate.finite_array(name, value)
        binary = x.astype(bool, copy=False)
        if binary is not x and (wrong := x != binary).any():
            raise ValueError(
                f"{name} must hold only 0 and 1 for Hamming distance, got {x[wrong][0]}; "
                "threshold or unpack the data first"
            )
        return binary

    @staticmethod
    def store(rows: Array) -> Array:
        packed = np.packbits(rows, axis=1)
        words = np.zeros((len(rows), -(-rows.shape[1] // 64)), np.uint64)
        words.view(np.uint8)[:, : packed.shape[1]] = packed
        return words

    def sums(self, rows: Array, stored: Array) -> Array:
        result: Array = (rows.astype(np.float64) @ self._weights).astype(np.int64)
        return result

    @staticmethod
    def distances(stored: Array, point: Array) -> Array:
        counts: Array = np.bitwise_count(stored ^ point).sum(axis=1, dtype=np.float64)
        return counts


Family: TypeAlias = type[_SimHash] | type[_CoordinateSampling]
FAMILIES: dict[str, Family] = {"angular": _SimHash, "hamming": _CoordinateSampling}
