"""Functions of a matrix through its eigenvalues or singular values (Lewis, 1995 and 1996)."""

from math import inf

import numpy as np

from proxpgd._arrays import Array, Shape, norms
from proxpgd._imports import blas, lapack
from proxpgd.linalg import low_rank, routines
from proxpgd.operators import conic
from proxpgd.operators.base import Operator, Step
from proxpgd.operators.calculus import spectral_forms
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.derivatives.linearized import Linearized, Link
from proxpgd.operators.derivatives.spectral import on_eigenvalues, on_singular_values
from proxpgd.operators.rounding import allowance, spread

# A dense decomposition of this order takes hours and tens of gigabytes.
LARGEST_DECOMPOSITION = 20_000
# Up to this many entries, NumPy's wrappers and the handling of a stack cost as much as LAPACK does.
_SMALL = 1024
_FLOAT64 = np.dtype(np.float64)


def adjoint(x: Array) -> Array:
    """Return the conjugate transpose of each matrix of a stack."""
    return x.conj().swapaxes(-1, -2)


def hermitian_part(x: Array) -> Array:
    """Return the nearest Hermitian matrix to each of a stack."""
    half = x * 0.5
    return half + adjoint(half)


def is_hermitian(x: Array, slack: Array) -> Array:
    """Return whether each matrix of a stack is Hermitian, to within its slack."""
    if not np.count_nonzero(x != adjoint(x)):
        return np.ones(len(x), bool)
    return norms(x - hermitian_part(x)) <= allowance(x, slack)


def check_matrix(name: str, shape: Shape, *, square: bool) -> None:
    """Raise ValueError unless a matrix of this shape can be decomposed."""
    if len(shape) != 2 or (square and shape[0] != shape[1]):
        raise ValueError(f"{name} takes {'square ' * square}matrices, got shape {shape}")
    if min(shape) > LARGEST_DECOMPOSITION:
        raise ValueError(
            f"{name} needs a dense decomposition, which is limited to order "
            f"{LARGEST_DECOMPOSITION:,}; got shape {shape}"
        )


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError("the spectrum of the matrix overflows; rescale the data")
    return values


def _rebuilt(v: Array, left: Array, before: Array, after: Array, right: Array) -> Array:
    """Multiply out a new spectrum. A matrix whose spectrum stays is not put through rounding."""
    used = np.flatnonzero(after.any(axis=0))
    span = slice(used[0], used[-1] + 1) if used.size else slice(0)  # Low rank saves work.
    x: Array = routines.matmul(left[..., span] * after[:, None, span], right[:, span])
    same = (before == after).all(axis=1)
    x[same] = v[same]
    return x


def _is_small(v: Array) -> bool:
    """Return whether a stack is one small real matrix, whose squares do not overflow."""
    return len(v) == 1 and v.size <= _SMALL and v.dtype is _FLOAT64 and _has_room(v)


def _has_room(x: Array) -> bool:
    entries = x.ravel()
    return bool(blas.ddot(entries, entries) < inf)


class _Lifted(Operator, abstract=True):
    """``_inner`` applied to a spectrum. A subclass sets ``_inner`` and writes the cvxpy model."""

    accepts_complex = True
    _ndim = 2
    _inner: Operator

    def _spectrum(self, x: Array) -> Array:
        raise NotImplementedError

    def _prox_matrix(self, v: Array, step: float, axis: object) -> Array | None:
        if axis is not None or not (v.size and _is_small(stack := v[None])):
            return None
        self._check_point(v.shape)
        x = self._quiet_prox(stack, step)
        return x[0] if _has_room(x) else None

    @np.errstate(all="ignore")
    def _quiet_prox(self, v: Array, step: float) -> Array:
        return self._prox_stack(v, step)

    def _moved(self, values: Array, step: Step) -> Array | None:
        """Return the prox of one spectrum, or None if that stays as it is."""
        g, moved = self._inner, None
        if type(step) is float and not g._public_overrides:
            moved = g._prox_vector(values, step)
        if moved is None:
            moved = g._prox_stack(values[None], step)[0]
        return None if moved.tolist() == values.tolist() else moved

    def _value_stack(self, x: Array, slack: Array) -> Array:
        values = self._spectrum(x)
        return self._inner._value_stack(values, spread(allowance(x, slack), values))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        values = self._spectrum(y)
        return self._inner._conjugate_stack(values, spread(allowance(y, slack), values))


class OnEigenvalues(_Lifted, abstract=True):
    """A permutation-invariant function of the eigenvalues; infinite off the Hermitian matrices."""

    def _check_point(self, shape: Shape) -> None:
        check_matrix(type(self).__name__, shape, square=True)
        self._inner._check_point(shape[:1])

    def _spectrum(self, x: Array) -> Array:
        if not x.any():  # Most solves start there.
            return np.zeros(x.shape[:2])
        return _finite(routines.eigvalsh(hermitian_part(x)))

    def _prox_stack(self, v: Array, step: Step) -> Array:
        if _is_small(v):
            half = v[0] * 0.5
            values, U, failed = lapack.dsyevd(x := half + half.T, 1, 1)
            if not failed:
                if (new := self._moved(values, step)) is not None:
                    half = (U * (0.5 * new)).dot(U.T)
                    x = half + half.T
                return np.asarray(x[None])
        if not v.any():  # Solvers ask for this to set their scales.
            moved = self._inner._prox_stack(np.zeros(v.shape[:2]), step)
            return np.asarray(moved[:, None] * np.eye(v.shape[1], dtype=v.dtype))
        values, U = routines.eigh(v := hermitian_part(v))
        moved = self._inner._prox_stack(_finite(values), step)
        return hermitian_part(_rebuilt(v, U, values, moved, adjoint(U)))

    def _value_stack(self, x: Array, slack: Array) -> Array:
        return np.where(is_hermitian(x, slack), super()._value_stack(x, slack), inf)

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return spectral_forms.on_eigenvalues(self._inner._conic_form(shape[:1]), shape)

    def _links(self, at: Linearized) -> list[Link]:
        return [on_eigenvalues(at.v, at.step, self._inner)]


class OnSingularValues(_Lifted, abstract=True):
    """A function of the singular values that ignores their order and their signs."""

    def _check_point(self, shape: Shape) -> None:
        check_matrix(type(self).__name__, shape, square=False)
        self._inner._check_point((min(shape),))

    def _spectrum(self, x: Array) -> Array:
        if len(x) == 1 and not x.any():
            return np.zeros((1, min(x.shape[1:])))
        worth = len(x) == 1 and low_rank.is_worth_trying(x[0])
        if worth and (values := low_rank.singular_values(x[0])) is not None:
            return values[None]
        return _finite(routines.svd(x, compute_uv=False))

    def _largest(self, x: Array) -> Array:
        """Return the first column of `_spectrum`."""
        if len(x) == 1 and low_rank.is_worth_trying(x[0]):
            return np.array([[low_rank.largest_singular_value(x[0])]])
        return self._spectrum(x)[:, :1]

    def _prox_stack(self, v: Array, step: Step) -> Array:
        if _is_small(v):
            U, values, Vh, failed = lapack.dgesdd(v[0], 1, 0)
            if not failed:
                new = self._moved(values, step)
                return v.copy() if new is None else np.asarray((U * new).dot(Vh)[None])
        if not v.any() and self._inner.convex:  # By symmetry, the prox of 0 is 0.
            return np.zeros_like(v)
        U, values, Vh = routines.svd(v, full_matrices=False)
        return _rebuilt(v, U, values, self._inner._prox_stack(_finite(values), step), Vh)

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return spectral_forms.on_singular_values(self._inner._conic_form((min(shape),)), shape)

    def _links(self, at: Linearized) -> list[Link]:
        return [on_singular_values(at.v, at.step, self._inner)]
