"""Run groups of checks on drawn cases."""

from collections.abc import Callable, Sequence

from hypothesis import given, settings
from hypothesis import strategies as st

from proxpgd.testing import (
    against_cvxpy,
    against_enumeration,
    contract,
    nonconvex_properties,
    properties,
)
from proxpgd.testing.cases import Case, Subject, cases
from proxpgd.testing.reference import Tally

GROUPS: dict[str, Sequence[Callable[[Case, Tally], None]]] = {
    "reference": against_cvxpy.CHECKS,
    "optimality": against_cvxpy.FURTHER_CHECKS,
    "properties": properties.CHECKS,
    "contract": contract.CHECKS,
}
# What stands in for each group when the trait ``convex`` is false.
_NONCONVEX: dict[str, Sequence[Callable[[Case, Tally], None]]] = {
    "reference": against_enumeration.CHECKS,
    "properties": nonconvex_properties.CHECKS,
    "contract": contract.CHECKS,
}


def groups_for(convex: bool) -> list[str]:
    """Return the names of the groups that apply."""
    return list(GROUPS if convex else _NONCONVEX)


def run(
    group: str, subjects: st.SearchStrategy[Subject], tally: Tally, options: settings | None = None
) -> None:
    """Run one group of checks, and raise AssertionError with a shrunk counterexample."""

    @settings(options, database=None, report_multiple_bugs=False)
    @given(cases(subjects))
    def check(case: Case) -> None:
        for one in (GROUPS if case.op.convex else _NONCONVEX)[group]:
            one(case, tally)

    check()
    tally.require_reliable(compares=group == "reference")
