"""The constant expressions of a model, and how those with parameters are followed."""

from typing import Any

import numpy as np

from proxpgd._imports import sparse
from proxpgd._parameters import Parameter
from proxpgd.cvxpy._numbers import Numbers

# A dense matrix of so many entries is made sparse if under this share of them is nonzero.
_WORTH_A_LOOK, _SPARSE_SHARE = 2500, 0.05


class Sources:
    """Gives a `Parameter` for each expression in cvxpy's, or its value if those are ``frozen``."""

    def __init__(self, *, frozen: bool) -> None:
        self._frozen = frozen
        # By the ids of the expressions: those that are followed, and those that were built in.
        self._followed = dict[int, tuple[Any, Parameter]]()
        self._built_in = dict[int, tuple[Any, Any]]()

    def fixed(self, constant: Any) -> Any:
        """Return a value that the structure of the problem may depend on."""
        value = constant.value
        if constant.parameters():
            value = value.copy() if sparse.issparse(value) else np.array(value)
            self._built_in[id(constant)] = constant, value
        return value

    def array(self, constant: Any) -> Numbers:
        """Return the value with its shape. It may be sparse."""
        if id(constant) in self._followed:
            return self._followed[id(constant)][1]
        if self._frozen or not constant.parameters() or sparse.issparse(constant.value):
            value = self.fixed(constant)
            return value if sparse.issparse(value) else _dense(value, constant)
        name = f"{len(self._followed)}"
        self._followed[id(constant)] = constant, Parameter(name, _dense(constant.value, constant))
        return self._followed[id(constant)][1]

    def flat(self, constant: Any) -> Numbers:
        value = self.array(constant)
        value = value.toarray() if sparse.issparse(value) else value
        if value.size == 1:
            is_fixed = type(value) is np.ndarray
            return float(value.item()) if is_fixed else value.sum() if value.ndim else value
        return value if value.ndim == 1 else value.reshape(-1)

    def matrix(self, constant: Any, *, is_row: bool = True) -> Any:
        """Return the value with two axes. A vector is a row or a column."""
        M = self.array(constant)
        M = M if M.ndim == 2 else M.reshape((1, -1) if is_row else (-1, 1))
        if sparse.issparse(M):
            return M if M.format in ("csr", "csc") else M.tocsr()
        if type(M) is np.ndarray and M.size >= _WORTH_A_LOOK:
            samples = M[len(M) // 2], M
            if all(np.count_nonzero(one) < _SPARSE_SHARE * one.size for one in samples):
                return sparse.csr_array(M)
        return M

    def values(self) -> dict[str, Any] | None:
        """Return the values of our parameters, or None if one that was built in has changed."""
        for constant, value in self._built_in.values():
            if (constant.value != value).sum() if np.ndim(value) else constant.value != value:
                return None
        return {own.name: _dense(one.value, one) for one, own in self._followed.values()}


def _dense(value: Any, constant: Any) -> Any:
    value = value.toarray() if sparse.issparse(value) else value
    return np.asarray(value, float).reshape(constant.shape)
