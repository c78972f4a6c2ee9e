"""Every factorisation of a KKT matrix solves the same equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from proxpgd.linalg import kkt
from proxpgd.linalg.stacked import Stacked

SYSTEMS = {
    "normal": lambda P, K, D: kkt.Normal(K),
    "augmented": lambda P, K, D: kkt.Augmented(P, K, D.cones),
    "pivoted": lambda P, K, D: kkt.Pivoted(K),
}


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        *((name, sparse.csr_array) for name in SYSTEMS),
        *((name, np.asarray) for name in ("normal", "pivoted")),
    ],
)
@pytest.mark.parametrize("dense_rows", [0, 2, 5])
def test_each_system_agrees_with_a_dense_solve(name, layout, dense_rows):
    rng = np.random.default_rng(0)
    root, B = rng.standard_normal((3, 8)), rng.standard_normal((5, 8))
    d, softness = rng.uniform(0.1, 1, 8), rng.uniform(0.1, 1, 5)
    K = Stacked(B[:dense_rows], sparse.csr_array(B[dense_rows:]) if dense_rows < 5 else None, 8)
    P, D, side = layout(root.T @ root), kkt.without_cones(softness), rng.standard_normal(13)
    system = SYSTEMS[name](P, K, D)
    system.factorise(P, d, D)
    M = np.block([[root.T @ root + np.diag(d), B.T], [B, -np.diag(softness)]])
    assert_allclose(M @ np.concatenate(system.solve(side[:8], side[8:])), side, atol=1e-11)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_pivoting_takes_an_indefinite_matrix_and_repeated_equations(layout):
    system = kkt.Pivoted(Stacked(np.array([[0.0, 1.0], [0.0, 2.0]]), None, 2))
    system.factorise(layout(np.diag([2.0, -1.0])), np.zeros(2), kkt.without_cones(np.zeros(2)))
    x, y = system.solve(np.array([4.0, 0.0]), np.array([3.0, 6.0]))
    assert_allclose([*x, y[0] + 2 * y[1]], [2, 3, 3], rtol=1e-11)
    with pytest.raises(np.linalg.LinAlgError, match="no solution"):
        system.solve(np.zeros(2), np.array([3.0, 0.0]))
