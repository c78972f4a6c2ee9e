"""The checks of nonconvex operators can fail, with a reference and without one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.testing import against_enumeration, suite
from proxpgd.testing.cases import Reference, Subject, cases
from proxpgd.testing.reference import Tally
from verify.strategies import STRATEGIES
from verify.strategies.nonconvex import REFERENCES
from verify.test_wrong_operators import UNSHRUNK


class LocalMinimum(pp.LogSum):
    """Takes the nonzero local minimum wherever there is one, even if 0 is better."""

    def __init__(self):
        super().__init__(1.0, 0.1)

    def prox(self, v, step=1.0, axis=None, out=None):
        discriminant = (np.abs(v) + 0.1) ** 2 - 4 * step
        root = (np.abs(v) - 0.1 + np.sqrt(np.abs(discriminant))) / 2
        return np.sign(v) * np.where(discriminant > 0, np.maximum(root, 0), 0)


class WrongThreshold(pp.L0Norm):
    def prox(self, v, step=1.0, axis=None, out=None):
        return np.where(np.abs(v) > np.sqrt(step), v, 0)


class StepIgnored(pp.SCAD):
    def prox(self, v, step=1.0, axis=None, out=None):
        return super().prox(v, 1.0)


class ShortStepsOnly(pp.MCP):
    """Right while the scalar problem is convex, and cuts at γ·weight beyond."""

    def __init__(self):
        super().__init__(1.0, 0.5)

    def prox(self, v, step=1.0, axis=None, out=None):
        return super().prox(v, step) if step < 0.5 else np.where(np.abs(v) > 0.5, v, 0)


class SlightlyOff(pp.LHalf):
    def prox(self, v, step=1.0, axis=None, out=None):
        return super().prox(v, step) * (1 - 1e-3)


class LargestNotLongest(pp.L0Ball):
    def __init__(self):
        super().__init__(1)

    def project(self, v, axis=None, out=None):
        return np.where(np.arange(len(v)) == np.argmax(v.real), v, 0)

    def __call__(self, x):
        return pp.L0Ball(1)(x)


class FarSide(pp.Sphere):
    def project(self, v, axis=None, out=None):
        return -super().project(v)

    def __call__(self, x):
        return pp.Sphere()(x)


class OtherFunction(pp.L0Norm):
    """The true prox and value of a function other than the one that it names."""

    def __init__(self):
        self.weight, self._actual = 1.0, pp.L0Norm(1.001)

    def prox(self, v, step=1.0, axis=None, out=None):
        return self._actual.prox(v, step)

    def _value_stack(self, x, slack):
        return self._actual._value_stack(x, slack)


class Integers(pp.Operator):
    """A user's operator, with nothing but a value and a prox."""

    convex = False

    def _value(self, x):
        return 0.0 if np.array_equal(x, np.round(x)) else np.inf

    def _prox(self, v, step):
        return np.round(v)


class RoundedDown(Integers):
    def _prox(self, v, step):
        return np.floor(v)


WRONG = {
    LocalMinimum: "log_sum",
    WrongThreshold: "l0_norm",
    StepIgnored: "scad",
    ShortStepsOnly: "mcp",
    SlightlyOff: "l_half",
    LargestNotLongest: "l0_ball",
    FarSide: "sphere",
}


def run(op, reference=None):
    tally = Tally()
    suite.run("reference", st.just(Subject(op, (3,), reference=reference)), tally, UNSHRUNK)
    return tally


@pytest.mark.parametrize("name", [name for name, cls in pp.registry.items() if not cls.convex])
def test_has_a_reference(name):
    @settings(max_examples=5)
    @given(STRATEGIES[name])
    def check(subject):
        assert subject.reference, f"{name} is not convex, so its strategy needs reference="

    check()


@pytest.mark.parametrize("cls", WRONG)
def test_is_caught_by_its_reference(cls):
    subject = Subject(cls(), (3,), reference=REFERENCES[WRONG[cls]](cls()))

    @settings(UNSHRUNK, max_examples=300, report_multiple_bugs=False)
    @given(cases(st.just(subject)))
    def check(case):
        against_enumeration.matches_reference(case, Tally())

    with pytest.raises(AssertionError, match="the reference finds a better point"):
        check()


@pytest.mark.parametrize("cls", [*WRONG, RoundedDown])
def test_is_caught_without_a_reference(cls):
    with pytest.raises(AssertionError, match="a search finds a better point"):
        run(cls())


def test_a_wrong_value_is_caught():
    with pytest.raises(AssertionError, match="the value is not the reference's"):
        run(OtherFunction(), REFERENCES["l0_norm"](OtherFunction()))


def test_a_right_operator_needs_no_reference():
    assert run(Integers()).compared > 0


def test_a_reference_that_misses_the_minimum_does_not_pass():
    op = pp.L0Norm()
    with pytest.raises(AssertionError, match="reference solves failed"):
        run(op, Reference(op, lambda v, step: [0 * v]))
