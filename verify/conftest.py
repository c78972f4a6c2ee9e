"""Prompt reports of failures, and the table of how each operator compared with its reference."""

import inspect
import os
from dataclasses import asdict
from pathlib import Path

import pytest

from proxpgd import registry
from proxpgd.testing.reference import Tally
from proxpgd.testing.suite import bounded_shrinking

HERE = Path(__file__).resolve().parent
# The direct checks of operators, by how soon they find a wrong answer. Other tests follow them.
FILE_ORDER = {"test_exact.py": 0, "test_operators.py": 1, "test_threshold_paths.py": 2}
GROUP_ORDER = {"properties": 0, "reference": 1, "optimality": 2, "contract": 3, "derivatives": 4}


def runs_alone(config):
    """Return whether the run selects nothing outside this folder."""
    paths = (config.invocation_params.dir / arg.partition("::")[0] for arg in config.args)
    return all(path.resolve().is_relative_to(HERE) for path in paths)


def pytest_configure(config):
    # The default of --maxfail is 0, so only the arguments show whether the user asked for 0.
    given = [*config.invocation_params.args, os.environ.get("PYTEST_ADDOPTS", "")]
    asked = config.option.maxfail or any("--maxfail" in str(arg) for arg in given)
    if runs_alone(config) and not asked:
        config.option.maxfail = 1
    if config.option.maxfail != 1:
        config.pluginmanager.register(ImmediateFailures(config))


class ImmediateFailures:
    """Print a failure when it happens, in a run that goes on after it."""

    def __init__(self, config):
        self.config = config

    def pytest_runtest_logreport(self, report):
        terminal = self.config.pluginmanager.get_plugin("terminalreporter")
        if report.failed and terminal:
            crash = getattr(report.longrepr, "reprcrash", None)
            message = crash.message if crash else report.longreprtext
            terminal.write(f"\nFAILED {report.nodeid}\n{message}\n", red=True, flush=True)


def pytest_collection_modifyitems(config, items):
    """Check every operator directly before any solver uses it, and the last one edited first."""
    if not runs_alone(config):
        return
    edited = last_edited_operators()

    def rank(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        file = FILE_ORDER.get(item.path.name, len(FILE_ORDER))
        first = item.path.name in FILE_ORDER and parameters.get("name") in edited
        return not first, file, GROUP_ORDER.get(parameters.get("group"), len(GROUP_ORDER))

    items.sort(key=rank)


def last_edited_operators():
    """Return the names of the operators whose source file is the newest."""
    times = {name: os.path.getmtime(inspect.getfile(cls)) for name, cls in registry.items()}
    newest = max(times.values())
    return {name for name, time in times.items() if time == newest}


# This runs inside hypothesis's own wrapper, which installs the reporter that it forwards to.
@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_runtest_call():
    with bounded_shrinking():
        return (yield)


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
