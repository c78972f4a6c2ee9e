"""Solve drawn problems under changes that leave them the same, and hold each result to the truth.

``python -m verify.drawn_problems`` prints each false, wrong or unproven result, and the shares.
In a script, ``found = case(17, "columns")`` gives ``f, g, x0 = found.arguments()``, with
``found.truth`` and ``judge(found)``. The stated minimum is ``found.unit * found.truth.minimum``.
"""

import argparse
import hashlib
import json
import re
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import proxpgd as pp
from verify.changes import CHANGES, Statement
from verify.drawn_truth import PROMISE, Truth, draw

# A relative error of `PROMISE` in the objective leaves its square root in x.
X_TOLERANCE = PROMISE**0.5
REFUSED_START = re.compile(r"(not finite|infinite|outside).*(x0|start)|(x0|start).*domain")


class Case(NamedTuple):
    change: str
    statement: Statement
    truth: Truth

    def __str__(self):
        return f"{self.statement.problem} [{self.change}]"

    @property
    def unit(self):
        return self.statement.loss.unit

    def arguments(self):
        return self.statement.arguments()


class Outcome(NamedTuple):
    """`false` says what is untrue in a result, and is empty if nothing is."""

    false: str
    status: str
    is_right: bool
    is_proof: bool
    seconds: float


class NoReferenceError(Exception):
    """Neither Clarabel nor SCS reached a verdict on a drawn problem."""


def case(number, change=None, references=None):
    """Return a problem under a change, or None if that change does not apply to it.

    By default the changes take turns. `references` is a dict that keeps the truths by number.
    """
    problem, references = draw(number), {} if references is None else references
    if number not in references:
        references[number] = problem.truth()
    if (truth := references[number]) is None:
        raise NoReferenceError(f"{problem}: cvxpy reached no verdict")
    names = list(CHANGES)
    # The turn of a change that does not apply goes to one that is drawn from all the others.
    others = np.random.default_rng([number, 1]).permutation(names[1:]).tolist()
    for name in [change] if change else [names[number % len(names)], *others]:
        rng = np.random.default_rng([number, 2, names.index(name)])
        if (statement := CHANGES[name](problem, truth.status, rng)) is not None:
            return Case(name, statement, truth)
    return None


def falsehoods(found, result):
    """Yield what is false in a result. Everything is measured in the original problem's units."""
    statement, truth, problem = found.statement, found.truth, found.statement.problem
    x, fun = statement.original(result.x), result.fun / found.unit
    is_feasible_claimed = result.success or result.status == "unbounded"
    if result.success != (result.status == "converged"):
        yield f"success is {result.success} with the status {result.status}"
    if result.status in ("converged", "infeasible", "unbounded") and result.status != truth.status:
        yield f"the status is {result.status}, but should be {truth.status}"
        return
    if is_feasible_claimed and not (off := problem.violation(x)) <= PROMISE * (1 + abs(x).max()):
        yield f"x breaks a constraint by {off:.1e}"
    ray = result.certificate.ray
    if result.status == "infeasible" and (
        ray is None or not problem.is_refuted_by(statement.original_normals(ray))
    ):
        yield "the ray does not show that the problem is infeasible"
    if result.status == "unbounded" and (
        ray is None or not problem.falls_along(statement.original(ray))
    ):
        yield "the ray does not show that the problem is unbounded"
    if truth.status == "unbounded" and result.gap is not None and result.gap < np.inf:
        yield "a gap on an unbounded problem"
    if truth.status != "converged":
        return
    slack = 5 * truth.error
    if result.gap is not None and (gap := result.gap / found.unit) < fun - truth.minimum - slack:
        yield f"a gap of {gap:.1e} on an excess of {fun - truth.minimum:.1e}"
    if not result.success:
        return
    for name, value in ("fun", fun), ("the objective at x", problem.objective(x)):
        if not abs(value - truth.minimum) <= PROMISE * abs(truth.minimum) + slack:
            yield f"{name} is {value:.9g}, but the minimum is {truth.minimum:.9g}"
            return
    if problem.has_one_minimiser and (off := abs(x - truth.x).max()) > X_TOLERANCE * (
        1 + np.abs(truth.x).max()
    ):
        yield f"x is {off:.1e} from the only minimiser"
    if (extra := statement.extra) is not None and (
        off := abs(result.x[-1] - extra).max()
    ) > PROMISE * (1 + extra):
        yield f"the extra variable is {off:.1e} from {extra:g}"


def judge(found, **options):
    """Solve a case with these options of `minimize`. Any other warning counts as an exception."""
    began, x0 = time.perf_counter(), None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", pp.ConvergenceWarning)
            f, g, x0 = found.arguments()
            began = time.perf_counter()
            result = pp.minimize(f, g, x0, **options)
    except Exception as error:
        seconds = time.perf_counter() - began
        is_refusal = isinstance(error, ValueError) and REFUSED_START.search(str(error))
        if is_refusal and isinstance(x0, pp.Result) and is_outside(found, x0.x):
            return Outcome("", "refused", True, False, seconds)
        return Outcome(f"{type(error).__name__}: {error}", "exception", False, False, seconds)
    seconds = time.perf_counter() - began
    with np.errstate(all="ignore"):
        false = "; ".join(falsehoods(found, result))
    is_proof = result.success and result.certificate.kind == "gap"
    return Outcome(false, result.status, result.status == found.truth.status, is_proof, seconds)


def is_outside(found, x):
    """Return whether a refusal of this start can be true, which needs a loss that overflows."""
    return found.statement.loss.name in ("Poisson", "Tweedie") or not abs(x).max() < 1e100


def complaint(found, outcome):
    """Return one line on a result that is false, wrong or unproven, and else an empty string."""
    if outcome.false:
        return f"FALSE     {found}: {outcome.false}"
    if not outcome.is_right:
        return f"WRONG     {found}: {outcome.status}, but should be {found.truth.status}"
    return f"UNPROVEN  {found}" if outcome.status == "converged" and not outcome.is_proof else ""


def shares(outcomes):
    """Return the share of right statuses, and the share of the successes that are proofs."""
    proofs = [outcome.is_proof for outcome in outcomes if outcome.status == "converged"]
    return np.mean([outcome.is_right for outcome in outcomes]), np.mean(proofs or [np.nan])


def print_shares(outcomes):
    line = "{:<11}{:>7}{:>7}{:>14}{:>9}{:>12}{:>13}".format
    print(line("change", "cases", "false", "right status", "proofs", "median, ms", "longest, ms"))
    rows = outcomes | {"all": [outcome for some in outcomes.values() for outcome in some]}
    for name, some in rows.items():
        if some:
            false, seconds = sum(bool(one.false) for one in some), [one.seconds for one in some]
            times = (f"{1e3 * value:.0f}" for value in (np.median(seconds), max(seconds)))
            print(line(name, len(some), false, *(f"{s:.1%}" for s in shares(some)), *times))


def fingerprint():
    """Return a digest of the files that draw the problems, so that no stale cache is read."""
    files = (Path(__file__).with_name(f"drawn_{part}.py") for part in ("losses", "terms", "truth"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def read_references(path):
    stored = json.loads(path.read_text()).get(fingerprint(), {}) if path and path.exists() else {}
    return {int(number): truth and Truth(*truth) for number, truth in stored.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=3000, help="how many problems to draw")
    parser.add_argument("--first", type=int, default=0, help="the number of the first")
    parser.add_argument("--change", choices=CHANGES, help="by default, the changes take turns")
    parser.add_argument("--only", type=int, help="one problem, by default under every change")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the references")
    args = parser.parse_args()
    pairs = [(number, args.change) for number in range(args.first, args.first + args.count)]
    if args.only is not None:
        pairs = [(args.only, name) for name in ([args.change] if args.change else CHANGES)]
    references, outcomes = read_references(args.cache), {name: [] for name in CHANGES}
    try:
        for number, change in pairs:
            try:
                found = case(number, change, references)
            except NoReferenceError as error:
                print(f"NO TRUTH  {error}", flush=True)
                continue
            if found is not None:
                outcomes[found.change].append(outcome := judge(found, time_limit=1))
                if line := complaint(found, outcome):
                    print(line, flush=True)
    finally:
        if args.cache:
            args.cache.write_text(json.dumps({fingerprint(): references}))
        print_shares(outcomes)


if __name__ == "__main__":
    main()
