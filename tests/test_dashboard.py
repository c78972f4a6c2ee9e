"""The dashboard, from a stored run of each format, and in a real browser."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from bench.dashboard import runs
from bench.dashboard.__main__ import main

STORED = Path(__file__).with_name("stored") / "benchmark_run_1.json"
HOSTILE = "<script>document.title='broken'</script> $\\x$ & \""
REPORT = """<script>onload = () => document.body.append(
    `[${[...document.images].map(image => image.naturalWidth > 0)}]`,
    `[fetched ${performance.getEntriesByType("resource").length}]`)</script>"""


def save(folder, day, *, ours=1.0, everyone=1.0, rename=None):
    """Save the stored run again, with other times or names."""
    run = json.loads(STORED.read_text(encoding="utf-8"))
    run["datetime"], run["commit_info"]["id"] = f"2030-01-{day:02}", rename or f"{day:08}"
    for benchmark in run["benchmarks"]:
        notes = benchmark["extra_info"]
        benchmark["stats"]["median"] *= everyone * (ours if notes["peer"] == runs.OURS else 1)
        for key in ("suite", "case", "series") + (("peer",) if notes["peer"] == "copy" else ()):
            notes[key] = notes[key] and notes[key] + (rename or "")
    run["proxpgd"]["missing"] = [rename or "copt"]
    (folder / f"{day}.json").write_text(json.dumps(run))


def build(folder):
    assert main(["--runs", str(folder), "build", "--output", str(folder / "page.html")]) == 0
    return (folder / "page.html").read_text(encoding="utf-8")


def test_a_stored_run_opens_whole():
    run = runs.load(STORED)
    assert sum(map(len, run.cases.values())) == len(json.loads(STORED.read_bytes())["benchmarks"])
    assert all(run.speedups(key) for key in run.cases)


def test_the_fitted_exponent():
    sizes = 10.0 ** np.arange(2, 8)
    assert runs.exponent(sizes, np.maximum(sizes, 1e4) ** 1.5) == pytest.approx(1.5)


@pytest.mark.parametrize(("change", "status"), [({"everyone": 3}, 0), ({"ours": 2}, 1)])
def test_regressions_are_judged_by_ratio(change, status, tmp_path):
    save(tmp_path, 1)
    save(tmp_path, 2, **change)
    assert main(["--runs", str(tmp_path), "check"]) == status
    assert main(["--runs", str(tmp_path), "check", "--against", str(STORED)]) == status
    page = build(tmp_path)
    assert ("2× slower" in page) == bool(status)
    assert "Missing peers: copt." in page


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        (lambda folder: None, "no saved run"),
        (lambda folder: save(folder, 1), "only one"),
        (lambda folder: (save(folder, 1), save(folder, 2, rename="x")), "in common"),
        (lambda folder: (folder / "1.json").write_text("{"), "not a saved run"),
    ],
)
def test_a_check_with_nothing_to_compare_fails(prepare, message, tmp_path, capsys):
    prepare(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        main(["--runs", str(tmp_path), "check"])
    assert message in capsys.readouterr().err


@pytest.fixture
def browser(tmp_path):
    """Return a function that gives the DOM of a file once it has loaded."""
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    flags = "headless disable-gpu disable-quic no-first-run disable-sync dump-dom"
    flags += " disable-background-networking disable-component-update"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [
        chromium,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path}/profile",
    ]
    return lambda path: subprocess.check_output([*command, path.as_uri()], timeout=120).decode()


def test_the_page_in_a_browser(tmp_path, browser):
    save(tmp_path, 1, rename=HOSTILE)
    save(tmp_path, 2, rename=HOSTILE, ours=2)
    page = build(tmp_path)
    assert "<script" not in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    (tmp_path / "page.html").write_text(page + REPORT, encoding="utf-8")
    dom = browser(tmp_path / "page.html")
    assert re.search(r"\[true(,true)+\]\[fetched 0\]", dom)
    assert "<title>proxpgd benchmarks</title>" in dom
    assert "Missing peers: &lt;script&gt;" in dom
