"""The ways to say which entries belong together. Entries are counted in C order."""

from typing import Any, TypeAlias

import numpy as np

from proxpgd import _foreign, _validate
from proxpgd._arrays import Array

FREE = -1

IndexLists: TypeAlias = tuple[tuple[int, ...], ...]


class Groups:
    """Disjoint groups, given as a block size, a label for each entry, or lists of indices.

    Groups are numbered by position, by rising label, or as listed. ``given`` is an immutable copy
    of the argument.
    """

    given: int | Array | IndexLists

    def __init__(self, groups: Any) -> None:
        self._labels = np.empty(0, np.intp)
        if not np.iterable(groups):
            self.given = _validate.integer("groups", np.asarray(groups).item(), 1)
            return
        _foreign.require_complete("groups", groups)
        if not isinstance(groups, np.ndarray):
            groups = list(groups)
        if len(groups) and not np.iterable(groups[0]):
            self.given = _integers(groups)
            self._labels = np.unique(self.given, return_inverse=True)[1]
        else:
            self.given = lists = index_lists(groups)
            entries = np.array([i for members in lists for i in members], np.intp)
            if (shared := np.bincount(entries) > 1).any():
                raise ValueError(f"groups must be disjoint, but entry {shared.argmax()} is in two")
            self._labels = np.full(entries.max(initial=-1) + 1, FREE, np.intp)
            self._labels[entries] = np.repeat(np.arange(len(lists)), list(map(len, lists)))
        self._count, self._span = int(self._labels.max(initial=-1)) + 1, self._labels.size
        self._labels.flags.writeable = False

    def count(self, size: int) -> int:
        """Return the number of groups in a point, or raise ValueError if they do not fit it."""
        if isinstance(self.given, int):
            if size % self.given:
                raise ValueError(f"a point of {size} entries is not made of blocks of {self.given}")
            return size // self.given
        if isinstance(self.given, tuple):
            require_span(self._span, size)
        elif size != self._span:
            raise ValueError(
                f"groups has {self._span} labels, but a point has {size} entries; "
                "to treat each row as a point, pass axis=-1, or in a solve use Along(g, -1)"
            )
        return self._count

    def labels(self, size: int) -> Array:
        """Return the number of each entry's group, or `FREE`, in a read-only array."""
        self.count(size)
        if (labels := self._labels).size != size:
            blocks = isinstance(self.given, int)
            labels = np.arange(size) // self.given if blocks else resized(labels, size)
            labels.flags.writeable = False
            self._labels = labels
        return labels

    def members(self, size: int) -> list[Array]:
        """Return the indices of each group."""
        labels = self.labels(size)
        return [np.flatnonzero(labels == group) for group in range(self.count(size))]


class Tree:
    """Groups that are nested or disjoint, as *nodes* numbered so that children come first.

    ``nodes`` has each group's node, which equal groups share, and ``parents`` each node's parent,
    or `FREE`.
    """

    def __init__(self, groups: Any) -> None:
        self.given = lists = index_lists(groups)
        self._span = max(map(max, lists), default=-1) + 1
        labels, nodes = np.full(self._span, FREE, np.intp), np.empty(len(lists), np.intp)
        parents: list[int] = []
        sizes: list[int] = []
        # Taken from the largest down, a group lies inside just one of the smallest groups so far.
        for group in sorted(range(len(lists)), key=lambda g: -len(lists[g])):
            members = np.array(lists[group])
            around = labels[members]
            if (around != (parent := int(around[0]))).any():
                other = around.max()
                raise ValueError(
                    f"groups must be nested or disjoint, but group {group} overlaps another in "
                    f"part, at entry {members[around == other][0]}"
                )
            if parent == FREE or sizes[parent] > members.size:
                labels[members] = len(parents)
                parents.append(parent)
                sizes.append(members.size)
            nodes[group] = labels[members[0]]
        renumbered = np.append(np.arange(len(parents))[::-1], FREE)
        self.nodes, self.parents = renumbered[nodes], renumbered[parents[::-1]]
        self._labels = renumbered[labels]
        self._labels.flags.writeable = False

    def count(self, size: int) -> int:
        """Return the number of groups, or raise ValueError if they do not fit a point."""
        require_span(self._span, size)
        return len(self.given)

    def labels(self, size: int) -> Array:
        """Return the smallest node around each entry, or `FREE`, in a read-only array."""
        self.count(size)
        if (labels := self._labels).size != size:
            self._labels = labels = resized(labels, size)
        return labels

    def members(self, size: int) -> list[Array]:
        """Return the indices of each group."""
        return [np.array(members) for members in self.given]


def index_lists(groups: Any) -> IndexLists:
    """Return lists of indices, each of them distinct, not negative and not empty."""
    if not np.iterable(groups):
        raise TypeError(f"groups must be a list of lists of indices, got {groups!r}")
    lists = []
    for group, members in enumerate(groups):
        if not np.iterable(members):
            raise TypeError(f"group {group} must be a list of indices, got {members!r}")
        if not len(members := members if isinstance(members, np.ndarray) else list(members)):
            raise ValueError(f"group {group} is empty; leave it out")
        indices = tuple(_integers(members).tolist())
        if min(indices) < 0:
            raise ValueError(f"group {group} has the negative index {min(indices)}")
        if len(set(indices)) < len(indices):
            raise ValueError(f"group {group} lists an entry twice")
        lists.append(indices)
    return tuple(lists)


def require_one_each(groups: Groups | Tree, size: int | None, **parameters: Array) -> None:
    """Raise ValueError unless the groups fit a point, and each parameter fits the groups.

    Without the ``size`` of a point, blocks cannot be counted yet, and pass.
    """
    if size is None and isinstance(groups.given, int):
        return
    count = groups.count(groups._span if size is None else size)
    for name, value in parameters.items():
        if value.shape not in ((), (count,)):
            raise ValueError(
                f"{name} must be a number or have an entry for each of the {count} groups, "
                f"got shape {value.shape}"
            )


def require_span(span: int, size: int) -> None:
    """Raise ValueError if a point is too short for the indices."""
    if span > size:
        raise ValueError(f"groups has the index {span - 1}, but a point has only {size} entries")


def resized(labels: Array, size: int) -> Array:
    """Add or drop free entries at the end."""
    result = np.full(size, FREE, np.intp)
    result[: labels.size] = labels[:size]
    result.flags.writeable = False
    return result


def _integers(values: Any) -> Array:
    x = np.array(values)
    if x.dtype.kind not in "iu":
        raise TypeError(f"groups must hold integers, got entries of type {x.dtype}")
    if x.ndim != 1:
        raise ValueError(f"labels and lists of indices must be flat, got shape {x.shape}")
    x.flags.writeable = False
    return x
