"""Build the dashboard from saved runs, or check the latest run for regressions."""

import argparse
import sys
from pathlib import Path

from bench.dashboard import charts, page, runs


def build(saved, options):
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text(page.render(saved), encoding="utf-8")
    if options.chart:
        series, lines = max(saved[-1].curves().items(), key=lambda item: len(item[1]))
        options.chart.write_text(charts.scaling(series, lines), encoding="utf-8")
    print(f"Wrote {options.output}")
    return 0


def check(saved, options):
    if options.against is None and len(saved) < 2:
        raise ValueError("there is only one saved run; save another, or pass --against")
    baseline = runs.load(options.against) if options.against else saved[-2]
    if not (changes := runs.slowdowns(saved[-1], baseline)):
        raise ValueError(f"{saved[-1].name} and {baseline.name} have no case and peer in common")
    worse = {key: value for key, value in changes.items() if value > options.threshold}
    for (suite, case), value in worse.items():
        print(f"{suite}: {case}: {value:.2f} times slower, beside the peers")
    print(f"{len(worse)} of {len(changes)} cases regressed against {baseline.name}")
    return 1 if worse else 0


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m bench.dashboard", description=__doc__)
    parser.add_argument("--runs", type=Path, default=".benchmarks", help="the folder of saved runs")
    commands = parser.add_subparsers(required=True)
    builder = commands.add_parser("build", help="write the page")
    builder.add_argument("--output", type=Path, default="build/dashboard.html")
    builder.add_argument("--chart", type=Path, help="also write the headline chart here, as SVG")
    builder.set_defaults(command=build)
    checker = commands.add_parser("check", help="exit with 1 on a regression")
    checker.add_argument("--against", type=Path, help="a saved run; by default the one before")
    checker.add_argument("--threshold", type=float, default=runs.REGRESSION)
    checker.set_defaults(command=check)
    options = parser.parse_args(arguments)
    try:
        if not (saved := runs.load_all(options.runs)):
            raise ValueError(f"there is no saved run under {options.runs}; run make bench")
        return options.command(saved, options)
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    sys.exit(main())
