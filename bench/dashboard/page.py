"""One self-contained HTML page, with no script. All text passes through `tag`, which escapes it."""

from base64 import b64encode
from html import escape
from statistics import geometric_mean

from bench.dashboard import charts
from bench.dashboard.runs import OURS, REGRESSION, exponent, slowdowns

CSS = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 1240px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ddd }
summary { cursor: pointer; margin: .4em 0 }
table { border-collapse: collapse; display: block; overflow-x: auto; font-size: 13px;
        font-variant-numeric: tabular-nums }
td, th { padding: .2em .7em; text-align: right; border-bottom: 1px solid #eee; white-space: nowrap }
td:first-child, th:first-child, .words { text-align: left }
small { color: #666 } img { max-width: 100% }
.missed, .regression, .inaccurate { color: #b00020; font-weight: 600 } .met { color: #14692e }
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
    """Return the page for the last run, with the history of them all."""
    run = runs[-1]
    kind, suites = "Quick run" if run.quick else "Run", {}
    for key in run.cases:
        suites.setdefault(key[0], []).append(key)
    body = [
        tag("h1", "proxpgd benchmarks"),
        tag(
            "p",
            f"{kind} of commit {run.commit} on {run.date[:10]}: {run.machine}.",
        ),
        tag("p", f"Missing peers: {', '.join(run.missing) or 'none'}.", id="missing"),
        tag(
            "p", "A ratio is the peer's cost divided by ours in this run, so above 1 we are ahead."
        ),
        *_scaling(run),
        tag("h2", "Ratios to each peer"),
        _summary(run, suites),
        *(_cases(run, suite, keys) for suite, keys in suites.items()),
        *_history(runs),
    ]
    head = Markup('<meta charset="utf-8"><meta name="viewport" content="width=device-width">')
    head = tag("head", head, tag("title", "proxpgd benchmarks"), tag("style", Markup(CSS)))
    return "<!doctype html>" + tag("html", head, tag("body", *body), lang="en")


def _ratio(value):
    return f"{value:,.0f}×" if value >= 100 else f"{value:.3g}×"


def _cost(entry):
    if entry.in_bytes:
        return f"{entry.cost / 1e6:.3g} MB"
    unit, size = next(u for u in (("s", 1), ("ms", 1e-3), ("µs", 0)) if entry.cost >= u[1])
    return f"{entry.cost / (size or 1e-6):.3g} {unit}"


def _with_error(text, entry):
    if entry.error is None:
        return text
    kind = "" if entry.accurate else "inaccurate"
    return tag("span", text, " ", tag("small", f"error {entry.error:.0e}", class_=kind))


def _scaling(run):
    if not (curves := run.curves()):
        return
    most = max(map(len, curves.values()))
    images = {
        series: image(charts.scaling(series, lines), series) for series, lines in curves.items()
    }
    yield tag("h2", "Time an entry against size")
    yield tag("div", *(images.pop(series) for series in curves if len(curves[series]) == most))
    if images:
        yield tag("details", tag("summary", "Other radii and types"), *images.values())
    peers = list(dict.fromkeys(peer for lines in curves.values() for peer in lines))

    def fitted(lines, peer):
        power = exponent(*lines[peer]) if peer in lines else None
        return "" if power is None else f"{power:.2f}"

    rows = [[series, *(fitted(lines, peer) for peer in peers)] for series, lines in curves.items()]
    note = "Fitted scaling exponent from d = 1e4 up. Caches move it from 1, as the copy shows."
    yield tag("div", tag("p", note), table(["series", *peers], rows), id="exponents")


def _summary(run, suites):
    rows = []
    for suite, keys in suites.items():
        for peer in dict.fromkeys(peer for key in keys for peer in run.speedups(key)):
            found = [
                (run.speedups(k)[peer], run.cases[k][peer]) for k in keys if peer in run.cases[k]
            ]
            ratios = [ratio for ratio, _ in found]
            met = [ratio >= entry.target for ratio, entry in found if entry.target]
            verdict = tag(
                "span", f"{sum(met)} of {len(met)}", class_="met" if all(met) else "missed"
            )
            errors = [entry.error for _, entry in found if entry.error is not None]
            figures = map(_ratio, (min(ratios), geometric_mean(ratios), max(ratios)))
            worst = f"{max(errors):.0e}" if errors else ""
            rows.append([suite, peer, len(found), *figures, worst, verdict if met else ""])
    header = (
        "suite",
        "peer",
        "cases",
        "least",
        "geometric mean",
        "most",
        "worst error",
        "targets met",
    )
    return tag("div", table(header, rows), id="summary")


def _cases(run, suite, keys):
    peers = list(dict.fromkeys(peer for key in keys for peer in run.speedups(key)))

    def cell(key, peer):
        if (entry := run.cases[key].get(peer)) is None:
            return ""
        ratio = run.speedups(key)[peer]
        text = _ratio(ratio)
        if entry.target and ratio < entry.target:
            text = tag("span", f"{text}, under {_ratio(entry.target)}", class_="missed")
        return _with_error(text, entry)

    rows = []
    for key in keys:
        ours = run.cases[key][OURS]
        rows.append([key[1], _with_error(_cost(ours), ours), *(cell(key, peer) for peer in peers)])
    return tag(
        "details", tag("summary", f"{suite}: every case"), table(["case", OURS, *peers], rows)
    )


def _history(runs):
    lines, regressed, rows = {}, [], []
    for i, run in enumerate(runs):
        for suite in dict.fromkeys(key[0] for key in run.cases):
            points = lines.setdefault(suite, {})
            last = max(points, default=None)
            changes = {} if last is None else slowdowns(run, runs[last])
            changes = {key[1]: value for key, value in changes.items() if key[0] == suite}
            points[i] = points.get(last, 1.0) / geometric_mean(changes.values() or [1.0])
            worse = {case: value for case, value in changes.items() if value > REGRESSION}
            regressed += [(suite, i)] if worse else []
            for case, value in worse.items():
                mark = tag("span", f"{_ratio(value)} slower", class_="regression")
                rows.append([run.commit, run.name, f"{suite}: {case}", mark])
    yield tag("h2", "History")
    yield image(charts.history([run.commit for run in runs], lines, regressed), "history")
    yield tag(
        "p",
        f"{len(rows)} regressions: cases whose ratio fell {REGRESSION}-fold from the run before.",
    )
    if rows:
        yield table(["commit", "run", "case", "change"], rows[::-1])
