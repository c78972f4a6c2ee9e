"""Saved runs, and the ratios that are read from them.

A run is pytest-benchmark's JSON. `FORMAT` is the version of what the contests add to it.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

import numpy as np

FORMAT = 1
OURS = "proxpgd"
# Ratios on a shared machine move by a third from run to run, so less than this is not a signal.
REGRESSION = 1.5


@dataclass(frozen=True)
class Entry:
    """One entrant's result in one case: median seconds, or bytes."""

    cost: float
    in_bytes: bool
    error: float | None
    accurate: bool
    target: float | None
    series: str | None
    entries: int | None


@dataclass(frozen=True)
class Run:
    """`cases` maps (suite, case) to the entries by entrant."""

    name: str
    commit: str
    date: str
    machine: str
    quick: bool
    missing: list
    cases: dict

    def speedups(self, key):
        """Return each peer's cost as a multiple of ours."""
        entries = self.cases[key]
        return {peer: e.cost / entries[OURS].cost for peer, e in entries.items() if peer != OURS}

    def curves(self):
        """Return, for each series and entrant, the sizes and the seconds."""
        curves = {}
        for entries in self.cases.values():
            for peer, entry in entries.items():
                if entry.series:
                    points = curves.setdefault(entry.series, {}).setdefault(peer, [])
                    points.append((entry.entries, entry.cost))
        return {
            series: {peer: np.array(sorted(points)).T for peer, points in lines.items()}
            for series, lines in curves.items()
        }


def load(path):
    """Read one saved run, or raise ValueError."""
    try:
        saved = json.loads(Path(path).read_text(encoding="utf-8"))
        if (version := saved["proxpgd"]["format"]) > FORMAT:
            raise ValueError(f"it has format {version}, and this version reads up to {FORMAT}")
        cases = {}
        for benchmark in saved["benchmarks"]:
            notes = benchmark["extra_info"]
            cases.setdefault((notes["suite"], notes["case"]), {})[notes["peer"]] = Entry(
                cost=float(notes.get("bytes", benchmark["stats"]["median"])),
                in_bytes="bytes" in notes,
                error=notes.get("error"),
                accurate=notes.get("accurate", True),
                target=notes["target"],
                series=notes["series"],
                entries=notes["entries"],
            )
        machine, commit = saved["machine_info"], saved["commit_info"]
        cpu = machine.get("cpu", {})
        return Run(
            name=Path(path).stem,
            commit=str(commit.get("id"))[:8] + ("+" if commit.get("dirty") else ""),
            date=saved["datetime"],
            machine=f"{cpu.get('brand_raw')}, {cpu.get('count')} cores, "
            f"Python {machine.get('python_version')}",
            quick=saved["proxpgd"]["quick"],
            missing=saved["proxpgd"]["missing"],
            cases={key: entries for key, entries in cases.items() if OURS in entries},
        )
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a saved run of these benchmarks: {error!r}") from error


def load_all(folder):
    """Read the runs under a folder, oldest first."""
    return sorted(map(load, Path(folder).rglob("*.json")), key=lambda run: run.date)


def slowdowns(run, baseline):
    """Return how much slower each case is than in the baseline, beside the peers of both runs.

    Seconds are never compared across runs, as they change with the machine and its load.
    """
    result = {}
    for key in run.cases:
        now, before = run.speedups(key), baseline.speedups(key) if key in baseline.cases else {}
        if peers := now.keys() & before.keys():
            result[key] = geometric_mean(before[peer] / now[peer] for peer in peers)
    return result


def exponent(sizes, seconds):
    """Fit seconds ∝ sizeᵖ from 10,000 entries up, where a call's overhead no longer counts."""
    large = sizes >= 10_000
    return (
        np.polyfit(np.log(sizes[large]), np.log(seconds[large]), 1)[0] if large.sum() > 1 else None
    )
