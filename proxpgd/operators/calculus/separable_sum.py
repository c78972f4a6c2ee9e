"""A sum of operators, each on a block of its own."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import Array, Shape, flat, norm
from proxpgd.operators import conic
from proxpgd.operators.base import Expression, Model, Operator, Step
from proxpgd.operators.blocks import Blocks
from proxpgd.operators.calculus.derived import (
    Derived,
    check_part,
    conjugate_near,
    operator,
    same_kind,
)
from proxpgd.operators.calculus.split_forms import SplitForm, side_by_side
from proxpgd.operators.complex_forms import complex_too
from proxpgd.operators.convex_set import ConvexSet
from proxpgd.operators.derivatives import jacobians
from proxpgd.operators.derivatives.linearized import Linearized, Link, Map, Product
from proxpgd.operators.indicator import Indicator
from proxpgd.operators.inexact import InexactProx, bounded_prox
from proxpgd.operators.pieces import Pieces
from proxpgd.operators.registry import register


@register("separable_sum")
class SeparableSum(Derived):
    """The function ``Σ gₖ(x[blockₖ])``. A sum of sets is their product, which is a set.

    :Algorithm: the prox of each block
    :Cost: the sum of theirs

    Parameters
    ----------
    operators
        One for each block.
    blocks
        Each is a size, which takes the entries after the block before, or an array of indices into
        the flattened point. A matrix of indices gives its operator a matrix. Together they must
        cover each entry once; `Zero` leaves a block free.

    Examples
    --------
    >>> import proxpgd as pp
    >>> SeparableSum([pp.L1Norm(), pp.Zero()], [2, 1]).prox([3.0, 0.5, 0.5])
    array([2. , 0. , 0.5])
    """

    _ndim = None

    def __init__(self, operators: Sequence[Operator], blocks: Sequence[int | ArrayLike]) -> None:
        self.operators = terms = tuple(operator("each term", g) for g in operators)
        if not terms or len(terms) != len(blocks):
            raise ValueError(f"each operator needs one block, got {len(terms)} and {len(blocks)}")
        self._indices = indices = _partition(blocks)
        pairs = zip(blocks, indices, strict=True)
        self.blocks = tuple(
            index.tolist() if np.ndim(block) else index.size for block, index in pairs
        )
        for g, index in zip(terms, indices, strict=True):
            check_part(g, index.shape)
        shared = "convex", "separable", "exact", "accepts_complex", "_homogeneous", "_has_value"
        self._declare(
            **{name: all(getattr(g, name) for g in terms) for name in shared},
            _is_complex=any(g._is_complex for g in terms),
            _takes_step_arrays=all(g.separable or g._takes_step_arrays for g in terms),
            _modulus=min(g._modulus for g in terms),
            _shape=(sum(index.size for index in indices),),
        )

    @classmethod
    def _kind(cls, g: Any) -> type[Indicator] | None:
        kinds = set(map(same_kind, g)) if isinstance(g, Sequence) else {None}
        return None if None in kinds else ConvexSet if kinds == {ConvexSet} else Indicator

    def _check_point(self, shape: Shape) -> None:
        Operator._check_point(self, shape)

    def _split(self, *stacks: Array) -> list[tuple[Any, ...]]:
        """Return each operator with its block of each stack."""
        pairs = zip(self.operators, self._indices, strict=True)
        return [(g, *(flat(stack).take(index, axis=1) for stack in stacks)) for g, index in pairs]

    def _prox_stack(self, v: Array, step: Step) -> Array:
        x = np.empty((len(v), v[0].size), v.dtype)
        for (g, block), index in zip(self._split(v), self._indices, strict=True):
            own = np.broadcast_to(step, v.shape[1:]).ravel()[index] if np.ndim(step) else step
            x[:, index] = g._prox_stack(block, own)
        return x.reshape(v.shape)

    def _inexact_prox(
        self, v: Array, step: float, accuracy: float | None, warm: Any
    ) -> InexactProx | None:
        count = len(self.operators)
        starts = warm if isinstance(warm, tuple) and len(warm) == count else [None] * count
        share = accuracy and accuracy / count
        blocks = [v.take(index) for index in self._indices]
        parts = zip(self.operators, blocks, starts, strict=True)
        found = [g._inexact_prox(block, step, share, start) for g, block, start in parts]
        if not any(found):
            return None
        x, subgradient = np.empty((2, v.size), v.dtype)
        excess, warms = 0.0, []
        for g, index, block, p in zip(self.operators, self._indices, blocks, found, strict=True):
            if (p := p or bounded_prox(g, block, step, share, None)) is None:
                return None
            x[index], subgradient[index], excess = p.x, p.subgradient, excess + p.excess
            warms.append(p.warm)
        return InexactProx(x.reshape(v.shape), subgradient.reshape(v.shape), excess, tuple(warms))

    @property
    def _conjugate_is_bound(self) -> bool:
        return all(g._conjugate_is_bound for g in self.operators)

    def _value_stack(self, x: Array, slack: Array) -> Array:
        return np.asarray(sum(g._value_stack(*blocks) for g, *blocks in self._split(x, slack)))

    def _conjugate_stack(self, y: Array, slack: Array) -> Array:
        return np.asarray(sum(conjugate_near(g, *blocks) for g, *blocks in self._split(y, slack)))

    def _dual_scale(self, y: Array) -> float:
        return float(min(g._dual_scale(block) for g, block in self._split(y)))

    def _diameter(self, shape: Shape) -> float:
        pairs: Any = zip(self.operators, self._indices, strict=True)
        sizes = np.array([g._diameter(index.shape) for g, index in pairs])
        return norm(sizes) if np.isfinite(sizes).all() else np.inf

    def _pieces(self, shape: Shape) -> Pieces | None:
        total: Pieces | None = Pieces()
        for g, index in zip(self.operators, self._indices, strict=True):
            if total is None or (part := g._pieces(index.shape)) is None:
                return None
            total = total.plus(part.flat(index.shape).embedded(index.ravel(), prod(shape)), shape)
        return total

    @complex_too
    def _conic_form(self, shape: Shape) -> conic.Form | None:
        return conic.joined(
            conic.selected(
                g._conic_form(conic.like(shape, index.shape)),
                conic.variables(index.ravel(), shape),
                conic.size(shape),
            )
            for g, index in zip(self.operators, self._indices, strict=True)
        )

    def _blocks(self, shape: Shape) -> Blocks | None:
        labels = np.full(prod(shape), -1)
        for g, index in zip(self.operators, self._indices, strict=True):
            own, first = g._blocks(index.shape), labels.max() + 1
            if own is not None and own.labels is not None:
                labels[index.ravel()] = np.where(own.labels < 0, -1, first + own.labels)
            elif own is None and not g.separable:
                labels[index] = first
        return Blocks(labels=labels)

    def _split_form(self, shape: Shape) -> SplitForm | None:
        blocks = zip(self.operators, self._indices, strict=True)
        return None if self.exact else side_by_side(blocks, prod(shape))

    @property
    def _has_jacobian(self) -> bool:
        return all(g._has_jacobian for g in self.operators)

    def _links(self, at: Linearized) -> list[Link]:
        steps = np.broadcast_to(at.step, at.v.shape[1:]).ravel()

        def link(k: int, g: Operator, index: Array) -> Link:
            def place(block: Array) -> Array:
                whole = np.zeros(flat(at.v).shape)
                whole[:, index] = block
                return whole.reshape(at.v.shape)

            own = Map(place, lambda u: flat(u).take(index, axis=1))
            inner = Linearized(g, own.pull(at.v), steps[index] if np.ndim(at.step) else at.step)
            return Link(("operators", k), inner, own, own.pull)

        return list(map(link, range(len(self._indices)), self.operators, self._indices))

    def _jacobian_stack(self, at: Linearized) -> Product:
        # The chain rule would add up one whole stack for each block.
        blocks = [(link.inner.jacobian, i) for link, i in zip(at.links, self._indices, strict=True)]

        def product(u: Array) -> Array:
            result = np.empty(u.shape)
            for jacobian, index in blocks:
                result[:, index] = jacobian(u.take(index, axis=1))
            return result

        return jacobians.on_rows(product)

    def _cvxpy(self, x: Expression) -> Model:
        from proxpgd.operators.cvxpy_terms import block_sum

        return block_sum(zip(self.operators, self._indices, strict=True), x)


def _partition(blocks: Sequence[int | ArrayLike]) -> list[Array]:
    indices: list[Array] = []
    for block in blocks:
        if np.ndim(block) == 0:
            start = int(indices[-1].max()) + 1 if indices else 0
            indices.append(start + np.arange(_validate.integer("a block's size", block, 1)))
        elif (index := np.array(block)).dtype.kind in "iu" and index.size:
            indices.append(index)
        else:
            raise TypeError(f"a block must be a size or an array of indices, got {block!r}")
    everything = np.sort(np.concatenate([index.ravel() for index in indices]))
    if not np.array_equal(everything, np.arange(everything.size)):
        raise ValueError("the blocks must cover each entry once, with no gap and no overlap")
    return indices
