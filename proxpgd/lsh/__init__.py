"""Near-neighbour search by locality-sensitive hashing.

Both families draw bits on which two points agree with probability ``1 - distance / diameter``:

- ``"angular"`` (SimHash, for cosine similarity) takes the sign of a Gaussian projection. The
  distance is the angle in radians, and the diameter is π.
- ``"hamming"`` takes a random coordinate. The distance is the number of coordinates that differ,
  and the diameter is the dimension.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd.lsh._families import FAMILIES, Family

__all__ = ["Index", "Neighbours", "collision_probability"]

_Metric: TypeAlias = Literal["angular", "hamming"]
_Seed: TypeAlias = int | np.random.Generator | None

# Positions in the tables are 32-bit integers.
_MOST_ENTRIES = 2**31 - 1
# Points are hashed in blocks whose temporary arrays hold about this many numbers.
_BLOCK_ENTRIES = 2**20
# The names in the stored form of an index, which must not change, and the attributes behind them.
_STORED = {
    "dimension": "_dimension",
    "bits": "_bits",
    "tables": "_tables",
    "buckets": "_buckets",
    "points": "_points",
    "members": "_members",
    "offsets": "_edges",
}


def collision_probability(
    distance: ArrayLike,
    metric: _Metric,
    *,
    dimension: int | None = None,
    bits: int = 1,
    tables: int = 1,
    buckets: int | None = None,
) -> Array | float:
    """Return the probability that two points share a bucket in at least one table.

    Keys agree with probability ``p = (1 - distance / diameter) ** bits``, buckets with
    ``q = p + (1 - p) / buckets``, and the result is ``1 - (1 - q) ** tables``. It costs O(1) for
    each distance.

    Parameters
    ----------
    distance : array_like
        Angles from 0 to π, or Hamming distances from 0 to `dimension`.
    metric : {"angular", "hamming"}
    dimension : int, optional
        The length of a point. Hamming distance needs it.
    bits, tables : int
        The length of a key, and the number of independent tables.
    buckets : int, optional
        The size of a table. By default different keys never share a bucket.

    Returns
    -------
    float or ndarray
        One probability for each distance.

    Examples
    --------
    >>> round(collision_probability(16, "hamming", dimension=64, bits=2, tables=2), 4)
    0.8086
    """
    family = _family(metric)
    if dimension is None and metric == "hamming":
        raise TypeError("Hamming distance needs dimension, the length of a point")
    diameter = family.diameter(
        1 if dimension is None else _validate.integer("dimension", dimension, 1)
    )
    x = _validate.finite_array("distance", distance)
    if (outside := (x < 0) | (x > diameter)).any():
        raise ValueError(f"distance must lie between 0 and {diameter}, got {x[outside][0]}")
    # Logarithms keep the digits of tiny probabilities, and log(0) gives the right limits.
    with np.errstate(divide="ignore", under="ignore"):
        p = np.exp(_validate.integer("bits", bits, 1) * np.log1p(-x / diameter))
        if buckets is not None:
            p = p + (1 - p) / _validate.integer("buckets", buckets, 1)
        found: Array = -np.expm1(_validate.integer("tables", tables, 1) * np.log1p(-p))
    return found if found.ndim else float(found)


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The answer of `Index.query`, nearest first and with ties in order of row.

    Attributes
    ----------
    indices : ndarray of int
        Rows of the indexed points. There may be fewer than were asked for, or none.
    distances : ndarray of float
        Their exact distances from the query.
    examined : int
        The number of points whose distance was computed.

    Examples
    --------
    >>> Index([[0, 1]], "hamming", bits=1, tables=1, rng=0).query([0, 1])
    Neighbours(indices=array([0]), distances=array([0.]), examined=1)
    """

    indices: Array
    distances: Array
    examined: int


class Index:
    """Hash tables over a fixed set of points, with exact re-ranking of the candidates.

    A point is a candidate for a query with the probability given by `collision_probability`.
    Building takes O(n·tables·(d·bits + log n)) time, without the factor `bits` for Hamming
    distance. The index keeps a copy of the points and ``tables·(n + buckets)`` 32-bit integers.

    Parameters
    ----------
    points : array_like of shape (n, d)
        Non-zero real rows for ``"angular"``; rows of 0 and 1 for ``"hamming"``.
    metric : {"angular", "hamming"}
        The angle in radians, whose cosine is the cosine similarity, or Hamming distance.
    bits : int
        The length of a key. More bits give fewer candidates.
    tables : int
        The number of independent tables. More tables miss fewer neighbours.
    buckets : int, optional
        The size of a table, n by default.
    rng : int or numpy.random.Generator, optional
        The source of the hash functions. The same seed gives the same index.

    Examples
    --------
    >>> index = Index([[1, 0], [0, 1], [-1, 0]], "angular", bits=4, tables=8, rng=0)
    >>> found = index.query([0.1, 2.0])
    >>> found.indices, found.distances.round(2)
    (array([1]), array([0.05]))
    """

    def __init__(
        self,
        points: ArrayLike,
        metric: _Metric,
        *,
        bits: int,
        tables: int,
        buckets: int | None = None,
        rng: _Seed = None,
    ) -> None:
        family = _family(metric)
        rows = _rows(family, points)
        n, self._dimension = rows.shape
        self._bits = bits = _validate.integer("bits", bits, 1)
        self._tables = tables = _validate.integer("tables", tables, 1)
        self._buckets = buckets = n if buckets is None else _validate.integer("buckets", buckets, 1)
        if max(bits, tables * (n + buckets + family.size(self._dimension, bits))) > _MOST_ENTRIES:
            raise ValueError(
                f"an index of {n} points with bits={bits}, tables={tables} and buckets={buckets} "
                f"is too large: the limit is {_MOST_ENTRIES} entries; use fewer of them"
            )
        self._hashes = family.draw(self._dimension, bits, tables, buckets, _generator(rng))
        self._points = family.store(rows)

        members = np.empty((tables, n), np.int32)
        block = max(_BLOCK_ENTRIES // self._hashes.width, 1)
        for start in range(0, n, block):
            part = slice(start, start + block)
            members[:, part] = self._locate(rows[part], self._points[part]).T
        # Bucket b of table t is slot s = t·buckets + b, and holds members[edges[s]:edges[s + 1]].
        self._first_slots = buckets * np.arange(tables)
        self._edges = np.zeros(tables * buckets + 1, np.int32)
        for table, sizes in zip(members, self._edges[1:].reshape(tables, buckets), strict=True):
            sizes[:] = np.bincount(table, minlength=buckets)
            table[:] = np.argsort(table, kind="stable")
        np.cumsum(self._edges, out=self._edges)
        self._members = members.ravel()

    @classmethod
    def for_radius(
        cls,
        points: ArrayLike,
        metric: _Metric,
        *,
        radius: float,
        factor: float,
        recall: float = 0.9,
        rng: _Seed = None,
    ) -> Self:
        """Build the index of Indyk and Motwani for a radius R and an approximation factor C.

        It has the fewest bits at which a point beyond C·R shares a key with the query with
        probability at most 1/n, and the fewest tables at which a point within R shares one with
        probability at least `recall`. That is O(n^(1/C)) tables for a fixed ``R / diameter``.

        A query expects at most ``2·tables`` bucket entries from beyond C·R. So if a point lies
        within R, ``query(point, limit=6 * tables)`` returns one within C·R with probability at
        least ``recall - 1/3``, and a query without a limit with probability at least `recall`.

        Parameters
        ----------
        points, metric, rng
            As for `Index`.
        radius : float
            R, which is positive.
        factor : float
            C, which exceeds 1. C·R must be below the diameter.
        recall : float
            A probability strictly between 0 and 1.

        Examples
        --------
        >>> index = Index.for_radius(np.eye(100), "hamming", radius=10, factor=3, rng=0)
        >>> index.bits, index.tables
        (13, 8)
        """
        family = _family(metric)
        rows = _rows(family, points)
        diameter = family.diameter(rows.shape[1])
        radius = _validate.positive("radius", radius)
        if (factor := _validate.number("factor", factor)) <= 1:
            raise ValueError(f"factor must exceed 1, got {factor}")
        if not 0 < (recall := _validate.number("recall", recall)) < 1:
            raise ValueError(f"recall must lie strictly between 0 and 1, got {recall}")
        if (far := factor * radius / diameter) >= 1:
            raise ValueError(
                f"factor * radius must be below {diameter}, the largest possible distance, "
                f"got {factor * radius}; any point is that close"
            )
        decay, log_n = -math.log1p(-far), math.log(len(rows))
        if decay * _MOST_ENTRIES <= log_n:
            raise ValueError(f"radius {radius} is too small: a key would need too many bits")
        bits = max(math.ceil(log_n / decay), 1)
        near = math.exp(bits * math.log1p(-radius / diameter))
        tables = 1 if near >= recall else math.ceil(math.log1p(-recall) / math.log1p(-near))
        return cls(rows, metric, bits=bits, tables=tables, rng=rng)

    @property
    def bits(self) -> int:
        """The length of a key."""
        return self._bits

    @property
    def tables(self) -> int:
        """The number of tables."""
        return self._tables

    @property
    def buckets(self) -> int:
        """The size of a table."""
        return self._buckets

    def query(self, point: ArrayLike, k: int = 1, *, limit: int | None = None) -> Neighbours:
        """Return the `k` nearest of the points that share a bucket with `point`.

        Hashing costs O(d·tables·bits), without the factor `bits` for Hamming distance, and
        re-ranking c bucket entries costs O(c·(d + log c)).

        Parameters
        ----------
        point : array_like of shape (d,)
        k : int
            The most neighbours to return.
        limit : int, optional
            The most bucket entries to read, table by table. A point counts once in each table.

        Examples
        --------
        >>> index = Index([[0, 0, 0], [1, 1, 0]], "hamming", bits=1, tables=20, rng=0)
        >>> index.query([1, 1, 1]).distances
        array([1.])
        """
        k = _validate.integer("k", k, 1)
        x = self._hashes.check("point", point)
        if x.shape != (self._dimension,):
            raise ValueError(
                f"point must have shape ({self._dimension},) to match the index, got {x.shape}"
            )
        stored = self._hashes.store(x[None])
        slots = self._locate(x[None], stored)[0] + self._first_slots
        starts = self._edges[slots]
        sizes = self._edges[slots + 1] - starts
        before = sizes.cumsum() - sizes
        if limit is not None:
            limit = min(_validate.integer("limit", limit, 1), _MOST_ENTRIES)
            sizes = np.clip(limit - before, 0, sizes)
        shifts = (starts - before).repeat(sizes)
        entries = self._members[shifts + np.arange(len(shifts))]
        if not len(entries):
            return Neighbours(np.empty(0, np.intp), np.empty(0), 0)
        entries.sort()
        candidates = entries[np.concatenate(([True], entries[1:] != entries[:-1]))]
        distances = self._hashes.distances(self._points.take(candidates, axis=0), stored)
        best = distances.argsort(kind="stable")[:k]
        return Neighbours(candidates[best].astype(np.intp), distances[best], len(candidates))

    def __getstate__(self) -> object:
        """Return the stored form, which holds the hash functions themselves rather than a seed."""
        if type(self) is not Index:  # A subclass may edit this state, and expects its attributes.
            return super().__getstate__()
        attributes = vars(self).copy()
        hashes = attributes.pop("_hashes")
        del attributes["_first_slots"]
        state = {name: attributes.pop(attribute) for name, attribute in _STORED.items()}
        metric = next(name for name, family in FAMILIES.items() if isinstance(hashes, family))
        return {**state, "metric": metric, "hashes": hashes.arguments(), "attributes": attributes}

    def __setstate__(self, state: Any) -> None:
        """Load the stored form, or the plain attributes that a subclass stores."""
        state, slots = state if isinstance(state, tuple) else (state, {})
        if type(self) is Index and "_hashes" not in state:
            state = {
                **state["attributes"],
                **{attribute: state[name] for name, attribute in _STORED.items()},
                "_hashes": FAMILIES[state["metric"]](**state["hashes"]),
                "_first_slots": state["buckets"] * np.arange(state["tables"]),
            }
        vars(self).update(state)
        for name, value in slots.items():
            setattr(self, name, value)

    def _locate(self, rows: Array, stored: Array) -> Array:
        """Return the bucket of each point in each table.

        It is the sum of uniform weights over the set bits of the key. Two keys that differ do so
        by a weight that only one includes, so they meet with probability exactly 1 / buckets.
        """
        return self._hashes.sums(rows, stored) % self._buckets


def _family(metric: str) -> Family:
    return FAMILIES[_validate.choice("metric", metric, FAMILIES)]


def _rows(family: Family, points: ArrayLike) -> Array:
    rows = family.check("points", points)
    if rows.ndim != 2 or rows.size == 0:
        raise ValueError(
            f"points must be a non-empty matrix with one point a row, got shape {rows.shape}"
        )
    return rows


def _generator(rng: _Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a non-negative integer, a numpy.random.Generator or None, got {rng!r}"
        ) from None
