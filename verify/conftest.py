"""The table that ends a run: how each operator compared with its reference."""

from dataclasses import asdict

import pytest

from proxpgd.testing.reference import Tally


@pytest.fixture
def tally(request, name):
    """A count of reference solves, which travels to the table on the test's report."""
    count = Tally()
    yield count
    request.node.user_properties.append(("tally", {"name": name, **asdict(count)}))


def pytest_terminal_summary(terminalreporter):
    rows = [
        value
        for reports in terminalreporter.stats.values()
        for report in reports
        if getattr(report, "when", None) == "teardown"
        for key, value in report.user_properties
        if key == "tally" and (value["solves"] or value["compared"])
    ]
    if not rows:
        return
    merged = {}
    for row in sorted(rows, key=lambda row: row["name"]):
        if (seen := merged.setdefault(row["name"], row)) is not row:
            seen.update({key: seen[key] + row[key] for key in ("compared", "solves", "failed")})
            seen["worst"] = max(seen["worst"], row["worst"])
    rows = list(merged.values())
    total = {key: sum(row[key] for row in rows) for key in ("compared", "solves", "failed")}
    rows.append({"name": "all", "worst": max(row["worst"] for row in rows), **total})
    terminalreporter.section("operators against cvxpy (the nonconvex ones against enumeration)")
    line = "{:<28}{:>16}{:>18}{:>26}".format
    terminalreporter.line(
        line("operator", "cases compared", "worst deviation", "failed reference solves")
    )
    for row in rows:
        failed = f"{row['failed']} of {row['solves']}"
        terminalreporter.line(line(row["name"], row["compared"], f"{row['worst']:.1e}", failed))
