"""Pictures of a run. They need the ``plot`` extra, and each returns the matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd._extras import require
from proxpgd.losses.base import Loss
from proxpgd.operators.base import Operator
from proxpgd.operators.indicator import Indicator
from proxpgd.solvers.result import History, Result
from proxpgd.theory import Guarantee, Nonconvex

__all__ = ["convergence", "path", "trajectory"]

require("matplotlib", "plot")

_GRID = 200


def convergence(
    result: Result,
    minimum: float | None = None,
    guarantee: Guarantee | None = None,
    *,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot the error against the iteration, with a theorem's bound drawn over it.

    Parameters
    ----------
    result
        A run with ``history=True``.
    minimum
        The optimal value. Without it, the norm of the gradient mapping is plotted.
    guarantee
        A theorem from `proxpgd.theory`. Its bound is dashed, above the least error so far.
    label, ax
        The run's name in the legend, and the axes to draw on; call again to add other runs.
    """
    history = _history(result)
    if isinstance(guarantee, Nonconvex):
        errors, name = history.optimality**2, "‖∇f‖²"
    elif minimum is not None:
        errors, name = history.fun - _validate.number("minimum", minimum), "f − f*"
    elif guarantee is None:
        errors, name = history.optimality, "‖gradient mapping‖"
    else:
        raise ValueError("the theorem bounds f − f*, so pass the minimum too")
    if len(errors) < 2:
        raise ValueError("the run took no step, so there is nothing to plot")
    ax, steps = _axes(ax), np.arange(1, len(errors))
    shown = np.where(errors > 0, errors, np.nan)
    (line,) = ax.plot(steps, np.minimum.accumulate(shown[1:]), label=label or "least so far")
    ax.plot(steps, shown[1:], color=line.get_color(), alpha=0.25, linewidth=0.8)
    if guarantee is not None:
        title = f"{type(guarantee).__name__} bound"
        ax.plot(steps, guarantee.errors(len(steps)), "--", color=line.get_color(), label=title)
    ax.set(xscale="log", yscale="log", xlabel="iteration", ylabel=name)
    ax.legend()
    return ax


def trajectory(
    f: Loss, g: Operator | None, runs: Result | Mapping[str, Result], *, ax: Any = None
) -> Any:
    """Plot the iterates of a real problem in two variables, over contours and the feasible set.

    Parameters
    ----------
    f, g
        The problem. A set is shaded, and a penalty is added to the contours.
    runs
        A run with ``history="full"``, or several by name.
    ax
        The axes to draw on.
    """
    named = {"iterates": runs} if isinstance(runs, Result) else dict(runs)
    paths = {name: _iterates(result) for name, result in named.items()}
    ax, (xs, ys) = _axes(ax), _window(np.concatenate(list(paths.values())), g)
    grid = np.stack(np.meshgrid(xs, ys), axis=-1)
    with np.errstate(all="ignore"):
        coarse = grid[::3, ::3]
        values = np.apply_along_axis(f, -1, coarse)
        if g is not None and not isinstance(g, Indicator):
            values += np.apply_along_axis(g, -1, coarse)
    values = np.ma.masked_invalid(values)
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0.08, 0.95, 12) ** 2))
    ax.contour(xs[::3], ys[::3], values, levels, colors="0.6", linewidths=0.7, linestyles="solid")
    if isinstance(g, Indicator):
        # Shading within a cell of the set shows thin sets too, such as a segment.
        distances = np.linalg.norm(grid - g.project(grid, axis=-1), axis=-1)
        ax.contourf(xs, ys, distances, [-1, xs[1] - xs[0]], colors=["#cfe6d4"])
        ax.fill([], [], color="#cfe6d4", label="feasible set")
    for name, iterates in paths.items():
        (line,) = ax.plot(*iterates.T, "o-", markersize=3, linewidth=1, label=name)
        ax.plot(*named[name].x, "*", markersize=13, color=line.get_color(), markeredgecolor="k")
    ax.set(aspect="equal", xlabel="x₁", ylabel="x₂")
    ax.legend()
    return ax


def path(
    results: Sequence[Result],
    parameters: ArrayLike | None = None,
    *,
    labels: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Plot each entry of the answers along a `proxpgd.path`.

    Parameters
    ----------
    results
        The answers.
    parameters
        One number for each, such as the radius or the weight; by default the ℓ1 norm of ``x``.
    labels, ax
        Names for the entries, and the axes to draw on. Entries that stay 0 are left out.
    """
    if not results or any(result.x.dtype.kind == "c" for result in results):
        raise ValueError("a path needs one or more real answers")
    X = np.array([result.x.ravel() for result in results])
    along = (
        np.abs(X).sum(axis=1)
        if parameters is None
        else _validate.finite_array("parameters", parameters)
    )
    if along.shape != (len(X),) or (labels is not None and len(labels) != X.shape[1]):
        raise ValueError(f"give {len(X)} parameters and {X.shape[1]} labels, or leave them out")
    ax = _axes(ax)
    for entry in np.flatnonzero(X.any(axis=0)).tolist():
        ax.plot(along, X[:, entry], label=None if labels is None else labels[entry])
    ax.set(xlabel="‖x‖₁" if parameters is None else "parameter", ylabel="entries of x")
    if labels is not None and X.any():
        ax.legend(fontsize="small", ncols=2)
    return ax


def _axes(ax: Any) -> Any:
    return (
        require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1] if ax is None else ax
    )


def _history(result: Result) -> History:
    if result.history is None:
        raise ValueError("the run has no history; pass history=True to minimize")
    return result.history


def _iterates(result: Result) -> Array:
    if result.history is None or (x := result.history.x) is None:
        raise ValueError('the run has not kept its iterates; pass history="full" to minimize')
    if x.shape[1:] != (2,) or x.dtype.kind == "c":
        raise ValueError(f"a trajectory needs two real variables, got {x.dtype}{x.shape[1:]}")
    return x


def _window(points: Array, g: Operator | None) -> Array:
    """Return the ticks of a square around the points, and around as much of the set as is near."""
    extent = float(np.ptp(points, axis=0).max()) or float(np.abs(points).max()) or 1.0
    if isinstance(g, Indicator):
        probes = points[-1] + 2 * extent * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
        points = np.concatenate([points, g.project(probes, axis=1)])
    middle, half = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max() / 2
    return np.asarray(middle[:, None] + 1.2 * (half or extent) * np.linspace(-1, 1, _GRID))
