"""Parts of the contract that the drawn checks in verify/ do not reach."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import proxpgd as pp

BALL = pp.L1Ball()
V = np.array([3.0, -1.0, 0.5])


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (TypeError, "must hold numbers", lambda: BALL.project("abc")),
        (TypeError, "must hold numbers", lambda: BALL.project(None)),
        (TypeError, "must be dense", lambda: BALL.project(sparse.eye_array(2))),
        (TypeError, "masked", lambda: BALL.project(np.ma.array([1, 2], mask=[0, 1]))),
        (ValueError, "rectangular", lambda: BALL.project([[1], [1, 2]])),
        (ValueError, "out of bounds", lambda: BALL.project(V, axis=1)),
        (TypeError, "axis must be", lambda: BALL.project(V, axis=0.5)),
        (ValueError, "shape of v", lambda: BALL.project(V, out=np.zeros(2))),
        (TypeError, "cannot hold", lambda: BALL.project(V, out=np.zeros(3, int))),
        (TypeError, "cannot hold", lambda: BALL.project(V, out=np.zeros(3, np.float32))),
        (TypeError, "cannot hold", lambda: BALL.project(V * 1j, out=np.zeros(3))),
        (ValueError, "read-only", lambda: BALL.project(V, out=np.broadcast_to(0.0, 3))),
        (ValueError, "not separable", lambda: BALL.prox(V, [1, 2, 3])),
        (ValueError, "step has shape", lambda: pp.L1Norm().prox(V, [1, 2])),
        (ValueError, "must be positive", lambda: pp.L1Norm().prox(V, [1, 0, 1])),
        (ValueError, "weights has shape", lambda: pp.L1Ball(weights=[1, 2]).project(V)),
        (ValueError, "lower has shape", lambda: pp.Box(np.zeros((3, 1))).project(V)),
        (ValueError, "points of shape", lambda: pp.Hyperplane([1, 2], 0).project(V)),
        (ValueError, "overflows", lambda: pp.Box(1e300).project(np.float32([1]))),
        (ValueError, "overflows", lambda: pp.Simplex(1e300).project(np.float32([1, 2]))),
        (ValueError, "must be finite", lambda: BALL([nan])),
        (ValueError, "must be finite", lambda: BALL.support([inf])),
        (ValueError, "one of", lambda: pp.L1Ball(method="fast")),
        (ValueError, "radius must be a number", lambda: pp.L1Ball(nan)),
        (TypeError, "radius must hold", lambda: pp.L1Ball("1")),
        (TypeError, "must be real", lambda: pp.L1Ball(1j)),
        (ValueError, "not be negative", lambda: pp.L1Norm([1, -1])),
        (ValueError, "within a factor", lambda: pp.L1Ball(weights=[1e-200, 1])),
        (ValueError, "NaN", lambda: pp.Box(nan)),
        (ValueError, "broadcast", lambda: pp.Box([0, 0], [1, 1, 1])),
        (ValueError, "b must have shape", lambda: pp.Affine([[1, 2]], [1, 2])),
        (TypeError, "must be real", lambda: pp.Polyhedron([[1j]], [1])),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("op", [BALL, pp.L2Ball(), pp.L1Norm(), pp.Box(0, 1)], ids=repr)
def test_unusual_arrays(op):
    expected = op.prox(V)
    unaligned = np.ndarray(3, float, bytearray(25), offset=1)
    unaligned[:] = V
    for v in V.astype(">f8"), V.astype(np.float16), V.astype(object), unaligned:
        assert_array_equal(op.prox(v), expected, strict=True)
    assert op.prox(3.0).shape == ()
    assert op.prox(np.zeros((0, 3)), axis=1).shape == (0, 3)
    assert op.prox([]).shape == (0,)
    assert_array_equal(op.prox(V, np.array([1.0])), expected)


@pytest.mark.parametrize("d", [6, 100, 40_000])
def test_out_may_overlap_v(d, rng):
    memory = rng.standard_normal(d + 1)
    expected = BALL.project(memory[:-1])
    assert_array_equal(BALL.project(memory[:-1], out=memory[1:]), expected)
    rows = rng.standard_normal((3, d))
    expected = BALL.project(rows, axis=1)
    assert BALL.project(rows, axis=1, out=rows) is rows
    assert_array_equal(rows, expected)


def test_a_complex_parameter_gives_a_complex_result():
    x = pp.L2Ball(1, center=[3j]).project(np.float32([0]))
    assert_array_equal(x, np.complex64([2j]), strict=True)


def test_parameters_are_copied():
    weights, A = np.ones(3), sparse.csr_array([[1.0, 1.0, 1.0]])
    norm, plane = pp.L1Norm(weights), pp.Affine(A, [1])
    weights[:] = A.data[:] = 5
    assert norm(V) == 4.5
    assert plane.A.sum() == 3


def test_prints_as_its_call():
    assert repr(pp.L1Ball(2, weights=[1, 2])) == "L1Ball(radius=2.0, weights=[1.0, 2.0])"
    assert repr(pp.Simplex(method="sort")) == "Simplex(total=1.0, method='sort')"
    assert repr(pp.NonNegative()) == "NonNegative()"


@dataclass(frozen=True)
class Floor(pp.ConvexSet):
    level: float = 0.0

    def _project(self, v):
        assert v.ndim == 1
        return np.maximum(v, self.level)


def test_a_subclass_gets_the_whole_contract():
    op = pickle.loads(pickle.dumps(Floor(1.0)))
    v = np.float32([[0, 2], [3, -1]])
    for axis in None, 0, 1:
        assert_array_equal(op.project(v, axis), np.float32([[1, 2], [3, 1]]), strict=True)
    assert op.contains([1, 2])
    assert op([0, 2]) == inf
    assert_allclose(pp.minimize(pp.LeastSquares(np.eye(2), [0, 2]), op).x, [1, 2])


def test_a_subclass_cannot_write_to_the_callers_array():
    class Careless(pp.Operator):
        def _prox(self, v, step):
            v *= 2
            return v

    with pytest.raises(ValueError, match="read-only"):
        Careless().prox(V)


def test_registry():
    from proxpgd.operators.registry import _classes

    assert pp.registry["l1_ball"] is pp.L1Ball
    with pytest.raises(TypeError):
        pp.registry["floor"] = Floor
    with pytest.raises(ValueError, match="taken"):
        pp.register("l1_ball")(Floor)
    with pytest.raises(ValueError, match="snake_case"):
        pp.register("Floor")
    with pytest.raises(TypeError, match="subclasses of Operator"):
        pp.register("floor")(int)
    try:
        assert pp.register("floor")(Floor) is pp.registry["floor"] is Floor
    finally:
        del _classes["floor"]
