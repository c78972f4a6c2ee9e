"""The dashboard's charts, as SVG."""

import io

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from bench.dashboard.runs import OURS

# Names come from saved files, so they must not be read as TeX.
STYLE = {"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "0", "font.size": 9}
LINES = {
    OURS: {"color": "#0b5cad", "linewidth": 2.5, "zorder": 3},
    "copy": {"color": "#555555", "linestyle": "--", "marker": "", "label": "v.copy(), the floor"},
    "fastprox": {"color": "#d95f02"},
}
OTHER_COLOURS = ["#1b9e77", "#7570b3", "#e7298a", "#a6761d", "#66a61e", "#e6ab02", "#17becf"]
MARKERS = "os^Dv"


def _chart(draw, size):
    with matplotlib.rc_context(STYLE):
        figure = Figure(size, layout="constrained")
        axes = figure.subplots()
        axes.set_prop_cycle(color=OTHER_COLOURS)
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        draw(axes)
        figure.legend(loc="outside right center", frameon=False)
        figure.savefig(
            text := io.StringIO(), format="svg", metadata={"Date": None, "Creator": None}
        )
    return text.getvalue()


def scaling(series, lines):
    """Time an entry against d."""

    def draw(axes):
        for peer, (sizes, seconds) in lines.items():
            style = {"label": peer, "marker": "o", "markersize": 3, **LINES.get(peer, {})}
            axes.plot(sizes, 1e9 * seconds / sizes, **style)
        axes.set(xscale="log", xlabel="entries, d", ylabel="nanoseconds an entry", title=series)
        axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:.0e}".replace("+0", "")))
        axes.xaxis.set_minor_formatter(NullFormatter())

    return _chart(draw, (6.2, 3.6))


def history(commits, lines, regressed):
    """The mean speed-up of each suite against the commits, with regressions ringed."""

    def draw(axes):
        for i, (suite, points) in enumerate(lines.items()):
            marker = MARKERS[i // len(OTHER_COLOURS) % len(MARKERS)]
            axes.plot(list(points), list(points.values()), marker=marker, markersize=4, label=suite)
        if regressed:
            ring = {"facecolors": "none", "edgecolors": "#b00020", "linewidths": 2}
            heights = [lines[suite][i] for suite, i in regressed]
            axes.scatter([i for _, i in regressed], heights, 140, label="has a regression", **ring)
        axes.set_xticks(range(len(commits)), commits, rotation=30, ha="right")
        axes.set(ylabel="speed beside the peers, first run = 1")
        heights = [1.0, *(height for points in lines.values() for height in points.values())]
        axes.set_yticks([2.0**k for k in range(-10, 11)])
        axes.set_ylim(min(heights) / 2.2, max(heights) * 2.2)

    return _chart(draw, (10, max(3.4, 0.21 * len(lines) + 0.6)))
