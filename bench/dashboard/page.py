"""One self-contained HTML page, with no script. All text passes through `tag`, which escapes it."""

from base64 import b64encode
from html import escape
from statistics import geometric_mean

from bench.dashboard import charts, standings
from bench.dashboard.runs import OURS, exponent

# A table of the verdict shows this many rows, and folds the rest away.
_MOST_SHOWN = 8

PAGE_CSS = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1240px; margin: 2em auto; padding: 0 1em }
"""
# These also apply inside the manual, whose theme may be dark.
CSS = """
.dashboard h2 { margin-top: 1.6em; border-bottom: 1px solid #8884 }
.dashboard h3 { margin: 1.2em 0 .3em; font-size: 1.1em }
.dashboard summary { cursor: pointer; margin: .4em 0 }
.dashboard table { border-collapse: collapse; display: block; overflow-x: auto; font-size: 13px;
                   font-variant-numeric: tabular-nums }
.dashboard td, .dashboard th { padding: .2em .7em; text-align: left; vertical-align: top;
                               border-bottom: 1px solid #8883 }
.dashboard .cases td + td { white-space: nowrap }
.dashboard .cases td:first-child { min-width: 16em }
.dashboard small { opacity: .7 } .dashboard img { max-width: 100% }
.dashboard .headline { font-size: 1.15em; font-weight: 600 }
.dashboard .missed, .dashboard .inaccurate { color: #d9364a; font-weight: 600; opacity: 1 }
"""


class Markup(str):
    """Text that is HTML already."""


def tag(name, *children, **attributes):
    opening = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    inside = "".join(c if isinstance(c, Markup) else escape(str(c)) for c in children)
    return Markup(f"<{name}{opening}>" + ("" if name == "img" else f"{inside}</{name}>"))


def table(header, rows):
    def row(kind, cells):
        return tag("tr", *(tag(kind, cell) for cell in cells))

    return tag("table", row("th", header), *(row("td", cells) for cells in rows))


def image(svg, description):
    return tag(
        "img", src=f"data:image/svg+xml;base64,{b64encode(svg.encode()).decode()}", alt=description
    )


def render(runs):
    """Return a page of its own."""
    head = Markup('<meta charset="utf-8"><meta name="viewport" content="width=device-width">')
    head = tag("head", head, tag("title", "proxpgd benchmarks"), tag("style", Markup(PAGE_CSS)))
    body = tag("body", tag("h1", "proxpgd benchmarks"), fragment(runs))
    return "<!doctype html>" + tag("html", head, body, lang="en")


def fragment(runs):
    """Return the latest figure of each contest, and the history of them all."""
    if not (figures := standings.latest(runs)):
        return tag("p", standings.NO_RUN)
    body = [
        tag("style", Markup(CSS)),
        *_verdict(figures),
        tag("h2", "Runs"),
        tag("p", "Each contest shows its latest run. A + marks a commit with changes on top."),
        table(*standings.sources(figures)),
        *_scaling(figures),
        tag("h2", "Ratios to each peer"),
    ]
    for suite, members in standings.by_suite(figures).items():
        body += [tag("h3", suite), table(*standings.summary(members)), _cases(members)]
    return tag("div", *body, *_history(runs), class_="dashboard")


def _verdict(figures):
    yield tag("p", standings.headline(figures), class_="headline")
    yield tag("p", standings.LEGEND)
    for title, (header, rows) in standings.verdict(figures).items():
        yield tag("h3", title)
        yield table(header, rows[:_MOST_SHOWN]) if rows else tag("p", "None.")
        if rest := rows[_MOST_SHOWN:]:
            yield tag("details", tag("summary", f"{len(rest)} more"), table(header, rest))


def _with_error(text, entry):
    if entry.error is None:
        return text
    kind = "" if entry.accurate else "inaccurate"
    return tag("span", text, " ", tag("small", f"error {entry.error:.0e}", class_=kind))


def _scaling(figures):
    if not (curves := standings.curves(figures)):
        return
    most = max(map(len, curves.values()))
    images = {
        series: image(charts.scaling(series, lines), series) for series, lines in curves.items()
    }
    yield tag("h2", "Time an entry against size")
    yield tag("div", *(images.pop(series) for series in curves if len(curves[series]) == most))
    if images:
        yield tag("details", tag("summary", "Other series"), *images.values())
    peers = list(dict.fromkeys(peer for lines in curves.values() for peer in lines))

    def fitted(lines, peer):
        power = exponent(*lines[peer]) if peer in lines else None
        return "" if power is None else f"{power:.2f}"

    rows = [[series, *(fitted(lines, peer) for peer in peers)] for series, lines in curves.items()]
    note = "Fitted scaling exponent from d = 1e4 up. Caches move it from 1, as the copy shows."
    yield tag("div", tag("p", note), table(["series", *peers], rows), id="exponents")


def _cases(figures):
    peers = list(dict.fromkeys(peer for figure in figures for peer in figure.case.speedups))

    def cell(case, peer):
        if (entry := case.entries.get(peer)) is None:
            return tag("span", "failed", class_="missed") if peer in case.failed else ""
        text = standings.cost(case) if peer == OURS else standings.ratio(case.speedups[peer])
        if not case.targets.get(peer, True):
            text = tag("span", f"{text}, under {standings.ratio(entry.target)}", class_="missed")
        return _with_error(text, entry)

    rows = [
        [f.case.name, *(cell(f.case, peer) for peer in (OURS, *peers)), f.run.commit]
        for f in figures
    ]
    summary = tag("summary", f"Each contest, at {standings.commits(figures)}")
    return tag("details", summary, table(["contest", OURS, *peers, "commit"], rows), class_="cases")


def _history(runs):
    lines, regressed, rows = {}, [], []
    for i, figures in enumerate(standings.measurements(runs)):
        for suite, members in standings.by_suite(figures).items():
            points = lines.setdefault(suite, {})
            changes = [figure.slowdown for figure in members if figure.slowdown]
            points[i] = points.get(max(points, default=None), 1.0) / geometric_mean(changes or [1])
            worse = [figure for figure in members if figure.regressed]
            regressed += [(suite, i)] if worse else []
            rows += [
                [f.title, f"{standings.ratio(f.slowdown)} slower", f.run.commit] for f in worse
            ]
    yield tag("h2", "History")
    if not (lines := {suite: points for suite, points in lines.items() if len(points) > 1}):
        yield tag("p", "No suite has been run twice yet.")
        return
    yield image(charts.history([run.commit for run in runs], lines, regressed), "history")
    if rows:
        summary = tag("summary", f"Every regression so far: {len(rows)}")
        yield tag("details", summary, table(["contest", "change", "commit"], rows[::-1]))
