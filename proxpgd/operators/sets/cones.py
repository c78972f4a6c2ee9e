"""The second-order, rotated, ℓ1, exponential and power cones."""

from math import inf, prod, sqrt
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, flat, parts, signs
from proxpgd._imports import sparse
from proxpgd.kernels import Lazy
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Step
from proxpgd.operators.batches import size_or_sizes
from proxpgd.operators.compiled import Compiled
from proxpgd.operators.complex_forms import complex_too, on_moduli
from proxpgd.operators.conic import Block
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import cones as cone_jacobians
from proxpgd.operators.derivatives import jacobians
from proxpgd.operators.derivatives.linearized import Linearized, Product
from proxpgd.operators.registry import register

if TYPE_CHECKING:
    from proxpgd.kernels.prox import cones, power_cone
else:
    cones, power_cone = Lazy("prox.cones"), Lazy("prox.power_cone")


class _Cone(Compiled, ConvexSet, abstract=True):
    """A cone whose first entries are real, and which sees only the magnitudes of the others.

    Its kernel takes real rows of moderate size, to which the others are reduced here.
    """

    accepts_complex = True
    _homogeneous = True
    _any_shape: Shape | None = (3,)
    # The number of first entries.
    _heads: ClassVar[int] = 1

    def _check_point(self, shape: Shape) -> None:
        if prod(shape) < self._heads:
            raise ValueError(
                f"{type(self).__name__} takes points of {self._heads} or more entries, "
                f"got shape {shape}"
            )

    def _prox_stack(self, v: Array, step: Step) -> Array:
        if v.dtype.kind == "f":
            x, done = self._filled(v, step)
            if done:
                return x
        rows, k = flat(v), self._heads
        exponents = np.frexp(np.abs(parts(rows)).max(axis=1, keepdims=True))[1]
        scaled = np.ldexp(parts(rows), -exponents).view(v.dtype)
        if v.dtype.kind == "c":
            scaled[:, :k] = scaled[:, :k].real
            sizes = np.hstack([scaled[:, :k].real, np.abs(scaled[:, k:])])
            # The imaginary parts just dropped may have set the scale.
            shrunk = self._prox_stack(sizes, step)
            x = np.hstack([shrunk[:, :k], shrunk[:, k:] * signs(scaled)[:, k:]])
            x = np.ldexp(parts(np.where(shrunk == sizes, scaled, x)), exponents).view(v.dtype)
            return x.reshape(v.shape)
        x = super()._prox_stack(scaled, step)
        inside = (x == scaled).all(axis=1, keepdims=True)
        return np.where(inside, rows, np.ldexp(x, exponents)).reshape(v.shape)

    def _diameter(self, shape: Shape) -> float:
        return inf

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        head = x[: self._heads]
        tail = x[self._heads :] if x.size > self._heads else cp.Constant(np.zeros(1))
        if not x.is_complex():
            return self._cvxpy_cone(head, tail)
        return [cp.imag(head) == 0, *self._cvxpy_cone(cp.real(head), tail)]

    def _cvxpy_cone(self, head: Expression, tail: Expression) -> list[Any]:
        raise NotImplementedError


@register("second_order_cone")
class SecondOrderCone(_Cone):
    """The set ``‖x[1:]‖₂ <= x[0]``. In a complex point of the set, the first entry is real.

    :Algorithm: closed form
    :Cost: O(d)

    Examples
    --------
    >>> SecondOrderCone().project([0.0, 3.0, 4.0])
    array([2.5, 1.5, 2. ])
    """

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        d = prod(shape)
        return cones.second_order_vector(v, out) if v.size == d else cones.second_order(v, out, d)

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        index = np.delete(conic.entries(shape), flat := np.arange(1, conic.parts(shape)))
        return [Block(index, cones=0 * index), Block(flat)]

    def _jacobian_stack(self, at: Linearized) -> Product:
        return jacobians.on_rows(cone_jacobians.second_order(flat(at.v)))

    def _cvxpy_cone(self, head: Expression, tail: Expression) -> list[Any]:
        import cvxpy as cp

        return [cp.norm2(tail) <= head[0]]


@register("rotated_cone")
class RotatedCone(_Cone):
    """The set ``‖x[2:]‖₂² <= 2·x[0]·x[1], x[0] >= 0, x[1] >= 0``.

    In a complex point of the set, the first two entries are real.

    :Algorithm: closed form, as a rotation of the second-order cone
    :Cost: O(d)

    Examples
    --------
    >>> RotatedCone().project([1.0, -1.0, 4.0])
    array([2., 1., 2.])
    """

    _heads = 2

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        return cones.rotated(v, out, prod(shape))

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        size, step = conic.size(shape), conic.parts(shape)
        turn = np.kron(np.array([[1.0, 1.0], [1.0, -1.0]]) / sqrt(2), np.eye(1, step))
        rotation = sparse.block_diag([turn, sparse.eye_array(size - 2 * step)], "csr")
        flat = np.array([1, 3])[: 2 * step - 2]
        return [Block(rotation, cones=np.zeros(rotation.shape[0], int)), Block(flat)]

    def _jacobian_stack(self, at: Linearized) -> Product:
        return jacobians.on_rows(cone_jacobians.rotated(flat(at.v)))

    def _cvxpy_cone(self, head: Expression, tail: Expression) -> list[Any]:
        import cvxpy as cp

        # 4·s·t = (s + t)² − (s − t)², and this form has a value at s = 0 too.
        return [cp.norm2(cp.hstack([head[:1] - head[1:], sqrt(2) * tail])) <= head[0] + head[1]]


@register("l1_cone")
class L1Cone(_Cone):
    """The set ``‖x[1:]‖₁ <= x[0]``. In a complex point of the set, the first entry is real.

    :Algorithm: soft threshold, found by selection
    :Cost: O(d)

    Examples
    --------
    >>> L1Cone().project([1.0, 3.0, -0.5])
    array([2., 2., 0.])
    """

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        return cones.l1(v, out, prod(shape))

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        head, tail = np.split(np.arange(prod(shape)), [1])
        total = Block(head, most=0.0, B=-np.ones((1, len(tail))))
        form = [total, *conic.under(tail, sparse.eye_array(len(tail)))]
        return on_moduli(form, prod(shape), 1) if isinstance(shape, conic.Complex) else form

    def _jacobian_stack(self, at: Linearized) -> Product:
        return jacobians.on_rows(cone_jacobians.l1(flat(at.v), flat(at.x)))

    def _cvxpy_cone(self, head: Expression, tail: Expression) -> list[Any]:
        import cvxpy as cp

        return [cp.sum(cp.abs(tail)) <= head[0]]


class _Triple(_Cone, abstract=True):
    """A cone of three real entries."""

    accepts_complex = False
    _shape = (3,)

    def _check_point(self, shape: Shape) -> None:
        ConvexSet._check_point(self, shape)


@register("exponential_cone")
class ExponentialCone(_Triple):
    """The set ``y·exp(x/y) <= z, y > 0`` of points ``(x, y, z)``, with its closure.

    The order of the entries is that of cvxpy. For many cones at once, pass ``axis``.

    :Algorithm: a bracketed Newton iteration in one variable (Friberg, 2023)
    :Cost: O(1)

    Examples
    --------
    >>> ExponentialCone().project([1.0, 0.0, 0.0]).round(4)
    array([0.1077, 0.0971, 0.2944])
    """

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        return cones.exponential(v, out, 3)

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return [Block(index := conic.entries(shape), cones=0 * index, kind=conic.EXPONENTIAL)]

    def _jacobian_stack(self, at: Linearized) -> Product:
        return jacobians.on_rows(cone_jacobians.exponential(flat(at.v), flat(at.x)))

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        # cvxpy measures the violation of a bare ExpCone by a loose solve, which gives 1e-6 even at
        # the origin. A variable for the height keeps that from being taken as a fact about x.
        height = cp.Variable()
        return [cp.ExpCone(x[0], x[1], height), height <= x[2]]


@register("power_cone")
class PowerCone(_Triple):
    """The set ``x^α·y^(1−α) >= |z|, x >= 0, y >= 0`` of points ``(x, y, z)``.

    The order of the entries is that of cvxpy. For many cones at once, pass ``axis``.

    :Algorithm: a bracketed Newton iteration in one variable (Hien, 2015)
    :Cost: O(1)

    Parameters
    ----------
    alpha
        The exponent, strictly between 0 and 1. For a batch it may be an array with one for each
        cone, which has length 1 along ``axis``.

    Examples
    --------
    >>> PowerCone(0.5).project([1.0, 1.0, 4.0])
    array([2., 2., 2.])
    """

    def __init__(self, alpha: ArrayLike) -> None:
        if not (type(alpha) is float and 0 < alpha < 1):
            given = _validate.floating("alpha", alpha)
            if (wrong := given[~((given.real > 0) & (given.real < 1))]).size:
                raise ValueError(f"alpha must lie strictly between 0 and 1, got {wrong[0]}")
        self.alpha = size_or_sizes(self, "alpha", alpha)

    def _fill(self, v: Array, out: Array, shape: Shape, step: Step) -> bool:
        if type(self.alpha) is float:
            return power_cone.project(v, out, 3, self.alpha)
        rows = np.column_stack([v.reshape(-1, 3), self.alpha])
        done = power_cone.project(rows.ravel(), (x := np.zeros(rows.shape)).ravel(), 4, 0.0)
        with np.errstate(over="ignore"):
            out.reshape(-1, 3)[:] = x[:, :3]
        return done and bool(np.isfinite(out).all())

    def _conic_form(self, shape: Shape) -> conic.Form | None:
        index = conic.entries(shape)
        return [Block(index, cones=0 * index, kind=conic.POWER, exponent=self.alpha)]

    def _jacobian_stack(self, at: Linearized) -> Product:
        return jacobians.on_rows(cone_jacobians.power(flat(at.v), flat(at.x), self.alpha))

    def _cvxpy_constraints(self, x: Expression) -> list[Any]:
        import cvxpy as cp

        # As for the exponential cone, x is only in linear rows, whose violation cvxpy knows.
        y = cp.Variable(3)
        return [cp.PowCone3D(y[0], y[1], y[2], self.alpha), y == x]
