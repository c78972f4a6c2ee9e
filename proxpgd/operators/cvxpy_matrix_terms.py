"""Functions of a real or complex matrix in cvxpy. Importing this imports cvxpy."""

import cvxpy as cp

from proxpgd.operators.base import Expression
from proxpgd.operators.cvxpy_terms import real_form


def nuclear_norm(x: Expression) -> Expression:
    """Model the sum of the singular values."""
    return cp.normNuc(real_form(x)) / (2 if x.is_complex() else 1)


def log_det(x: Expression) -> Expression:
    """Model the logarithm of the determinant of the Hermitian part."""
    real = real_form(x)
    return cp.log_det((real + real.T) / 2) / (2 if x.is_complex() else 1)
