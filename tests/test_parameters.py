"""A Parameter is its value outside a Solver, and whatever is computed from it follows it."""

import copy
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import proxpgd as pp
from proxpgd._parameters import Expression
from proxpgd.operators.parametric import parameters_of, rebuilt

A = np.array([[2.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 4.0]])
S = sparse.csr_array(A)
FIRST = {"v": np.array([1.0, 2.0, 3.0]), "c": 2.0, "M": A, "S": S}
SECOND = {"v": np.array([4.0, 0.5, 2.0]), "c": 0.25, "M": A @ A, "S": 3 * S}


def parameters():
    return {name: pp.Parameter(name, value) for name, value in FIRST.items()}


def clean(given):
    return {name: given[name]._clean(value) for name, value in SECOND.items()}


def dense(x):
    return x.toarray() if sparse.issparse(x) else x


FORMULAS = [
    *("-v", "abs(1 - v)", "A @ v", "v @ A", "M @ v", "2 * c * M", "M.T[0]", "v[1:]", "v ** c"),
    *("1 / v", "A[0] * v", "np.float64(2) * c", "[1, 2, 3] * v", "v + [c, 1, 2]", "v.dot(v)"),
    *("np.concatenate([-A @ v, np.zeros(2)])", "np.r_[1.0, 2.0, 3.0] - v", "np.tile(v, 2)"),
    *("np.where(v > 1.5, v, c)", "np.clip(v, a_min=c, a_max=None)", "v.sum()", "M.reshape(-1)"),
    *("np.add.reduce(v)", "np.linalg.eigh(M).eigenvalues", "np.linalg.solve(M, v)", "sum(v)"),
    *("np.block([[M, A], [A, c * A]])", "np.diag(v)", "np.split(v, [1])[1]", "np.sqrt(c) * A"),
    *("K @ v", "K.dot(v)", "K @ M", "v @ K", "K * c", "c * K", "K / c", "K + S", "K @ S", "K - M"),
    *("sparse.csc_matrix(K) @ v", "sparse.csc_matrix(K) * v", "sparse.coo_array(K) * c"),
    *(
        "S @ v",
        "S.T",
        "2 * c * S",
        "A @ S",
        "S.toarray()",
        "sparse.eye(3) * c",
        "sparse.eye_array(3) * v",
    ),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_arithmetic_follows_the_parameters(formula):
    given = parameters()
    expression, first, second = (
        eval(formula, {"np": np, "sparse": sparse, "A": A, "K": S, **names})
        for names in (given, FIRST, SECOND)
    )
    assert isinstance(expression, Expression)
    assert expression.shape == np.shape(first)
    for each in expression, pickle.loads(pickle.dumps(expression)), copy.deepcopy(expression):
        assert_allclose(dense(each.value), dense(first), rtol=1e-14)
        assert_allclose(dense(each.evaluate(clean(given))), dense(second), rtol=1e-14)


def test_a_long_expression_with_shared_parts_is_evaluated_once():
    x = pp.Parameter("x", 1.0)
    for _ in range(2000):
        x = (x + x) / 2
    assert x.evaluate({"x": np.float64(3.0)}) == 3.0


def test_conversions_give_the_value():
    v, c, *_ = parameters().values()
    assert_array_equal(np.asarray(v), FIRST["v"])
    assert (float(c), int(c), len(v), np.shape(v), np.ndim(c)) == (2.0, 2, 3, (3,), 0)
    assert c > 1
    assert f"{c:.2f}" == "2.00"
    assert_allclose(v, FIRST["v"])
    assert np.allclose(v, FIRST["v"])


def test_values_and_operands_are_copied():
    value, operand, lower = np.ones(2), np.ones(2), np.zeros(2)
    p = pp.Parameter("p", value)
    box = pp.Box(lower, p + operand)
    value[:] = operand[:] = lower[:] = -9.0
    assert rebuilt(box, {"p": np.array([2.0, 3.0])}) == pp.Box([0.0, 0.0], [3.0, 4.0])
    assert box == pp.Box([0.0, 0.0], [2.0, 2.0])


@pytest.mark.parametrize(
    "statement",
    [
        "a += v",
        "np.add(a, v, out=a)",
        "np.copyto(a, v)",
        "sparse.csr_array(M)",
        "aslinearoperator(np.eye(3)) @ v",
        "v.clip(v)",
        "np.r_[v, 1.0]",
        "np.full(3, c)",
        "linalg.block_diag(M, M)",
    ],
)
def test_what_would_lose_a_parameter_is_refused(statement):
    names = {"np": np, "sparse": sparse, "aslinearoperator": aslinearoperator, "a": np.zeros(3)}
    names["linalg"] = linalg
    with pytest.raises((TypeError, ValueError), match="Parameter"):
        exec(statement, names | parameters())
    assert not names["a"].any()


def test_bad_parameters_are_refused():
    with pytest.raises(TypeError, match="must be a string"):
        pp.Parameter(1.0, "a")
    with pytest.raises(ValueError, match="'a' must not hold NaN"):
        pp.Parameter("a", [1.0, np.nan])
    with pytest.raises(TypeError, match="'a' must hold numbers"):
        pp.Parameter("a", None)
    with pytest.raises(TypeError, match="holds a Parameter"):
        pp.Parameter("a", -pp.Parameter("b", 1.0))
    with pytest.raises(AttributeError, match=r"Solver\.solve"):
        pp.Parameter("a", 1.0).value = 2.0


TERMS = [
    *("Box(-v, upper=c * v)", "Box([0, c, 0], 5)", "Point(A @ v)", "L1Norm(v)", "Simplex(c)"),
    *("L1Ball(c, weights=v, center=-v)", "c * L1Norm()", "L2Norm(c) * c", "c * NonNegative()"),
    *("Translated(L1Norm(c), v)", "Composed(L1Norm(c), M)", "Composed(Box(-9, 9 * v), S)"),
    *("Affine(M[:2], v[:2])", "Polyhedron(S, v)", "HalfSpace(v, c)", "c * SquaredL2Norm(v)"),
    *("3 * SquaredL2Norm(c)", "Intersection(L2Ball(c), Box(0, v))", "L0Ball(v[0])"),
    *("SeparableSum([L1Norm(c), Box(0, v[0])], [1, 2])", "Quadratic(2 * c * M, -v)"),
    *("Quadratic(S, v)", "LeastSquares(A, v, weights=v, offset=c)", "Huber(M, v, c)"),
    *("LeastSquares(A + 1e3, v, intercept=True)", "Logistic(M, [1, 0, 1])", "Poisson(A / 9, v)"),
    *("c * Quadratic(A) + LeastSquares(M, v) / c", "c * (2 * Quadratic(M, v) + Quadratic(S))"),
]


def outcome(term):
    x = np.array([0.3, -0.2, 0.9])
    return term.prox(x) if isinstance(term, pp.Operator) else term(x)


@pytest.mark.parametrize("call", TERMS)
def test_a_term_is_that_of_its_values_and_can_be_built_again(call):
    given = parameters()
    term, first, second = (eval(call, {**vars(pp), "A": A, **x}) for x in (given, FIRST, SECOND))
    assert first._given is None
    assert type(term) is type(first)
    for each in term, pickle.loads(pickle.dumps(term)), copy.copy(term):
        assert each._given is not None
        assert_array_equal(outcome(each), outcome(first))
        assert_allclose(outcome(rebuilt(each, clean(given))), outcome(second), rtol=1e-14)


def test_what_was_given_is_known_by_argument():
    v, c, M, _ = parameters().values()
    term = pp.Composed(pp.Box(upper=v), M)
    assert term._given.keys() == {"K"}
    assert term.g._given["upper"] is v
    assert pp.Composed(term.g, A)._given == {}
    assert_array_equal(pp.Point([c, 1])._given["location"].evaluate({"c": 5.0}), [5.0, 1.0])
    f, h = pp.Quadratic(A), pp.Quadratic(M)
    (first, one), (second, other) = (c * f + 3 * h)._summands_given()
    assert first is c
    assert (one, second, other) == (f, 3.0, h)


def test_parts_without_a_changed_parameter_are_reused():
    v, c, M, _ = given = list(parameters().values())
    terms, versions = [pp.LeastSquares(M, v), pp.Composed(pp.L1Norm(c), A)], {}
    values = {p.name: p.value for p in given}
    f, g = rebuilt(terms, values := values | {"v": SECOND["v"]}, versions)
    assert g is terms[1]
    assert f is not terms[0]
    assert f._map is terms[0]._map
    same, g = rebuilt(terms, values | {"c": np.float64(5.0)}, versions)
    assert same is f
    assert g._map is terms[1]._map
    assert g.g == pp.L1Norm(5.0)


def test_integers_and_single_precision_stay_what_they_are():
    groups = pp.Parameter("groups", [0, 0, 1])
    g = rebuilt(pp.GroupNorm(groups), {"groups": groups._clean([0, 1, 1])})
    assert g == pp.GroupNorm([0, 1, 1])
    factor = np.random.default_rng(0).standard_normal((8, 2)).astype(np.float32)
    assert pp.Quadratic(pp.Parameter("Q", factor @ factor.T)).convex


def test_a_class_of_the_user_takes_parameters():
    class Band(pp.Box):
        def __init__(self, width):
            super().__init__(-float(width), width)
            self.width = width

    class Hidden(pp.Box):
        def __init__(self):
            super().__init__(0.0, pp.Parameter("c", 1.0))

    @dataclass
    class Scaling(pp.Operator):
        c: float

        def _prox(self, v, step):
            return v / (1 + step * float(self.c))

    c = pp.Parameter("c", 1.0)
    assert_array_equal(rebuilt(Band(c), {"c": c._clean(2)}).project([-5.0, 5.0]), [-2.0, 2.0])
    assert Band(c) == Band(1.0)
    for g in Hidden(), 2 * Hidden(), Scaling(c):
        with pytest.raises(TypeError, match="cannot be built again"):
            parameters_of(g)


def test_labels_are_checked_as_for_plain_values():
    pd = pytest.importorskip("pandas")
    mu = pp.Parameter("mu", pd.Series([1.0, 2.0], ["a", "b"]))
    risk = pd.DataFrame(np.eye(2), ["b", "a"], ["b", "a"])
    for build in (lambda: pp.Quadratic(risk, mu), lambda: pp.Quadratic(risk, -mu)):
        with pytest.warns(UserWarning, match="different order"):
            build()
    with pytest.warns(UserWarning, match="different order"):
        assert_array_equal((risk["a"] + mu).value, [1.0, 3.0])
    with pytest.warns(UserWarning, match="different order"):
        mu._clean(risk["a"])
    with pytest.raises(TypeError, match="would not follow"):
        risk @ mu


@pytest.mark.parametrize("shift", [0.0, 1e7])
@pytest.mark.parametrize(
    "call",
    [
        *("Cox(A, v, [1, 0, 1])", "Hinge(A, v > 1.5, weights=v)", "MaxViolation(A, v)"),
        *("Multinomial(A, [0, 1, 2], weights=v, intercept=True)", "Tweedie(A, v, 2)"),
        *("Quantile(A, v, 0.3)", "LeastSquares(A, A[0], weights=v - v.min(), intercept=True)"),
    ],
)
def test_a_matrix_that_is_handed_on_gives_the_same_loss(call, shift):
    v, names = parameters()["v"], {**vars(pp), "A": A + shift}
    f, right = (eval(call, names | {"v": x}) for x in (v, SECOND["v"]))
    x = np.random.default_rng(0).standard_normal(f.shape) / (1 + shift)
    assert rebuilt(f, {"v": SECOND["v"]})(x) == pytest.approx(right(x), rel=1e-13)
