"""The figures of docs/performance.md, which are written from the record."""

import re

from bench.dashboard import standings

START = "<!-- Written from bench/record by `make bench-record`. Do not edit from here … -->\n"
END = "<!-- … to here. -->\n"
# A larger suite is summarised by peer, and the dashboard has each of its contests.
_MOST_LISTED = 16


def updated(text, runs):
    """Return the page with the figures of these runs."""
    if text.count(START) != 1 or text.count(END) != 1:
        raise ValueError(f"the page must have each of the lines {START!r} and {END!r} once")
    figures = standings.latest(runs)
    body = "\n\n".join(_blocks(figures)) if figures else standings.NO_RUN
    return f"{text.partition(START)[0]}{START}\n{body}\n\n{END}{text.partition(END)[2]}"


def _blocks(figures):
    blocks = ["## Verdict", f"**{standings.headline(figures)}**", standings.LEGEND]
    for title, (header, rows) in standings.verdict(figures).items():
        blocks += [f"### {title}", _table(header, rows[:_MOST_LISTED]) if rows else "None."]
        if len(rows) > _MOST_LISTED:
            blocks.append(f"The dashboard has the other {len(rows) - _MOST_LISTED}.")
    blocks += ["## Figures", _table(*standings.sources(figures))]
    for suite, members in standings.by_suite(figures).items():
        table = standings.summary if len(members) > _MOST_LISTED else standings.contests
        note = f"At {standings.commits(members)}. {standings.means(members)}".strip()
        blocks += [f"### {_escaped(suite)}", _escaped(note), _table(*table(members))]
    return blocks


def _table(header, rows):
    lines = [f"| {' | '.join(map(_escaped, cells))} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _escaped(text):
    return re.sub(r"[\\`*_|<>\[\]$&]", r"\\\g<0>", str(text))
