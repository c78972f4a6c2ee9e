"""Losses as people state them: subclasses, Hessians, forms, masks, images, offsets and pickles."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxpgd as pp
from proxpgd.capabilities import LinearForm
from proxpgd.linalg.gram import Gram
from proxpgd.testing import check_loss

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((12, 6)), RNG.standard_normal(12)
# Gradient steps need tens of thousands of steps on these columns, and Newton steps a few.
RAW = (A + 2) * np.geomspace(1e-2, 1e2, 6)
X, G = RNG.standard_normal(6), pp.L1Norm(0.3)
METHODS = ["auto", "pgd", "fista", "spg"]


def assert_same_answer(result, expected):
    assert result.success
    assert expected.success
    assert result.fun == pytest.approx(expected.fun, rel=1e-6)
    assert_allclose(result.x.ravel(), expected.x.ravel(), rtol=1e-4, atol=1e-5)


class Squares(pp.Loss):
    def __init__(self, A=A):
        self.A = A

    def value_and_grad(self, x):
        residual = self.A @ x - B
        return residual @ residual / 2, self.A.T @ residual


class TwoMethods(pp.Loss):
    def __call__(self, x):
        return Squares()(x)

    def grad(self, x):
        return Squares().grad(x)


class Careless(pp.Loss):
    buffer = np.zeros(6)

    def value_and_grad(self, x):
        value, self.buffer[:] = Squares().value_and_grad(x)
        x[:] = np.nan
        return value, self.buffer


class Mixin:
    def value_and_grad(self, x):
        return Squares().value_and_grad(x)


class Mixed(Mixin, pp.Logistic):
    def __init__(self):
        super().__init__(A, B > 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [Squares, TwoMethods, Careless, Mixed])
def test_a_subclass_needs_only_its_mathematics(kind, method):
    f, same = kind(), pp.LeastSquares(A, B)
    assert (f(X), (2 * f + same)(X)) == pytest.approx((same(X), 3 * same(X)))
    assert_allclose(f.grad(X), same.grad(X))
    result = pp.minimize(f, G, np.zeros(6), method=method)
    assert_same_answer(result, pp.minimize(same, G))
    assert (result.gap, result.certificate.kind) == (None, "stationary")


@pytest.mark.parametrize("methods", [(), ("__call__",), ("grad",)])
def test_a_subclass_without_its_mathematics_is_told_so(methods):
    f = type("Partial", (pp.Loss,), {name: getattr(TwoMethods, name) for name in methods})()
    with pytest.raises(NotImplementedError, match="Partial must define value_and_grad"):
        pp.minimize(f, x0=X)


class Tilted(pp.LeastSquares):
    def value_and_grad(self, x):
        value, gradient = super().value_and_grad(x)
        return value + 50 * x @ x - x.sum() - 100, gradient + 100 * x - 1


class TiltedInTwoMethods(pp.LeastSquares):
    def __call__(self, x):
        return super().__call__(x) + 50 * x @ x - x.sum() - 100

    def grad(self, x):
        return super().grad(x) + 100 * x - 1


class Grandchild(Tilted):
    convex = True


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [Tilted, TiltedInTwoMethods, Grandchild])
def test_an_override_is_obeyed_and_drops_what_it_inherited(kind, method):
    f, same = kind(A, B), pp.Quadratic(A.T @ A + 100 * np.eye(6), -A.T @ B - 1)
    assert (f.smoothness, f.strong_convexity, f.convex) == (None, 0, kind is Grandchild)
    assert f(X) == pytest.approx(same(X) + B @ B / 2 - 100)
    for loss in f, f + 0 * same, pickle.loads(pickle.dumps(f)):
        result = pp.minimize(loss, G, method=method)
        assert result.success
        assert_allclose(result.x, pp.minimize(same, G).x, atol=1e-7)


@pytest.mark.parametrize("kind", [Tilted, TiltedInTwoMethods, Grandchild])
def test_an_override_keeps_no_false_claim(kind):
    check_loss(kind(A, B), examples=5)


def test_an_override_of_a_loss_with_kinks_is_not_split_as_its_parent():
    class Doubled(pp.AbsoluteDeviation):
        convex = True

        def value_and_grad(self, x):
            value, gradient = super().value_and_grad(x)
            return 2 * value, 2 * gradient

    result = pp.minimize(Doubled(A, B), G, tol=0, max_iter=50)
    assert result.fun == pytest.approx(2 * np.abs(A @ result.x - B).sum() + G(result.x))


def test_an_override_keeps_the_intercept_of_its_parent():
    result = pp.minimize(Tilted(A, B + 5, intercept=True))
    assert result.intercept == pytest.approx(np.mean(B + 5 - A @ result.x))


def test_a_subclass_that_overrides_no_mathematics_keeps_everything():
    class Named(pp.LeastSquares):
        def __init__(self):
            super().__init__(RAW, B)

    result = pp.minimize(Named(), G)
    assert result.certificate.kind == "gap"
    assert result.nit <= 3


class WithHessian(Squares):
    convex, shape = True, (6,)

    def _hessian(self, x):
        return self.A.T @ self.A


class WithForm(Squares):
    convex, shape = True, (6,)

    def _form(self):
        return LinearForm(
            self.A,
            lambda z: ((z - B) @ (z - B) / 2, z - B),
            curvature=np.ones_like,
            row_derivative=lambda z, rows: z - B[rows],
        )


class WithBoth(WithHessian):
    def _form(self):
        return LinearForm(self.A, lambda z: ((z - B) @ (z - B) / 2, z - B))


class OverriddenWithHessian(pp.LeastSquares):
    convex = True

    def value_and_grad(self, x):
        return super().value_and_grad(x)

    def _hessian(self, x):
        return RAW.T @ RAW


def function(**options):
    return pp.Function(Squares(RAW).value_and_grad, True, convex=True, **options)


H = RAW.T @ RAW
SECOND_ORDER = {
    "_hessian": WithHessian(RAW),
    "_form": WithForm(RAW),
    "both": WithBoth(RAW),
    "override": OverriddenWithHessian(RAW, B),
    "sum": WithHessian(RAW) / 2 + WithForm(RAW) / 2,
    "hess": function(hess=lambda x: H),
    "sparse hess": function(hess=lambda x: sparse.coo_matrix(H)),
    "operator hess": function(hess=lambda x: aslinearoperator(H)),
    "hessp": function(hessp=lambda x, p: H @ p),
}


@pytest.mark.parametrize("shape", [(6,), (2, 3)])
@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_a_hessian_brings_newton_steps_and_a_proof(kind, shape):
    f = SECOND_ORDER[kind]
    result = pp.minimize(f, G, np.zeros(shape if f.shape else 6), max_iter=10)
    assert_same_answer(result, pp.minimize(pp.LeastSquares(RAW, B), G))
    assert result.gap <= 1e-6 * result.fun


def test_those_columns_defeat_gradient_steps():
    with pytest.warns(pp.ConvergenceWarning):
        pp.minimize(function(), G, np.zeros(6), method="fista", max_iter=1000)


def test_those_columns_are_solved_without_a_hessian_too():
    result = pp.minimize(function(), G, np.zeros(6), max_iter=1000)
    assert_same_answer(result, pp.minimize(pp.LeastSquares(RAW, B), G))


def test_a_hessian_of_a_function_of_a_matrix():
    W = np.geomspace(1e-4, 1e4, 6).reshape(2, 3)
    for options in {"hess": lambda x: W}, {"hessp": lambda x, p: W * p}:
        f = pp.Function(lambda x: ((W * x * x / 2 - x).sum(), W * x - 1), True, **options)
        assert_allclose(pp.minimize(f, x0=np.zeros((2, 3)), max_iter=10).x, 1 / W)


def test_a_form_brings_sampling():
    options = {"method": "sgd", "batch_size": 3, "rng": 0, "tol": 0, "max_iter": 20, "step": 0.01}
    mine, builtin = (pp.minimize(f, G, **options) for f in (WithForm(), pp.LeastSquares(A, B)))
    assert_allclose(mine.x, builtin.x)


def test_a_form_with_an_operator_brings_splitting():
    class Deviations(pp.Loss):
        convex, smooth, shape = True, False, (6,)

        def value_and_grad(self, x):
            return np.abs(A @ x - B).sum(), A.T @ np.sign(A @ x - B)

        def _form(self):
            phi = pp.Translated(pp.L1Norm(), B)
            return LinearForm(A, lambda z: (phi(z), np.sign(z - B)), operator=phi)

    check_loss(Deviations(), examples=5)
    g = pp.SquaredL2Norm()
    assert_same_answer(pp.minimize(Deviations(), g), pp.minimize(pp.AbsoluteDeviation(A, B), g))


IMAGE = RNG.standard_normal((3, 4))
MASK = np.arange(12).reshape(3, 4) % 5 > 0
ON_ROWS = {
    pp.LeastSquares: IMAGE,
    pp.Huber: 3 * IMAGE,
    pp.AbsoluteDeviation: IMAGE,
    pp.Logistic: IMAGE > 0,
    pp.Hinge: IMAGE > 0,
    pp.SquaredHinge: IMAGE > 0,
    pp.Poisson: np.round(IMAGE**2),
    partial(pp.Tweedie, power=1.5): np.round(IMAGE**2),
}
on_rows = pytest.mark.parametrize(
    ("kind", "b"), ON_ROWS.items(), ids=lambda v: getattr(v, "__name__", "")
)


@on_rows
def test_no_matrix_with_a_mask(kind, b):
    f, g = kind(None, b, weights=MASK), pp.SquaredL2Norm(0.5)
    same = kind(np.eye(12)[MASK.ravel()], b[MASK])
    assert f.shape == (3, 4)
    for loss in f, pickle.loads(pickle.dumps(f)), copy.deepcopy(f):
        assert loss(IMAGE / 2) == pytest.approx(same(IMAGE.ravel() / 2))
        assert_allclose(loss.grad(IMAGE / 2), same.grad(IMAGE.ravel() / 2).reshape(3, 4))
    result = pp.minimize(f, g)
    assert result.x.shape == (3, 4)
    assert_same_answer(result, pp.minimize(same, g))


@on_rows
def test_no_matrix_gives_a_new_gradient_and_weighs_rows(kind, b):
    x, weights = IMAGE / 2, np.array([1.0, 0.0, 2.0])
    f = kind(None, b, weights=weights, offset=weights)
    assert not np.shares_memory(f.grad(x), x)
    rows = (w * kind(None, row)(part + w) for w, row, part in zip(weights, b, x, strict=True))
    assert f(x) == pytest.approx(sum(rows))
    assert pickle.loads(pickle.dumps(f))(x) == f(x)


def test_no_matrix_for_classes_and_violations():
    y = np.array([0, 3, 1])
    assert pp.Multinomial(None, y)(IMAGE) == pytest.approx(pp.Multinomial(np.eye(3), y)(IMAGE))
    assert pp.MaxViolation(None, IMAGE)(0 * IMAGE) == -IMAGE.min()
    for f in pp.Multinomial(None, y), pp.MaxViolation(None, IMAGE, offset=1.0):
        assert pickle.loads(pickle.dumps(f))(IMAGE) == f(IMAGE)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_matrix_acts_on_an_image(form, method):
    g = pp.NuclearNorm(1.0)
    result = pp.minimize(pp.LeastSquares(form(A), B), g, np.zeros((2, 3)), method=method)

    def by_hand(x):
        value, gradient = Squares().value_and_grad(x.ravel())
        return value, gradient.reshape(2, 3)

    assert result.x.shape == result.multipliers[0].shape == (2, 3)
    assert_same_answer(result, pp.minimize(pp.Function(by_hand, True), g, np.zeros((2, 3))))
    assert pp.certify(pp.LeastSquares(form(A), B), g, result.x).gap <= 1e-6 * result.fun


@pytest.mark.parametrize("f", [pp.LeastSquares(A, B), WithForm(), OverriddenWithHessian(A, B)])
def test_a_loss_takes_the_image_that_a_solve_returns(f):
    image = X.reshape(2, 3)
    assert f(image) == f(X)
    assert_allclose(f.grad(image), f.grad(X).reshape(2, 3), strict=True)


class WithDims(LinearOperator):
    """An operator that says what it acts on, as those of PyLops do."""

    dims = (2, 3)

    def __init__(self):
        super().__init__(float, A.shape)

    def _matvec(self, x):
        return A @ x

    def _rmatvec(self, y):
        return A.T @ y


@pytest.mark.parametrize("b", [B, B.reshape(3, 4)], ids=["flat", "image"])
def test_the_dims_of_an_operator_shape_x(b):
    f, g = pp.LeastSquares(WithDims(), b), pp.NuclearNorm(1.0)
    expected = pp.minimize(pp.LeastSquares(A, B), g, np.zeros((2, 3)))
    for loss in f, pickle.loads(pickle.dumps(f)), f + pp.SquaredL2Norm(0):
        result = pp.minimize(loss, g)
        assert result.x.shape == loss.grad(result.x).shape == (2, 3)
        assert_same_answer(result, expected)
        assert loss(result.x) + g(result.x) == pytest.approx(result.fun)


@on_rows
@pytest.mark.parametrize("method", ["auto", "sgd"])
def test_an_offset_is_a_column_whose_coefficient_is_one(kind, b, method):
    f, wider = kind(A, b.ravel(), offset=B), kind(np.column_stack([A, B]), b.ravel())
    lower, upper = np.append(np.full(6, -0.2), 1), np.append(np.full(6, 0.2), 1)
    options = {"batch_size": 3, "rng": 0, "tol": 0, "max_iter": 9, "step": 0.01}
    options = {"method": method, **options} if method == "sgd" else {}
    result = pp.minimize(f, pp.Box(-0.2, 0.2), **options)
    expected = pp.minimize(wider, pp.Box(lower, upper), np.eye(7)[6], **options)
    assert result.fun == pytest.approx(expected.fun, rel=1e-6)


def test_a_function_is_pickled_with_its_hessian():
    f = pickle.loads(pickle.dumps(pp.Function(Squares(RAW), Squares(RAW).grad, hess=hessian)))
    assert pp.minimize(f, G, np.zeros(6), max_iter=10).success


def hessian(x):
    return H


@pytest.mark.parametrize(
    ("error", "message", "call"),
    [
        (ValueError, "offset must be a number", lambda: pp.Poisson(A, B**2, offset=X)),
        (ValueError, "offset must be finite", lambda: pp.Poisson(A, B**2, offset=-np.inf)),
        (TypeError, "offset must be real", lambda: pp.Poisson(A, B**2, offset=1j)),
        (ValueError, "weights must have", lambda: pp.LeastSquares(None, IMAGE, weights=MASK.T)),
        (ValueError, "must have shape", lambda: pp.minimize(pp.Huber(None, IMAGE), x0=IMAGE.T)),
        (ValueError, "must have shape", lambda: pp.minimize(pp.Huber(A, B), x0=IMAGE)),
        (ValueError, "at least one entry", lambda: pp.LeastSquares(None, [])),
        (TypeError, "hess must be callable", lambda: function(hess=H)),
        (ValueError, "Hessian must have", lambda: pp.minimize(function(hess=lambda x: A), x0=X)),
        (ValueError, "hessp must", lambda: pp.minimize(function(hessp=lambda *_: B), x0=X)),
    ],
)
def test_bad_input(error, message, call):
    with pytest.raises(error, match=message):
        call()


class Smoother(pp.Operator):
    _ndim = 2

    def _prox(self, v, step):
        return (v + np.roll(v, 1, axis=0) + np.roll(v, 1, axis=1)) / 3


@pytest.mark.parametrize("step", [0.5, None])
def test_plain_steps_with_a_denoiser(step):
    f, x = pp.LeastSquares(None, IMAGE, weights=MASK), IMAGE
    result = pp.minimize(f, Smoother(), x, method="pgd", step=step, tol=0, max_iter=7)
    for _ in range(7):
        x = Smoother().prox(x - (step or 1.0) * f.grad(x))
    assert_array_equal(result.x, x)
    assert (result.fun, result.gap, result.nit) == (f(x), None, 7)


class Cauchy(pp.Loss):
    """Its curvature is negative at residuals beyond 1."""

    shape = (6,)

    def value_and_grad(self, x):
        value, slopes = self._form().value_and_derivative(RAW @ x)
        return value, RAW.T @ slopes

    def _form(self):
        return LinearForm(
            RAW,
            lambda z: (np.log1p((z - B) ** 2).sum(), 2 * (z - B) / (1 + (z - B) ** 2)),
            curvature=lambda z: 2 * (1 - (z - B) ** 2) / (1 + (z - B) ** 2) ** 2,
        )


def test_a_form_with_curvatures_of_both_signs_gets_newton_steps():
    result = pp.minimize(Cauchy(), G, max_iter=100)
    assert result.success
    check_loss(Cauchy())


def test_a_gram_hessian_with_several_outputs_can_be_restricted_twice():
    H, first, second = Gram(A, B**2, 3, False), np.array([1, 5, 6, 10, 16]), np.array([0, 2, 4])
    expected = H.dense()[np.ix_(first[second], first[second])]
    assert_allclose(H.restrict(first).restrict(second).dense(), expected)
