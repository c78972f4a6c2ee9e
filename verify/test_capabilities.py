"""The checks of capabilities pass for true hooks, and catch each deliberately wrong one."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import proxpgd as pp
from proxpgd.capabilities import Block, InexactProx, Pieces, Row
from proxpgd.testing import against_cvxpy, capabilities, properties
from proxpgd.testing.cases import Subject, cases
from proxpgd.testing.reference import Tally

UNSHRUNK = settings(phases=[Phase.generate], derandomize=True, database=None)


def run(op, checks, shape=(3,), examples=60):
    @settings(UNSHRUNK, max_examples=examples)
    @given(cases(st.just(Subject(op, shape))))
    def check(case):
        for one in checks:
            one(case, Tally())

    check()


def with_pieces(parent, pieces, *args):
    return type("WrongPieces", (parent,), {"_pieces": lambda self, shape: pieces})(*args)


class Absolute(pp.Operator):
    """Σ |xᵢ|, whose dual variable halves its error at each iteration."""

    exact = False

    def _prox(self, v, step):
        return v - np.clip(v, -step, step)

    def _value(self, x):
        return np.abs(x).sum()

    def _conjugate(self, y):
        return 0.0 if np.abs(y).max() <= 1 + 1e-9 else np.inf

    def _inexact_prox(self, v, step, accuracy, warm):
        y = np.zeros_like(v) if warm is None else warm
        for _ in range(60):
            x = v - step * y
            if (excess := np.abs(x).sum() - y @ x) <= (accuracy or 1e-12):
                break
            y = (y + np.clip(v / step, -1, 1)) / 2
        return InexactProx(x, y, excess, y)


class NoExcess(Absolute):
    def _inexact_prox(self, v, step, accuracy, warm):
        return super()._inexact_prox(v, step, accuracy, warm)._replace(excess=0.0)


class TrustsItsWarmStart(Absolute):
    def _inexact_prox(self, v, step, accuracy, warm):
        result = super()._inexact_prox(v, step, accuracy, warm)
        return result if warm is None else result._replace(excess=0.0)


class ChangesItsWarmStart(Absolute):
    def _inexact_prox(self, v, step, accuracy, warm):
        result = super()._inexact_prox(v, step, accuracy, None if warm is None else warm.copy())
        if warm is not None:
            warm[...] = result.warm
        return result


class IgnoresAccuracy(Absolute):
    def _inexact_prox(self, v, step, accuracy, warm):
        return super()._inexact_prox(v, step, np.inf, warm)


class CallsItselfExact(Absolute):
    exact = True


class StopsOutside(pp.L2Ball):
    exact = False

    def _inexact_prox(self, v, step, accuracy, warm):
        return InexactProx(v, np.zeros_like(v), 0.0, None)


class WrongSplit(Absolute):
    def _split_form(self, shape):
        return [pp.Composed(pp.L1Norm(), 1.001 * np.eye(*shape))]


class InexactSplit(Absolute):
    def _split_form(self, shape):
        return [pp.Composed(Absolute(), np.eye(*shape))]


class LowMajorant(pp.LogSum):
    def _convex_majorant(self, x):
        return 0.5 * super()._convex_majorant(x)


class WideDualBall(Absolute):
    def _conjugate(self, y):
        return 0.0 if np.abs(y).max() <= 1.01 else np.inf


class LowConjugate(pp.SquaredL2Norm):
    def _conjugate(self, y):
        return 0.49 * np.vdot(y, y).real


class NegativeAtZero(Absolute):
    def _conjugate(self, y):
        return super()._conjugate(y) - 0.01


class ScaleOverOne(pp.SquaredL2Norm):
    def _dual_scale(self, y):
        return 2.0


class FalselyHomogeneous(pp.HuberPenalty):
    _homogeneous = True


class FalselyStronglyConvex(pp.L1Norm):
    _modulus = 0.1


class FalselySigned(pp.Simplex):
    _symmetry = "signed"


SUM = Row(1.0, 1.0, True)
WRONG = [
    (with_pieces(pp.L1Norm, Pieces(l1=1.001)), "other values"),
    (with_pieces(pp.L1Norm, Pieces(l1=1.0, kink=0.01)), "other values"),
    (with_pieces(pp.Box, Pieces(-1, 0.99), -1, 1), "exclude a point"),
    (with_pieces(pp.Box, Pieces(-1, 1.01), -1, 1), "admit a point"),
    (with_pieces(pp.Simplex, Pieces(rows=(SUM,))), "admit a point"),
    (with_pieces(pp.Simplex, Pieces(0.0, rows=(SUM._replace(equation=False),))), "admit a point"),
    (with_pieces(pp.L1Ball, Pieces(rows=(Row(0.0, 0.99, False, 1.0),))), "exclude a point"),
    (NoExcess(), "ε-subgradient"),
    (TrustsItsWarmStart(), "ε-subgradient"),
    (ChangesItsWarmStart(), "warm start was changed"),
    (IgnoresAccuracy(), "accuracy is not met"),
    (CallsItselfExact(), "dual point is too low"),
    (StopsOutside(), "leaves the domain"),
    (WrongSplit(), "split form has other values"),
    (InexactSplit(), "not exact"),
    (LowMajorant(), "majorant passes under"),
    (WideDualBall(), "dual point is too low"),
    (LowConjugate(), "dual point is too low"),
    (NegativeAtZero(), "too low"),
    (ScaleOverOne(), "dual scale"),
    (FalselyHomogeneous(), "not homogeneous"),
    (FalselyStronglyConvex(), "modulus"),
    (FalselySigned(), "symmetry"),
]
CHECKS = *capabilities.CHECKS, properties.traits_are_true


@pytest.mark.parametrize(("op", "claim"), WRONG, ids=[type(op).__name__ for op, _ in WRONG])
def test_is_caught(op, claim):
    with pytest.raises(AssertionError, match=claim):
        run(op, CHECKS)


ALL = np.arange(3)


@pytest.mark.parametrize(
    ("parent", "form"),
    [
        (pp.L1Norm, [Block(ALL, least=-1.0, most=1.01)]),
        (pp.SquaredL2Norm, [Block(ALL, softness=1.01)]),
        (pp.NonNegative, [Block(ALL, least=0.0)]),
        (pp.L2Ball, [Block(None, -1.01, cones=0 * ALL[:1]), Block(ALL, cones=0 * ALL)]),
    ],
)
def test_a_wrong_conic_form_is_caught(parent, form):
    run(parent(), [against_cvxpy.conic_form_has_the_prox])
    wrong = type("WrongForm", (parent,), {"_conic_form": lambda self, shape: form})()
    with pytest.raises(AssertionError, match="conic form"):
        run(wrong, [against_cvxpy.conic_form_has_the_prox])


LENS = pp.Intersection(pp.L2Ball(), pp.L2Ball(center=0.5))
TV = pp.TotalVariation2D(0.5, tol=1e-7)


@pytest.mark.parametrize(
    ("op", "shape"),
    [
        (Absolute(), (3,)),
        (pp.Conjugate(Absolute()), (3,)),
        (pp.Precomposed(Absolute(), [[1, 1, 0], [1, -1, 0]]), (3,)),
        (pp.SeparableSum([LENS, pp.L1Norm(), Absolute()], [2, 1, 2]), (5,)),
        (pp.Regularized(pp.Tilted(pp.Translated(2 * TV, 1.0), 0.5), 2.0, center=1.0), (2, 3)),
        (pp.Intersection(pp.CorrelationMatrices(tol=1e-12), pp.Box(0, 1)), (3, 3)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_rules_pass_the_inexact_prox_through(op, shape):
    assert op._inexact_prox(np.ones(shape), 1.0, 1e-3, None) is not None
    checks = capabilities.inexact_prox_is_bounded, capabilities.split_form_adds_up
    nested = isinstance(op, pp.Intersection)  # Each of its iterations is a Newton solve.
    run(op, checks, shape, examples=5 if nested else 60)


@pytest.mark.parametrize(
    ("parent", "hook", "offered", "claim"),
    [
        (pp.L1Ball, "_column_pieces", Pieces(rows=(Row(0.0, 1.0, False, 1.0),)), "independent"),
        (pp.NonNegative, "_column_pieces", Pieces(lower=0.01), "exclude a point"),
        (pp.L1Norm, "_column_pieces", Pieces(l1=1.01), "other values"),
        (pp.NegativeLogDet, "_log_det_weight", 1.01, "that multiple"),
    ],
)
def test_a_wrong_claim_about_matrices_is_caught(parent, hook, offered, claim):
    op = type("Wrong", (parent,), {hook: lambda self, *shape: offered})()
    with pytest.raises(AssertionError, match=claim):
        run(op, CHECKS, shape=(3, 3))
