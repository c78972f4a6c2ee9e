"""The checks can fail: each deliberately wrong operator is caught."""

import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.testing import reference, suite
from proxpgd.testing.cases import Subject

UNSHRUNK = settings(max_examples=60, phases=[Phase.generate], derandomize=True)


class StepIgnored(pp.L1Norm):
    def prox(self, v, step=1.0, axis=None, out=None):
        return super().prox(v, 1.0, axis, out)


class SlightlyOffPenalty(pp.L1Norm):
    def prox(self, v, step=1.0, axis=None, out=None):
        return super().prox(v, step) + 1e-4


class WrongValue(pp.L1Norm):
    def __call__(self, x):
        return 1.001 * super().__call__(x)


class InteriorMoved(pp.L2Ball):
    def project(self, v, axis=None, out=None):
        return v / np.linalg.norm(v) if np.any(v) else v


class SlightlyOffSet(pp.L1Ball):
    def project(self, v, axis=None, out=None):
        return super().project(v) * (1 - 1e-4)


class Constant(pp.Simplex):
    def project(self, v, axis=None, out=None):
        return np.full(np.shape(v), 1 / np.size(v))


class FeasibleButNotNearest(pp.L1Ball):
    def project(self, v, axis=None, out=None):
        return v / max(1.0, np.abs(v).sum())


class WrongSet(pp.ConvexSet):
    """A true projection, onto a set other than the one that the model defines."""

    def _project(self, v):
        return np.clip(v, -1.0001, 1.0001)

    def _cvxpy_constraints(self, x):
        return [x >= -1, x <= 1]


class WrongSupport(pp.L2Ball):
    def support(self, y):
        return float(np.abs(y).sum())


class DropsImaginaryPart(pp.L2Norm):
    def prox(self, v, step=1.0, axis=None, out=None):
        return super().prox(np.real(v), step, axis, out)


class IgnoresAxis(pp.L2Ball):
    def project(self, v, axis=None, out=None):
        return super().project(v, None, out)


WRONG_ANSWERS = [
    StepIgnored,
    SlightlyOffPenalty,
    WrongValue,
    InteriorMoved,
    SlightlyOffSet,
    Constant,
    FeasibleButNotNearest,
]
CAUGHT = [
    *((cls, group) for cls in WRONG_ANSWERS for group in ("reference", "properties")),
    (WrongSet, "reference"),
    (WrongSupport, "optimality"),
    (WrongValue, "optimality"),
    (StepIgnored, "optimality"),
    (DropsImaginaryPart, "contract"),
    (IgnoresAxis, "contract"),
]
# A constant map is the projection onto a point, so only the model can tell it from the simplex.
CAUGHT.remove((Constant, "properties"))


def run(op, group):
    suite.run(group, st.just(Subject(op, (3,))), reference.Tally(), UNSHRUNK)


@pytest.mark.parametrize(("cls", "group"), CAUGHT)
def test_is_caught(cls, group):
    with pytest.raises(AssertionError, match=f"for {cls.__name__}"):
        run(cls(), group)


def test_a_missing_model_fails():
    class NoModel(pp.ConvexSet):
        def _project(self, v):
            return v

    with pytest.raises(NotImplementedError, match="no cvxpy model"):
        run(NoModel(), "reference")


def test_failed_solves_do_not_pass():
    class EmptyModel(pp.L2Ball):
        def _cvxpy_constraints(self, x):
            return [x == 5, x == 6]

        def __call__(self, x):
            return np.inf

    with pytest.raises(AssertionError, match="reference solves failed"):
        run(EmptyModel(), "reference")
