"""The estimators for a given alpha."""

from typing import Any, Self

from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._validate import Matrix
from proxpgd.sklearn._base import LinearModel
from proxpgd.sklearn._penalties import Penalty
from proxpgd.sklearn._tasks import Classification, Regression


class _GivenAlpha(LinearModel):
    alpha: float

    def fit(self, X: Matrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to dense or sparse ``X``. A weight counts as that many copies of its sample."""
        alpha = _validate.non_negative("alpha", self.alpha)
        self._fit_at(self._samples(X, y, sample_weight), alpha)
        return self


class ProximalRegressor(Regression, _GivenAlpha):
    """A linear regressor that minimises the mean loss plus ``alpha·penalty(coef)``.

    Parameters
    ----------
    penalty
        An operator, a `Composed` term, a list of these, or None. ``"l1"`` is short for
        ``L1Norm()``, which gives the Lasso, and ``"l2"`` for ``SquaredL2Norm()``.
    alpha
        Multiplies the penalty. It leaves sets as they are, and 0 drops every other term, with a
        warning if that term has bounds.
    loss
        ``"squared_error"`` (half of it), ``"huber"``, ``"absolute_error"`` or ``"quantile"``; or,
        with the log link, ``"poisson"``, ``"gamma"`` or ``"tweedie"`` (half the deviance).
    delta
        The residual at which ``"huber"`` turns linear.
    quantile
        The quantile that ``"quantile"`` predicts.
    power
        The power of the variance in ``"tweedie"``: above 1, and at most 2.
    fit_intercept
        Whether to fit an intercept, which is never penalised.
    joint
        For several targets. False applies the penalty to each row of ``coef_``. True applies it
        once, to the matrix ``coef_.T``, and needs ``"squared_error"``.
    warm_start
        Whether to start from the last fit, if that has the same shape.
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
    >>> ProximalRegressor("l1", alpha=0.5).fit([[-1], [1]], [-2, 2]).coef_.round(6)
    array([1.5])
    """

    __module__ = "proxpgd.sklearn"  # Pickles hold this name.

    def __init__(
        self,
        penalty: Penalty = "l2",
        *,
        alpha: float = 1.0,
        loss: str = "squared_error",
        delta: float = 1.0,
        quantile: float = 0.5,
        power: float = 1.5,
        fit_intercept: bool = True,
        joint: bool = False,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.penalty, self.alpha, self.loss = penalty, alpha, loss
        self.delta, self.quantile, self.power = delta, quantile, power
        self.fit_intercept, self.joint, self.warm_start = fit_intercept, joint, warm_start
        self.tol, self.max_iter = tol, max_iter


class ProximalClassifier(Classification, _GivenAlpha):
    """A linear classifier that minimises the mean loss plus ``alpha·penalty(coef)``.

    Parameters
    ----------
    penalty, alpha, fit_intercept, warm_start, tol, max_iter
        As for `ProximalRegressor`.
    loss
        ``"log_loss"``, which is multinomial for three classes or more, or ``"hinge"`` or
        ``"squared_hinge"``, which then fit each class against the rest.
    class_weight
        A factor on the weights of each class, by its label, or ``"balanced"``, which gives every
        class the same total weight.
    joint
        For three classes or more. False applies the penalty to each row of ``coef_``. True applies
        it once, to the matrix ``coef_.T``, and needs ``"log_loss"``.

    Attributes
    ----------
    classes_ : ndarray
        Every label in ``y``, sorted. A class with no weight is never predicted.
    coef_ : ndarray of shape (n_classes, n_features), or (1, n_features) for two classes
    intercept_ : ndarray with an entry for each row of ``coef_``
    n_iter_, gap_
        As for `ProximalRegressor`.

    Examples
    --------
    >>> ProximalClassifier("l1", alpha=0.1).fit([[-1], [1]], ["no", "yes"]).predict([[3]]).tolist()
    ['yes']
    """

    __module__ = "proxpgd.sklearn"

    def __init__(
        self,
        penalty: Penalty = "l2",
        *,
        alpha: float = 1.0,
        loss: str = "log_loss",
        class_weight: dict[Any, float] | str | None = None,
        fit_intercept: bool = True,
        joint: bool = False,
        warm_start: bool = False,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.penalty, self.alpha, self.loss, self.class_weight = penalty, alpha, loss, class_weight
        self.fit_intercept, self.joint, self.warm_start = fit_intercept, joint, warm_start
        self.tol, self.max_iter = tol, max_iter
