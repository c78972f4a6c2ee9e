"""Labels, missing values and masks: nothing that they say is dropped in silence."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxpgd as pp

pd = pytest.importorskip("pandas")

ABC, CBA = list("ABC"), list("CBA")
COV = pd.DataFrame(np.eye(3) + 0.5, ABC, ABC)
TABLE = pd.DataFrame(np.cos(np.arange(12.0) ** 2).reshape(4, 3), list("wxyz"), ABC)
ROWS = TABLE.T.set_axis(ABC).iloc[:, :2]
ONES = pd.Series(1.0, ABC)


def smooth():
    return pp.Quadratic(COV, -ONES)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: pp.Quadratic(COV, s),
        lambda s: pp.QuadraticPenalty(COV, c=s),
        lambda s: pp.Ellipsoid(COV, center=s),
        lambda s: pp.Ellipsoid(COV.set_axis(s.index, axis=1)),
        lambda s: pp.LeastSquares(ROWS, s),
        lambda s: pp.Huber(ROWS.to_numpy(), ONES, weights=s),
        lambda s: pp.Polyhedron(ROWS, s),
        lambda s: pp.Box(-ONES, s),
        lambda s: pp.L1Ball(weights=ONES, center=s),
        lambda s: pp.Translated(pp.L1Norm(ONES), s),
        lambda s: pp.Intersection(pp.Box(0, ONES), pp.HalfSpace(s, 1)),
        lambda s: pp.Composed(pp.Box(upper=s), ROWS),
        lambda s: pp.Composed(pp.NonNegative(), ROWS, s),
        lambda s: pp.L1Norm(ONES).prox(s),
        lambda s: pp.L1Ball(center=ONES).contains(s),
        lambda s: pp.L1Norm().prox(ONES, s),
        lambda s: pp.Simplex(s.to_frame()).project(ROWS, axis=1),
        lambda s: pp.L1Ball(s.to_frame(), weights=[1, 2]).project(ROWS, axis=1),
        lambda s: pp.certify(smooth(), pp.L1Norm(), s),
        lambda s: smooth().grad(s),
        lambda s: smooth() + pp.LeastSquares(None, s),
        lambda s: pp.minimize(smooth(), pp.Box(0, s)),
        lambda s: pp.minimize(2 * smooth(), x0=s),
        lambda s: pp.minimize(pp.LeastSquares(TABLE, np.ones(4)), 2 * pp.L1Norm(s)),
        lambda s: pp.minimize(pp.Quadratic(np.eye(3)), [pp.L1Norm(ONES), pp.Box(0, s)]),
    ],
)
def test_labels_in_another_order_warn(call):
    for labels in ABC, list("DEF"), range(3):
        call(pd.Series([1.0, 2, 3], labels))
    with pytest.warns(UserWarning, match="'[AC]', '[AC]' against '[AC]', '[AC]'") as caught:
        call(pd.Series([1.0, 2, 3], CBA))
    assert {warning.filename for warning in caught} == {__file__}


def test_a_base_class_does_not_warn_again():
    with pytest.warns(UserWarning, match="the rows of A and b have") as caught:
        pp.LeastSquares(ROWS, pd.Series(1.0, CBA))
    assert len(caught) == 1


def test_entries_go_by_position():
    with pytest.warns(UserWarning, match="the rows of Q and c"):
        f = pp.Quadratic(COV, pd.Series([1.0, 2, 3], CBA))
    assert f.grad(np.zeros(3)).tolist() == [1, 2, 3]
    assert b"pandas" not in pickle.dumps([f, pp.L1Norm(ONES)])


def test_shuffled_rows_warn_only_if_the_target_is_not_shuffled_too():
    X, y, order = pd.DataFrame(np.eye(3)), pd.Series([1.0, 2, 3]), [2, 0, 1]
    pp.LeastSquares(X.iloc[order], y.iloc[order])
    with pytest.warns(UserWarning, match="2, 0, 1 against 0, 1, 2"):
        pp.LeastSquares(X.iloc[order, :2], y)


@pytest.mark.parametrize("dtype", ["Float64", "Int64", "boolean", object])
def test_a_missing_value_is_named(dtype):
    full = (TABLE > 0).astype(dtype)
    assert_allclose(pp.Polyhedron(full, np.ones(4)).A, TABLE > 0)
    holed = full.copy()
    holed.loc["y", "B"] = pd.NA
    with pytest.raises(ValueError, match="A has a missing value at row 'y', column 'B'"):
        pp.LeastSquares(holed, np.ones(4))
    with pytest.raises(ValueError, match="upper has a missing value at row 'y'"):
        pp.Box(upper=holed["B"])
    with pytest.raises(ValueError, match=r"v has a missing value at index \(2, 1\)"):
        pp.L1Norm().prox(holed.to_numpy())
    for form in holed["B"].array, holed["B"].tolist():
        with pytest.raises(ValueError, match="b has a missing value at index 2"):
            pp.LeastSquares(TABLE, form)


def test_nan_is_named_too():
    with pytest.raises(ValueError, match="NaN, a missing value, at row 'w', column 'A'"):
        pp.LeastSquares(TABLE.where(TABLE < 1), np.ones(4))


MASKED = np.ma.masked_equal([1.0, -999, 0, 1], -999)
MASKED_TABLE = np.ma.column_stack([MASKED, MASKED])


def test_groups_must_be_complete():
    with pytest.raises(ValueError, match="groups has a missing value at row 'B'"):
        pp.GroupNorm(pd.Series([0, None, 1], ABC, "Int64"))
    with pytest.raises(TypeError, match="groups has masked entries"):
        pp.GroupNorm(MASKED.astype(int))


def test_masks_in_lists_are_refused():
    for A in [MASKED, MASKED], [[1.0, np.ma.masked]] * 2:
        with pytest.raises(TypeError, match="A has masked entries"):
            pp.LeastSquares(A, [1, 2])


def test_masks_in_dask_arrays_are_refused():
    da = pytest.importorskip("dask.array")
    A, masked = np.ones((4, 2)), da.from_array(MASKED, 2)
    for call in (
        lambda: pp.LeastSquares(A, masked),
        lambda: pp.LeastSquares(da.from_array(A, 2), masked),
        lambda: pp.LeastSquares(da.from_array(A, 2), np.ones(4), weights=masked),
        lambda: pp.LeastSquares(da.from_array(MASKED_TABLE, (2, 1)), np.ones(4)),
        lambda: pp.LeastSquares(da.ma.masked_equal(da.from_array(MASKED_TABLE.data), -999), A),
        lambda: pp.L1Norm().prox(masked),
    ):
        with pytest.raises(TypeError, match="has masked entries"):
            call()
    assert pp.L1Norm()(da.ma.masked_equal(da.ones(3), 0)) == 3


def test_a_warning_names_the_callers_line_once_the_torch_compiler_is_loaded():
    pytest.importorskip("torch._dynamo")
    with pytest.warns(UserWarning, match="against") as caught:
        pp.Quadratic(COV, pd.Series([1.0, 2, 3], CBA))
    assert {warning.filename for warning in caught} == {__file__}


def test_a_path_starts_from_a_series_that_has_the_label_x():
    f = pp.LeastSquares(None, [3.0, 2.0])
    results = pp.path(f, pp.L1Norm(), pd.Series(0.0, ["x", "y"]), weights=2)
    assert_allclose(results.weights, [3.0, 0.03])
