"""Run groups of checks on drawn cases."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from unittest import mock

from hypothesis import Phase, given, reporting, settings
from hypothesis import strategies as st
from hypothesis.internal.conjecture import engine

from proxpgd.testing import (
    against_cvxpy,
    against_enumeration,
    contract,
    derivatives,
    nonconvex_properties,
    properties,
)
from proxpgd.testing.cases import Case, Subject, cases
from proxpgd.testing.reference import Tally

SHRINKING_SECONDS = 5.0

GROUPS: dict[str, Sequence[Callable[[Case, Tally], None]]] = {
    "reference": against_cvxpy.CHECKS,
    "optimality": against_cvxpy.FURTHER_CHECKS,
    "properties": properties.CHECKS,
    "contract": contract.CHECKS,
    "derivatives": derivatives.CHECKS,
}
# What stands in for each group when the trait ``convex`` is false.
_NONCONVEX: dict[str, Sequence[Callable[[Case, Tally], None]]] = {
    "reference": against_enumeration.CHECKS,
    "properties": nonconvex_properties.CHECKS,
    "contract": contract.CHECKS,
    "derivatives": derivatives.CHECKS,
}


def groups_for(convex: bool) -> list[str]:
    """Return the names of the groups that apply."""
    return list(GROUPS if convex else _NONCONVEX)


@contextmanager
def bounded_shrinking() -> Iterator[None]:
    """Make every hypothesis test report its simplest failure after `SHRINKING_SECONDS`.

    Hypothesis has no setting for this, only a constant of five minutes. If a release drops the
    constant, the checks still run, and shrink for longer.
    """
    report = reporting.current_reporter()

    def reword(message: object) -> None:
        # Hypothesis's own message would speak of five minutes, and ask for a bug report.
        if "more than five minutes working to shrink" in str(message):
            message = f"Shrinking stopped after {SHRINKING_SECONDS:g} s; a simpler case may exist."
        report(message)

    with (
        mock.patch.object(engine, "MAX_SHRINKING_SECONDS", SHRINKING_SECONDS, create=True),
        reporting.with_reporter(reword),
    ):
        yield


def check_settings(options: settings | None) -> settings:
    """Return these settings, or those of the profile, changed to report one failure soon."""
    # The explain phase traces every line, which would leave little of the time for shrinking.
    phases = [phase for phase in (options or settings()).phases if phase is not Phase.explain]
    return settings(options, database=None, phases=phases, report_multiple_bugs=False)


def run(
    group: str, subjects: st.SearchStrategy[Subject], tally: Tally, options: settings | None = None
) -> None:
    """Run one group of checks, and raise AssertionError with a shrunk counterexample."""

    @check_settings(options)
    @given(cases(subjects))
    def check(case: Case) -> None:
        for one in (GROUPS if case.op.convex else _NONCONVEX)[group]:
            one(case, tally)

    with bounded_shrinking():
        check()
    tally.require_reliable(compares=group == "reference")
