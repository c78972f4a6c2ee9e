"""Total variation on a graph."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from proxpgd import _validate
from proxpgd._arrays import EPS, Array, Shape, parts
from proxpgd._imports import sparse
from proxpgd.kernels import Lazy
from proxpgd.linalg.maps import LinearMap
from proxpgd.operators.base import Expression, Model
from proxpgd.operators.registry import register
from proxpgd.operators.variation.lengths import Lengths
from proxpgd.operators.variation.norm_of_differences import (
    Denoising,
    SweptVariation,
)
from proxpgd.operators.variation.reports import Advance, Report

if TYPE_CHECKING:
    from proxpgd.kernels.prox import graph_flow
else:
    graph_flow = Lazy("prox.graph_flow")


@register("graph_total_variation")
class GraphTotalVariation(SweptVariation):
    """The function ``Σ weightₑ·‖xᵢ − xⱼ‖₂``, over the edges ``e = (i, j)`` of a graph.

    ``x`` has an entry for each node, or a row of channels, and may be complex. This is the fused
    lasso on a graph, and with channels the network lasso. Fused nodes come out exactly equal.

    :Algorithm: preconditioned primal-dual (Pock and Chambolle, 2011), with means over clusters
    :Cost: O(edges) an iteration

    Parameters
    ----------
    edges
        Pairs of nodes, which are numbered from 0, in an array of shape (E, 2). An edge that is
        listed twice, in either direction, counts twice.
    weight
        A number, or one for each edge. An infinite one ties two nodes together.
    tol, max_iter
        As in `TotalVariation`, but for one real channel the default proves 1e-6.

    Examples
    --------
    >>> GraphTotalVariation([(0, 1), (1, 2), (0, 2)], 1.0).prox([0.0, 1.0, 10.0]).round(6)
    array([1.5, 1.5, 8. ])
    """

    def __init__(
        self,
        edges: ArrayLike,
        weight: ArrayLike = 1.0,
        *,
        tol: float | None = None,
        max_iter: int = 100_000,
    ) -> None:
        if sparse.issparse(edges):
            raise TypeError(
                "edges must be pairs of nodes, got a sparse matrix; for an adjacency matrix A, "
                "pass np.transpose(scipy.sparse.triu(A).nonzero())"
            )
        pairs = _validate.parameter("edges", edges, non_negative=True)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) == 0:
            raise ValueError(f"edges must have shape (E, 2) with E >= 1, got shape {pairs.shape}")
        if (pairs % 1).any() or pairs.max() >= 2**53:
            raise ValueError("edges must hold the numbers of nodes, which are integers")
        self.edges = np.array(pairs, np.int64, order="C")
        self.edges.flags.writeable = False
        self.weight = _validate.parameter("weight", weight, allow_inf=True, non_negative=True)
        if self.weight.shape not in ((), (len(pairs),)):
            raise ValueError(
                f"weight must be a number, or one for each of the {len(pairs)} edges, "
                f"got shape {self.weight.shape}"
            )
        self._limit(tol, max_iter)
        self._nodes = int(pairs.max()) + 1
        self._known: dict[int, tuple[LinearMap, Array]] = {}

    def _check_point(self, shape: Shape) -> None:
        if len(shape) not in (1, 2) or shape[0] < self._nodes:
            raise ValueError(
                f"a point needs an entry or a row for each of at least {self._nodes} nodes, "
                f"got shape {shape}"
            )

    def _incidence(self, nodes: int) -> tuple[LinearMap, Array]:
        """Return the differences along the edges, and the component of each node."""
        if nodes not in self._known:
            count = len(self.edges)
            where = np.repeat(np.arange(count), 2), self.edges.ravel()
            K = sparse.csr_array((np.tile([-1.0, 1.0], count), where), (count, nodes))
            self._known[nodes] = (
                LinearMap("K", K, allow_complex=True),
                _components(self.edges, nodes),
            )
        return self._known[nodes]

    def _form(self, shape: Shape) -> tuple[Lengths, LinearMap]:
        weight = self.weight.reshape(-1, 1) if self.weight.ndim else float(self.weight)
        h = Lengths(weight, (len(self.edges), int(np.prod(shape[1:]))), (1,))
        return h, self._incidence(shape[0])[0]

    def _default_tol(self, v: Array) -> float:
        return 1e-6 if parts(v).size == len(v) else 1e-3

    def _means(self, x: Array) -> Array:
        return _means_over(self._incidence(len(x))[1], x)

    def _sweeps(self, problem: Denoising, x: Array, flow: Array) -> Advance:
        (h, K, v, _, _), edges = problem, self.edges
        data, image, state = (np.array(parts(a.reshape(len(a), -1))) for a in (v, x, flow))
        nodes = np.array([data, image, image, np.zeros_like(data)])
        degrees = np.bincount(edges.ravel())[edges].sum(axis=1)
        limits = np.column_stack([np.broadcast_to(np.ravel(h.weight), len(edges)), degrees])

        def advance(count: int, step: float) -> Report:
            graph_flow.sweep(nodes, state, edges, limits, count, step)
            found = state.view(v.dtype).reshape(flow.shape).copy()
            # An edge whose flow is not at its bound lies inside a cluster.
            inside = h.lengths(found).ravel() < (1 - 16 * EPS) * limits[:, 0]
            labels = _components(edges[inside], len(v))
            guesses = v - K.adjoint(found), nodes[1].view(v.dtype).reshape(v.shape)
            return problem.report([_means_over(labels, guess) for guess in guesses], found)

        return advance

    def _cvxpy(self, x: Expression) -> Model:
        import cvxpy as cp

        from proxpgd.operators.cvxpy_terms import column_norms

        rows = x.reshape((x.shape[0], x.size // x.shape[0]), order="C")
        differences = rows[self.edges[:, 0], :] - rows[self.edges[:, 1], :]
        weights = np.broadcast_to(self.weight, len(self.edges))
        tied = np.flatnonzero(weights == np.inf)
        total = np.where(weights < np.inf, weights, 0.0) @ column_norms(differences.T)
        return cp.sum(total), [differences[tied, :] == 0] if tied.size else []


def _components(edges: Array, nodes: int) -> Array:
    from scipy.sparse.csgraph import connected_components

    graph = sparse.csr_array((np.ones(len(edges), bool), tuple(edges.T)), (nodes, nodes))
    return np.asarray(connected_components(graph, directed=False)[1])


def _means_over(labels: Array, x: Array) -> Array:
    """Replace the row of each node by the mean of those with its label."""
    sums = np.zeros((labels.max() + 1, *x.shape[1:]), x.dtype)
    np.add.at(sums, labels, x)
    return np.asarray((sums.T / np.bincount(labels)).T[labels])
