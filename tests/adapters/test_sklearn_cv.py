"""The cross-validated estimators, against scikit-learn's own and against a grid search."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import proxpgd as pp
from tests.adapters.test_sklearn import LABELS, TIGHT, D, W, X, Y, lm, pd, y

# isort: split
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline

from proxpgd.sklearn import (
    ProximalClassifier,
    ProximalClassifierCV,
    ProximalRegressor,
    ProximalRegressorCV,
)


@pytest.mark.parametrize("weights", [None, W])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("penalty", "peer"),
    [
        ("l1", lm.LassoCV()),
        (pp.ElasticNet(0.7, 0.3), lm.ElasticNetCV(l1_ratio=0.7)),
        ([pp.L1Norm(), pp.NonNegative()], lm.LassoCV(positive=True)),
    ],
)
def test_agrees_with_scikit_learn(penalty, peer, form, weights):
    ours = ProximalRegressorCV(penalty, alphas=8, cv=3).fit(form(X), y, weights)
    peer.set_params(alphas=8, cv=3, **TIGHT).fit(X, y, sample_weight=weights)
    assert_allclose(ours.alphas_, peer.alphas_, rtol=1e-7)
    assert_allclose(-2 * ours.scores_, peer.mse_path_, rtol=1e-6)
    assert ours.alpha_ == pytest.approx(peer.alpha_)
    assert_allclose(ours.coef_, peer.coef_, atol=1e-6)


def test_several_targets_share_alpha():
    ours = ProximalRegressorCV(pp.GroupNorm(3), alphas=6, cv=3, joint=True).fit(X, Y)
    peer = lm.MultiTaskLassoCV(alphas=6, cv=3, **TIGHT).fit(X, Y)
    assert_allclose(ours.alphas_, peer.alphas_, rtol=1e-7)
    assert_allclose(ours.coef_, peer.coef_, atol=1e-6)
    apart = ProximalRegressorCV(alphas=[0.1], cv=3).fit(X, Y)
    alone = [ProximalRegressorCV(alphas=[0.1], cv=3).fit(X, column) for column in Y.T]
    assert_allclose(apart.scores_, sum(model.scores_ for model in alone))


@pytest.mark.parametrize(
    ("options", "target", "scoring", "default"),
    [
        ({"penalty": "l1"}, LABELS, "neg_log_loss", True),
        ({"penalty": "l1"}, np.where(LABELS == 0, "a", "b"), "neg_log_loss", True),
        ({"penalty": "l2", "loss": "squared_hinge"}, LABELS + 5, "accuracy", False),
        ({"penalty": pp.Composed(pp.L1Norm(), D)}, y, "r2", False),
        ({"penalty": "l2", "loss": "hinge"}, LABELS == 0, "accuracy", False),
        ({"loss": "absolute_error", "penalty": "l2"}, y, "neg_mean_absolute_error", True),
        ({"penalty": "l2", "loss": "poisson"}, abs(y), "neg_mean_poisson_deviance", False),
    ],
)
def test_agrees_with_a_grid_search(options, target, scoring, default):
    kinds = ProximalClassifier, ProximalClassifierCV
    plain, kind = (ProximalRegressor, ProximalRegressorCV) if target.dtype.kind == "f" else kinds
    alphas, frame = [0.3, 0.1, 0.01], pd.DataFrame(X, columns=list("abc"))
    ours = kind(alphas=alphas[::-1], cv=3, scoring=None if default else scoring, **options)
    search = GridSearchCV(plain(**options), {"alpha": alphas}, cv=3, scoring=scoring)
    ours.fit(frame, target), search.fit(frame, target)
    assert_allclose(ours.scores_.mean(axis=1), search.cv_results_["mean_test_score"], atol=1e-6)
    assert_allclose(ours.coef_, search.best_estimator_.coef_, atol=1e-6)


def test_the_grid_of_a_ridge_reaches_least_squares():
    model = ProximalRegressorCV("l2", alphas=7).fit(X, y)
    assert model.alphas_[0] > 100
    assert model.alphas_[-1] < 0.01


def test_a_nonconvex_fit_follows_the_path():
    model = ProximalRegressorCV(pp.MCP(), alphas=6, cv=3).fit(X, y)
    f = pp.LeastSquares(X, y, intercept=True)
    results = pp.path(f, pp.MCP(), weights=len(y) * model.alphas_[model.alphas_ >= model.alpha_])
    assert_allclose(model.coef_, results[-1].x, atol=1e-7)


def test_groups_jobs_and_pickles():
    groups, models = np.arange(len(y)) % 4, []
    for n_jobs in None, 2:
        model = ProximalClassifierCV(alphas=3, cv=GroupKFold(2), n_jobs=n_jobs)
        models.append(pickle.loads(pickle.dumps(model.fit(X, LABELS, groups=groups))))
    assert_allclose(models[0].scores_, models[1].scores_)
    assert_allclose(models[0].predict_proba(X), models[1].predict_proba(X))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("alias", ["groups", "site"])
def test_groups_are_routed_through_a_pipeline(alias, weighted):
    metadata = {alias: np.arange(len(y)) % 4} | ({"sample_weight": W} if weighted else {})
    with config_context(enable_metadata_routing=True):
        cv = GroupKFold(3) if alias == "groups" else GroupKFold(3).set_split_request(groups=alias)
        ours = ProximalRegressorCV(alphas=[0.3, 0.1], cv=cv)
        peer = lm.LassoCV(alphas=[0.3, 0.1], cv=cv, **TIGHT)
        for model in ours, peer:
            make_pipeline(model.set_fit_request(sample_weight=True)).fit(X, y, **metadata)
    assert_allclose(-2 * ours.scores_, peer.mse_path_, rtol=1e-6)
    assert_allclose(ours.coef_, peer.coef_, atol=1e-6)


def test_groups_reach_both_levels_of_a_nested_validation():
    groups, model = np.arange(len(y)) % 4, ProximalClassifierCV(alphas=[0.1], cv=GroupKFold(2))
    with config_context(enable_metadata_routing=True):
        found = cross_validate(
            model, X, LABELS, cv=GroupKFold(2), params={"groups": groups}, return_estimator=True
        )
    train, _ = next(GroupKFold(2).split(X, LABELS, groups))
    model.fit(X[train], LABELS[train], groups=groups[train])
    assert_allclose(found["estimator"][0].scores_, model.scores_)


def test_metadata_that_nothing_requests_is_refused():
    model = ProximalRegressorCV(alphas=[0.1], cv=KFold(3))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.fit(X, y, site=y)
    with config_context(enable_metadata_routing=True):
        assert model.fit(X, y, W).alpha_ == 0.1
        with pytest.raises(TypeError, match="not routed"):
            model.fit(X, y, groups=y)


@pytest.mark.parametrize("rare", [np.append(7, LABELS[1:]), np.arange(len(y)) == 0])
def test_a_class_that_a_fold_has_not_seen(rare):
    with pytest.warns(UserWarning, match="least populated class"):
        model = ProximalClassifierCV(alphas=3, cv=2).fit(X, rare)
    assert np.isfinite(model.scores_).all()
    assert model.classes_.tolist() == np.unique(rare).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": pp.L1Ball()}, "penalty__radius"),
        ({"penalty": pp.Composed(pp.L1Norm(), D)}, r"alphas=\[...\]"),
        ({"alphas": []}, "a count or a vector"),
        ({"loss": "quantile", "quantile": 1}, "quantile must"),
        ({"alphas": 0}, "at least 1"),
        ({"alphas": [1, -1]}, "negative"),
        ({"eps": 2}, "at most 1"),
        ({"cv": []}, "a fold"),
        ({"scoring": lambda *_: np.nan, "alphas": 2}, "finite score"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        ProximalRegressorCV(**options).fit(X, y)
