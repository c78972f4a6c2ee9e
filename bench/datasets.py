"""Public problems with known answers, read from the folder PROXPGD_DATA. Tests use them too."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse


def folder():
    """The files are other people's work and are not shipped, so without them a test skips."""
    default = Path(__file__).parents[2] / "shared" / "data"
    if not (path := Path(os.environ.get("PROXPGD_DATA", default))).is_dir():
        pytest.skip("set PROXPGD_DATA to the folder of public data sets")
    return path


def golub():
    """Golub et al. (1999): 72 × 7129, with standardised columns and centred labels."""

    def rows(name):
        with (folder() / "golub" / name).open(newline="") as file:
            return list(filter(None, csv.reader(file)))

    cancer, patients, blocks = dict(rows("actual.csv")[1:]), [], []
    for part in "train", "independent":
        header, *genes = rows(f"data_set_ALL_AML_{part}.csv")
        patients += header[2::2]
        blocks.append(np.array([gene[2::2] for gene in genes], float).T)
    A, b = np.vstack(blocks), np.array([1.0 if cancer[p] == "ALL" else -1.0 for p in patients])
    return np.ascontiguousarray((A - A.mean(axis=0)) / A.std(axis=0)), b - b.mean()


def harwell_boeing(name):
    """Saunders's least-squares problems well1850 and illc1850."""
    A, b = (
        io.mmread(folder() / "lsq" / f"{name}{part}.mtx.gz", spmatrix=False)
        for part in ("", "_rhs1")
    )
    return sparse.csc_array(A), np.ravel(b.toarray() if sparse.issparse(b) else b)


def libsvm(name):
    from sklearn.datasets import load_svmlight_file

    A, y = load_svmlight_file(folder() / "libsvm" / name)
    return sparse.csr_array((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32))), y


def portfolio(number):
    """Chang, Meade, Beasley and Sharaiha (2000): means, covariance, and the published frontier."""
    count, *numbers = np.array(
        (folder() / "orlib" / f"port{number}.txt").read_text().split(), float
    )
    n = int(count)
    means, deviations = np.reshape(numbers[: 2 * n], (n, 2)).T
    i, j, correlation = np.reshape(numbers[2 * n :], (-1, 3)).T
    i, j, C = i.astype(int) - 1, j.astype(int) - 1, np.zeros((n, n))
    C[i, j] = C[j, i] = correlation
    return (
        means,
        C * np.outer(deviations, deviations),
        np.loadtxt(folder() / "orlib" / f"portef{number}.txt"),
    )


def maros_meszaros(name):
    """Maros and Mészáros (1999): ½xᵀPx + qᵀx over the simplex."""
    problem = io.loadmat(folder() / "qp" / f"{name}.mat", spmatrix=False)
    return problem["P"], problem["q"].ravel()


def quadratic_program(name):
    """Maros and Mészáros (1999): P, q, A, l and u of ½xᵀPx + qᵀx with l <= Ax <= u."""
    problem = io.loadmat(folder() / "qp" / f"{name}.mat", spmatrix=False)
    q, lower, upper = (problem[key].astype(float).ravel() for key in "qlu")
    lower[lower < -9e19], upper[upper > 9e19] = -np.inf, np.inf
    P, A = (sparse.csc_array(problem[key], dtype=float) for key in "PA")
    return P, q, A, lower, upper
