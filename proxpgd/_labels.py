"""The labels of pandas. Entries are matched by position, so labels in another order get a warning.

An object keeps the labels of its arguments in ``_indexes``, and hands them on to whatever is built
from it. So a frame of bounds meets the frame of a loss in `minimize`.
"""

import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from itertools import combinations, product
from typing import Any, TypeAlias

from proxpgd._warnings import warn

# The name of an argument, and the pandas Index of each of its axes.
Labels: TypeAlias = tuple[tuple[str, Any], ...]

_MOST_SHOWN, _MOST_NAMED = 6, 12


def is_labelled(value: object) -> bool:
    """Return whether a value is a Series or a DataFrame. It does not import pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def check(arguments: Mapping[str, object]) -> Labels:
    """Warn if two arguments have the same labels in different orders. Return all their labels."""
    if "pandas" not in sys.modules:
        return ()
    found = [labels for name, value in arguments.items() for labels in _labels_of(name, value)]
    for first, second in combinations(found, 2):
        # A square frame has a second axis that may be the one that is meant.
        for a, b in product(_unmatched(first, second), _unmatched(second, first)):
            if _compare(*a, *b):
                break
    return tuple(axis for labels in found for axis in labels)


def claim(target: Any, arguments: Iterable[object]) -> bool:
    """Return whether a constructor has labels to check. If so, that of a base class has none."""
    if "pandas" not in sys.modules or "_indexes" in vars(target):
        return False
    if labelled := any(map(_has_labels, arguments)):
        vars(target)["_indexes"] = ()
    return labelled


def keep(target: Any, init: Callable[..., None], args: Any, options: Any) -> None:
    """Check the labels of the arguments of a constructor that has run, and keep them."""
    given = inspect.signature(init).bind(target, *args, **options).arguments
    vars(target)["_indexes"] = check(dict(list(given.items())[1:]))


def columns(labels: Labels, name: str) -> list[Any] | None:
    """Return the labels of the columns of an argument, if it was a frame."""
    return next(
        (index.tolist() for axis, index in labels if axis == f"the columns of {name}"), None
    )


def listed(names: list[str]) -> str:
    """Join names for a message, and count those that would make it long."""
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def _unmatched(labels: Labels, others: Labels) -> Labels:
    return tuple(axis for axis in labels if not any(axis[1].equals(other) for _, other in others))


def _has_labels(value: object) -> bool:
    return any(True for _ in _labels_of("", value, compare=False))


def _labels_of(name: str, value: Any, *, compare: bool = True) -> Iterable[Labels]:
    """Yield the labels of a frame, of one of our objects, or of each object in a list."""
    if is_labelled(value):
        if value.ndim == 1:
            yield ((name, value.index),)
            return
        rows, columns = (
            (f"the rows of {name}", value.index),
            (f"the columns of {name}", value.columns),
        )
        # The shuffled rows of a square table are not its numbered columns.
        if compare and value.index.dtype.kind not in "iu" and not value.index.equals(value.columns):
            _compare(*rows, *columns)
        yield rows, columns
    elif isinstance(value, list | tuple):
        if value and hasattr(value[0], "_indexes"):
            for item in value:
                yield from _labels_of(name, item, compare=compare)
    elif type(labels := getattr(value, "_indexes", None)) is tuple and labels:
        yield labels


def _compare(name: str, index: Any, other_name: str, other: Any) -> bool:
    """Warn if one index is the other in a different order, and return whether it is."""
    alike = len(index) == len(other) and index.nlevels == other.nlevels
    if not (alike and index.isin(other).all() and other.isin(index).all()):
        return False
    if pairs := [(a, b) for a, b in zip(index, other, strict=True) if repr(a) != repr(b)]:
        first, second = map(_listed, zip(*pairs, strict=True))
        warn(
            f"{name} and {other_name} have the same labels in a different order: {first} against "
            f"{second}. Entries are matched by position, not by label; reindex one of them, or "
            "pass its to_numpy() if this order is meant"
        )
    return bool(pairs)


def _listed(labels: tuple[Any, ...]) -> str:
    return ", ".join(map(repr, labels[:_MOST_SHOWN])) + (", …" if len(labels) > _MOST_SHOWN else "")
