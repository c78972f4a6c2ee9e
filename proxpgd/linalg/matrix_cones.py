"""The passes over the semidefinite cones, for a kernel that asks for them."""

from itertools import accumulate
from math import inf

import numpy as np

from proxpgd._arrays import Array
from proxpgd.kernels.solve.program import memory
from proxpgd.kernels.solve.program.memory import Flat
from proxpgd.linalg import semidefinite_cone as cone
from proxpgd.linalg.cones import Stack


class MatrixCones:
    """Stacks of cones. A weight w adds ``−w·log det S``, so that the path ends at ``SZ = w·I``."""

    def __init__(self, stacks: list[Stack]) -> None:
        self._stacks, self.scalings = stacks, list[cone.Scaling]()
        self._weighted = [bool(stack.parameters.any()) for stack in stacks]
        ends = accumulate(stack.rows.size for stack in stacks)
        self._spans = [
            (slice(end - stack.rows.size, end), stack.rows.shape)
            for stack, end in zip(stacks, ends, strict=True)
        ]
        # The changes of S and Z in the last direction, relative to them.
        self._changes = list[Array]()

    def _views(self, w: Flat, v: Array) -> list[Array]:
        v = v[w.first_matrix :]
        return [v[span].reshape(shape) for span, shape in self._spans]

    def answer(self, w: Flat, request: int, source: Array, target: Array) -> bool:
        """Do what `cone_passes` asks, and return whether that could be done."""
        try:
            if request == memory.MATRIX_IDENTITY:
                for view in self._views(w, target):
                    cone.diagonal_of(view)[:] = 1.0
            elif request == memory.MATRIX_SCALING:
                self._scale(w)
            elif request == memory.MATRIX_STEP:
                self._step(w)
            elif request == memory.MATRIX_CENTRE:
                self._centre(w)
            else:
                return all(_holds(w, source[s.rows], target[s.rows]) for s in self._stacks)
        except np.linalg.LinAlgError:
            w.matrix_primal = w.matrix_dual = inf
            return False
        return True

    def _scale(self, w: Flat) -> None:
        self.scalings = list(map(cone.scaling, self._views(w, w.s), self._views(w, w.z)))
        misses = list[Array]()
        for stack, at, is_weighted in zip(self._stacks, self.scalings, self._weighted, strict=True):
            if is_weighted:  # This is the gap in the inequality of Fenchel and Young.
                excess = at.values**2 / (weights := stack.parameters[:, None]) - 1
                w.off_centre += (weights * (excess - np.log1p(excess))).sum()
                shares = (-excess / (1 + excess))[:, None]
                misses.append(cone.symmetric((at.primal * shares) @ at.primal.mT).ravel())
        if misses:
            w.matrix_misses[:] = np.concatenate(misses)

    def _step(self, w: Flat) -> None:
        self._changes, primals, duals = [], [0.0], [0.0]
        # In a step towards 0, the two relative changes add up to a multiple of the identity.
        both = None if w.mu or w.trust else -1 - 2 * w.d_tau
        views = self._views(w, w.ds), self._views(w, w.dz)
        for ds, dz, at, is_weighted in zip(*views, self.scalings, self._weighted, strict=True):
            ds[:] = cone.symmetric(ds)
            changes, primal, dual = cone.step(at, ds, dz, None if is_weighted else both)
            self._changes.append(changes)
            primals.append(primal)
            duals.append(dual)
        w.matrix_primal, w.matrix_dual = max(primals), max(duals)

    def _centre(self, w: Flat) -> None:
        trust, d_tau = w.trust if w.matrix_primal < inf else 0.0, w.d_tau
        for i, target in enumerate(self._views(w, w.target)):
            ds, dz = changes = self._changes[i] if trust else np.zeros((2, *target.shape))
            if trust and d_tau and not self._weighted[i]:
                cone.diagonal_of(changes)[:] += d_tau
            mu = 0.0 if self._weighted[i] else w.mu
            target[:] = cone.centre(self.scalings[i], trust * ds, dz, mu)


def _holds(w: Flat, M: Array, slack: Array) -> bool:
    if w.needs_symmetry and not (np.abs(M - M.mT) <= slack + slack.mT).all():
        return False
    return cone.contains(M, cone.diagonal_of(slack))
