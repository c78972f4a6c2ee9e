"""The Euclidean norms of groups, for the penalties and the ball that are built on them."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from proxpgd._arrays import Array, Tensor, columns, flat, namespace, polar
from proxpgd.kernels import Lazy
from proxpgd.operators.groups import FREE, Groups

if TYPE_CHECKING:
    from proxpgd.kernels.prox import groups as kernels
else:
    kernels = Lazy("prox.groups")

NO_PARENTS = np.empty(0, np.intp)


def group_lengths(stack: Array, labels: Array, count: int, parents: Array = NO_PARENTS) -> Array:
    """Return the norm of each group of each point. It is infinite only if no double holds it."""
    out = np.zeros((len(stack), count + 1))
    sizes = np.ascontiguousarray(np.abs(flat(stack)))
    kernels.lengths(sizes, labels, parents, out)
    return out[:, 1:]


@lru_cache(maxsize=4)
def by_size(groups: Groups, size: int) -> list[Array]:
    """Return a table of indices for each size of group, with a row for each group."""
    labels = groups.labels(size)
    order = np.argsort(labels, kind="stable")[np.count_nonzero(labels == FREE) :]
    counts = np.bincount(labels[order])
    starts = np.cumsum(counts) - counts
    return [order[starts[counts == n, None] + np.arange(n)] for n in np.unique(counts)]


def group_polar(rows: Tensor, groups: Groups) -> tuple[Tensor, Tensor]:
    """Return the norm of each group, and each entry over its group's norm. Free entries stay."""
    xp, labels, tables = (
        namespace(rows),
        groups.labels(rows.shape[1]),
        by_size(groups, rows.shape[1]),
    )
    lengths, units = zip(*(polar(columns(rows, table)) for table in tables), strict=True)
    free = np.flatnonzero(labels == FREE)
    numbers = np.concatenate([labels[table[:, 0]] for table in tables])
    entries = np.concatenate([*(table.ravel() for table in tables), free])
    return (
        columns(xp.concat(lengths, axis=1), np.argsort(numbers)),
        columns(xp.concat([*map(flat, units), columns(rows, free)], axis=1), np.argsort(entries)),
    )
