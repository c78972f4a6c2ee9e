"""Linear models for scikit-learn that take any operator as their penalty."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, softmax

from proxpgd import _validate
from proxpgd._arrays import Array
from proxpgd._extras import require
from proxpgd._validate import Matrix
from proxpgd.losses.base import Loss
from proxpgd.losses.least_squares import LeastSquares
from proxpgd.losses.logistic import Logistic, Multinomial
from proxpgd.losses.poisson import Poisson
from proxpgd.losses.robust import Huber, SquaredHinge
from proxpgd.operators.base import Operator
from proxpgd.operators.calculus.along import Along
from proxpgd.operators.calculus.composed import Composed
from proxpgd.operators.calculus.separable_sum import SeparableSum
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.penalties.l1_norm import L1Norm
from proxpgd.operators.penalties.squared_l2_norm import SquaredL2Norm
from proxpgd.solvers.minimize import minimize

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["ProximalClassifier", "ProximalRegressor"]

_Term: TypeAlias = Operator | Composed
_Penalty: TypeAlias = _Term | Sequence[_Term] | str | None

_NAMED = {"l1": L1Norm, "l2": SquaredL2Norm}
_DATA = {"accept_sparse": ("csr", "csc"), "dtype": np.float64}


class _LinearModel(BaseEstimator):  # type: ignore[misc]
    """The objective, the solve and the linear prediction, which both estimators share."""

    penalty: _Penalty
    alpha: float
    fit_intercept: bool
    joint: bool
    tol: float | None
    max_iter: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _objective(self, weights: Array) -> tuple[list[_Term], dict[str, Any], float]:
        """Return the terms, the options of the loss, and the factor that restores the objective.

        The loss is divided by alpha, so the terms keep their types, which the solver uses to
        combine them.
        """
        for name in ("fit_intercept", "joint"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {value!r}")
        terms, alpha = _terms(self.penalty), _validate.non_negative("alpha", self.alpha)
        sets = [term for term in terms if isinstance(_operator(term), Indicator)]
        if alpha == 0 or len(sets) == len(terms):
            terms, alpha = sets, 1.0
        scaled = weights / weights.max()
        options = {"weights": scaled / scaled.sum() / alpha, "intercept": self.fit_intercept}
        return terms, options, alpha

    def _solve(self, losses: list[Loss], terms: list[_Term], factor: float) -> None:
        """Minimise each loss, and keep a row of ``coef_`` for each of their outputs."""
        shape = losses[0].shape or ()
        if len(shape) == 2:
            terms = [_whole(term) if self.joint else _each_column(term, *shape) for term in terms]
        results = [minimize(f, terms, tol=self.tol, max_iter=self.max_iter) for f in losses]
        self.coef_ = np.vstack([result.x.T for result in results])
        self.intercept_: Any = np.zeros(len(self.coef_))
        if self.fit_intercept:
            self.intercept_ = np.hstack([np.asarray(result.intercept) for result in results])
        # scikit-learn counts the pass that finds the start to be optimal.
        self.n_iter_ = max(1, *(result.nit for result in results))
        gaps = [result.gap for result in results if result.gap is not None]
        self.gap_ = float(factor * sum(gaps)) if len(gaps) == len(results) else None

    def _linear(self, X: Matrix) -> Array:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, reset=False, **_DATA)
        return np.asarray(X @ self.coef_.T + self.intercept_)


class ProximalRegressor(RegressorMixin, _LinearModel):  # type: ignore[misc]
    """A linear regressor that minimises the mean loss plus ``alpha·penalty(coef)``.

    Parameters
    ----------
    penalty
        An operator, a `Composed` term, a list of these, or None. ``"l1"`` is short for
        ``L1Norm()``, which gives the Lasso, and ``"l2"`` for ``SquaredL2Norm()``.
    alpha
        Multiplies the penalty. It leaves sets as they are, and 0 drops every other term.
    loss
        ``"squared_error"`` (half of it), ``"huber"``, or ``"poisson"`` with the log link.
    delta
        The residual at which ``"huber"`` turns linear.
    fit_intercept
        Whether to fit an intercept, which is never penalised.
    joint
        For several targets. False applies the penalty to each row of ``coef_``. True applies it
        once, to the matrix ``coef_.T``, and needs ``"squared_error"``.
    tol, max_iter
        As for `minimize`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_iter_ : int
        The steps of the longest solve; at least 1.
    gap_ : float or None
        A proven bound on the objective minus its minimum, summed over the targets.

    Examples
    --------
    >>> ProximalRegressor(L1Norm(), alpha=0.5).fit([[-1], [1]], [-2, 2]).coef_.round(6)
    array([1.5])
    """

    def __init__(
        self,
        penalty: _Penalty = "l2",
        *,
        alpha: float = 1.0,
        loss: str = "squared_error",
        delta: float = 1.0,
        fit_intercept: bool = True,
        joint: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.penalty, self.alpha, self.loss, self.delta = penalty, alpha, loss, delta
        self.fit_intercept, self.joint = fit_intercept, joint
        self.tol, self.max_iter = tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to dense or sparse ``X``. A weight counts as that many copies of its sample."""
        kinds: dict[str, Any] = {"squared_error": LeastSquares, "huber": Huber, "poisson": Poisson}
        kind = kinds[_validate.choice("loss", self.loss, kinds)]
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_DATA)
        targets = _validate.finite_array("y", y)
        terms, options, factor = self._objective(_weights(sample_weight, len(targets)))
        if kind is Huber:
            options["delta"] = self.delta
        if not (self.joint and targets.ndim == 2):
            columns = list(np.atleast_2d(targets.T))
        elif kind is LeastSquares:
            columns = [targets]
        else:
            raise ValueError(f'joint=True needs loss="squared_error", got {self.loss!r}')
        self._solve([kind(X, column, **options) for column in columns], terms, factor)
        if targets.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], float(self.intercept_[0])
        return self

    def predict(self, X: Matrix) -> Array:
        """Return the linear prediction or, for ``"poisson"``, its exponential."""
        linear = self._linear(X)
        return np.exp(linear) if self.loss == "poisson" else linear


class ProximalClassifier(ClassifierMixin, _LinearModel):  # type: ignore[misc]
    """A linear classifier that minimises the mean loss plus ``alpha·penalty(coef)``.

    Parameters
    ----------
    penalty, alpha, fit_intercept, tol, max_iter
        As for `ProximalRegressor`.
    loss
        ``"log_loss"``, which is multinomial for three classes or more, or ``"squared_hinge"``,
        which then fits each class against the rest.
    joint
        For three classes or more. False applies the penalty to each row of ``coef_``. True applies
        it once, to the matrix ``coef_.T``, and needs ``"log_loss"``.

    Attributes
    ----------
    classes_ : ndarray
        The labels of the samples that have a positive weight, sorted.
    coef_ : ndarray of shape (n_classes, n_features), or (1, n_features) for two classes
    intercept_ : ndarray with an entry for each row of ``coef_``
    n_iter_, gap_
        As for `ProximalRegressor`.

    Examples
    --------
    >>> ProximalClassifier("l1", alpha=0.1).fit([[-1], [1]], ["no", "yes"]).predict([[3]]).tolist()
    ['yes']
    """

    def __init__(
        self,
        penalty: _Penalty = "l2",
        *,
        alpha: float = 1.0,
        loss: str = "log_loss",
        fit_intercept: bool = True,
        joint: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.penalty, self.alpha, self.loss = penalty, alpha, loss
        self.fit_intercept, self.joint = fit_intercept, joint
        self.tol, self.max_iter = tol, max_iter

    def fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to dense or sparse ``X``. A weight counts as that many copies of its sample."""
        logistic = _validate.choice("loss", self.loss, ("log_loss", "squared_hinge")) == "log_loss"
        X, labels = validate_data(self, X, y, **_DATA)
        check_classification_targets(labels)
        weights = _weights(sample_weight, len(labels))
        classes = np.unique(labels[weights > 0])
        if len(classes) < 2:
            raise ValueError("y must have two or more classes with positive weight, got 1 class")
        members = labels == classes[:, None]
        terms, options, factor = self._objective(weights)
        if len(classes) == 2:
            binary = (Logistic if logistic else SquaredHinge)(X, members[1], **options)
            self._solve([binary], terms, factor)
        elif logistic:
            self._solve([Multinomial(X, members.argmax(axis=0), **options)], terms, factor)
            self.intercept_ -= self.intercept_.mean()  # Only their differences are determined.
        elif self.joint:
            raise ValueError(f'joint=True needs loss="log_loss", got {self.loss!r}')
        else:
            self._solve([SquaredHinge(X, member, **options) for member in members], terms, factor)
        self.classes_ = classes
        return self

    def decision_function(self, X: Matrix) -> Array:
        """Return a score for each class or, for two classes, that of the second."""
        scores = self._linear(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Matrix) -> Array:
        """Return the class with the highest score."""
        scores = self.decision_function(X)
        chosen = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_[chosen])

    @available_if(lambda self: self.loss == "log_loss")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Matrix) -> Array:
        """Return the probability of each class. Only ``"log_loss"`` has this method."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return np.column_stack([expit(-scores), expit(scores)])
        return np.asarray(softmax(scores, axis=1))


def _weights(sample_weight: ArrayLike | None, count: int) -> Array:
    given = 1.0 if sample_weight is None else sample_weight
    weights = _validate.parameter("sample_weight", given, non_negative=True)
    weights = np.full(count, weights) if weights.ndim == 0 else weights
    _validate.require_rows("sample_weight", weights, count)
    if not weights.any():
        raise ValueError("sample_weight must not be all zero")
    return weights


def _terms(penalty: Any) -> list[_Term]:
    if isinstance(penalty, str):
        return [_NAMED[_validate.choice("a named penalty", penalty, _NAMED)]()]
    if penalty is None:
        return []
    terms = list(penalty) if isinstance(penalty, list | tuple) else [penalty]
    if not all(isinstance(term, Operator | Composed) for term in terms):
        raise TypeError(
            'penalty must be an operator, a Composed term, a list of these, "l1", "l2" or None, '
            f"got {penalty!r}"
        )
    return terms


def _operator(term: _Term) -> Operator:
    return term.g if isinstance(term, Composed) else term


def _each_column(term: _Term, rows: int, columns: int) -> _Term:
    """Return the sum of a term over the columns of a matrix."""
    if isinstance(term, Composed):
        term._map.view((rows,), "K")
        inner = _each_column(term.g, term._map.rows, columns)
        return Composed(_operator(inner), term._map.matrix)
    if term._ndim == 2:
        raise ValueError(
            f"{type(term).__name__} takes matrices; pass joint=True to apply it to coef_.T"
        )
    term._check_point((rows,))
    if term.separable and term._symmetric():
        return term
    return Along(term, 0)


def _whole(term: _Term) -> _Term:
    """Refuse a vector of parameters, which would run along the outputs and not the features."""
    g = _operator(term)
    for name in g._entrywise:
        if np.ndim(value := getattr(g, name)) == 1 and len(value) > 1:
            raise ValueError(
                f"with joint=True the penalty sees coef_.T, so the vector {name} of "
                f"{type(g).__name__} is ambiguous; give it the shape (n_features, 1) or "
                "(1, n_outputs), or pass joint=False"
            )
    if not isinstance(g, SeparableSum | Along):  # Their parts see blocks or slices.
        for part in (getattr(g, "g", None), *getattr(g, "sets", ())):
            if isinstance(part, Operator) and (g._ndim != 2 or part._ndim == 2):
                _whole(part)
    return term
