"""Independent columns as a batch of flat problems, and the way back to one result.

A step of the whole is a step of each column that is not yet solved. Those that the kernel does not
prove go on together, as one smaller problem of the general kind.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from math import inf
from typing import Any, cast

import numpy as np

from proxpgd._arrays import Array, Shape, norm
from proxpgd._deadline import TimeLimit, limit
from proxpgd._parameters import Expression
from proxpgd.kernels.solve.allowances import proves
from proxpgd.kernels.solve.program import run
from proxpgd.kernels.solve.program.prepared import (
    GAP,
    HEADER,
    METHODS,
    OBJECTIVE,
    PRIMAL_RESIDUAL,
    PROVED,
    RUNNING,
    STATIONARITY,
    STATUS,
    STEPS,
)
from proxpgd.linalg.maps import Identity
from proxpgd.losses.base import Loss
from proxpgd.losses.least_squares import LeastSquares
from proxpgd.operators.base import Operator
from proxpgd.operators.pieces import MOST_ROWS
from proxpgd.problem.problem import Evaluation
from proxpgd.solvers import single
from proxpgd.solvers.observers import Observer, progress_bar
from proxpgd.solvers.options import Options
from proxpgd.solvers.prepared.arrays import Arrays
from proxpgd.solvers.prepared.batches import Template
from proxpgd.solvers.prepared.column_rows import WIDEST, ColumnRows, by_columns
from proxpgd.solvers.prepared.results import NAMES
from proxpgd.solvers.prepared.rows import NotFlat
from proxpgd.solvers.reductions.statement import Statement, listed, state
from proxpgd.solvers.report import SUCCESS
from proxpgd.solvers.result import Certificate, Result
from proxpgd.solvers.status import Ended, Status

# From so many entries of x on, it pays to load the machine code, or to start compiling it.
_MANY = 5000
# Beyond so many entries in the matrices of one column, its rows are too many to copy for a thread.
_MOST_ENTRIES = 2e6


def template_of(rows: ColumnRows) -> Template:
    """Return the template of a column, or raise NotFlat if no machine code can take it."""
    if sum([M.size for M in rows.matrices if M is not None]) > _MOST_ENTRIES:
        raise NotFlat
    if rows.size * rows.count >= _MANY:
        run.run.hasten()
    if run.run.machine_code() is None or not (arrays := Arrays(rows, again=False)).core.places:
        raise NotFlat
    return Template(arrays)


def solve(
    f: Any, g: Any, x0: Any, options: Options, earlier: single.Earlier | None = None
) -> Result:
    """Do as `single.solve`, column by column where that is possible and quicker."""
    x = x0.x if isinstance(x0, Result) else x0
    shape: Any = getattr(f, "shape", None) or getattr(x, "shape", ())
    if (
        len(shape) == 2
        and shape[-1] > 1
        and options.are_passive
        and not (earlier and earlier.observer)
    ):
        earlier = earlier or single.Earlier(single.deadline_of(options))
        with np.errstate(all="ignore"):
            if (columns := _Columns.of(f, g, x0, shape, options, earlier.deadline)) is not None:
                return columns.solve()
    return single.solve(f, g, x0, options, earlier)


class _Columns:
    """One solve. ``_x`` has a row for each column, with the intercept if there is one."""

    def __init__(
        self, f: Any, g: Any, x0: Any, shape: Shape, options: Options, deadline: float
    ) -> None:
        self._f, self._options, self._deadline = f, options, deadline
        self._terms = listed(g)
        x, alone = x0.x if isinstance(x0, Result) else x0, _of_terms(f, self._terms, shape)
        if len(self._terms) < 2 and _suits_a_prox(f, alone):
            raise NotFlat
        self._statement: Statement = state(f, g, x, "x0", split_kinks=True, split_proxes=True)
        self._problem = problem = self._statement.problem
        is_real = problem.x0.shape == shape and problem.x0.dtype.kind == "f"
        if not is_real or (not problem.is_split and _suits_a_prox(f, alone)):
            raise NotFlat
        self._take(ColumnRows(f, self._terms, shape, condenses=True))
        self._starts = None if x is None else problem.x0.T
        self._x, self._end = problem.x0.T.copy(), list[Ended]()

    @classmethod
    def of(cls, *arguments: Any) -> "_Columns | None":
        """Whatever is wrong with the problem, `single.solve` says it."""
        with suppress(NotFlat, ValueError, TypeError, TimeLimit), limit(arguments[-1]):
            return cls(*arguments)
        return None

    def _take(self, rows: ColumnRows) -> None:
        self._rows, self._template = rows, template_of(rows)
        self._known = {name: by_columns(source) for name, source in rows.sources.items()}

    def solve(self) -> Result:
        options = self._options
        with progress_bar(options.progress, single.most_steps(options)) as tick:
            observer = single.observer_of(options, tick)
            with suppress(TimeLimit), limit(self._deadline):
                if observer.watches:
                    observer.begin(self._problem.start, 1.0)
            result, is_over = self._finish(self._advance(observer), observer)
            # A fit may be closer than the rounding of the condensed rows.
            if not is_over and result.success and self._rows.condensed:
                with suppress(NotFlat):
                    self._take(ColumnRows(self._f, self._terms, result.x.shape, condenses=False))
                    self._starts = result.x.T
                    result, is_over = self._finish(self._advance(observer), observer)
            if is_over:
                return result
            # The sum has another verdict than its parts, as when their objectives cancel.
            return single.solve(self._f, self._terms, result, options, self._earlier(observer))

    def _earlier(self, observer: Observer) -> single.Earlier:
        return single.Earlier(self._deadline, observer, next(iter(self._end), None))

    def _reports(self, columns: Any, count: int, steps: int) -> Array:
        known = {name: x[columns] for name, x in self._known.items()}
        starts = None if self._starts is None else self._starts[columns]
        reports = self._template.solve(
            known, count, self._options, starts, most_steps=steps, deadline=self._deadline
        )
        x, status = reports[:, HEADER : HEADER + self._rows.size], reports[:, STATUS]
        has_point = (status == PROVED) | ((status == RUNNING) & (reports[:, STEPS] > 0))
        if not (status == PROVED).all():
            has_point &= np.isfinite(x).all(axis=1)
        self._x[columns] = np.where(has_point[:, None], x, self._x[columns])
        return reports

    def _advance(self, observer: Observer) -> Array:
        """Return the report on each column. A watched run takes the same steps, again and again."""
        before, count, options = observer.nit, self._rows.count, self._options
        most = 0 if self._end else single.most_steps(options) - before
        is_watched = options.are_watching
        reports = self._reports(slice(None), count, min(most, 1) if is_watched else most)
        try:
            with suppress(TimeLimit), limit(self._deadline):
                while is_watched and reports[:, STEPS].max() > observer.nit - before:
                    point = Evaluation(self._problem, self._x.T.copy())
                    is_proved = (reports[:, STATUS] == PROVED).all()
                    observer.step(point if is_proved else self._problem.feasible(point, 1.0), 1.0)
                    if len(rest := np.flatnonzero(reports[:, STATUS] == RUNNING)):
                        steps = min(observer.nit - before + 1, most)
                        reports[rest] = self._reports(rest, len(rest), steps)
        except Ended as stopped:
            self._end = [stopped]
        if not is_watched:
            observer.nit += int(reports[:, STEPS].max())
        methods = np.bitwise_or.reduce(reports[reports[:, STEPS] > 0, METHODS].astype(int))
        observer.methods += NAMES[methods]
        return reports

    def _finish(self, reports: Array, observer: Observer) -> tuple[Result, bool]:
        """Return the result for all the columns, and whether it stands for their sum."""
        rows, options, x = self._rows, self._options, self._x.T.copy()
        rest = np.flatnonzero(~(is_proved := reports[:, STATUS] == PROVED))
        if 0 < len(rest) < rows.count:
            # A close fit may have no small gap of its own. Beside the largest objective it has.
            sizes = np.where(is_proved, np.abs(reports[:, OBJECTIVE]), -1.0)
            rest = np.union1d(rest, [sizes.argmax()])
        reports[rest] = 0.0
        charges = rows.rounding(reports[:, HEADER : HEADER + rows.n].T)
        charges[rest] = 0.0
        objectives, gaps = reports[:, OBJECTIVE], reports[:, GAP] + charges
        fun, gap = float(objectives.sum()), float(gaps.sum())
        multipliers = [y.T.copy() for y in self._template.multipliers(reports, self._known)]
        certificate = Certificate("gap", gap, float(reports[:, PRIMAL_RESIDUAL].max()), 0.0)
        result = Result(
            x,
            fun,
            True,
            Status.CONVERGED,
            SUCCESS["gap"],
            observer.nit,
            norm(reports[:, STATIONARITY]),
            gap,
            observer.history(),
            certificate=certificate,
            multipliers=multipliers,
            methods=tuple(name for name, _ in groupby(observer.methods)),
        )
        tolerance = single.tolerances_of_a_proof(options.tol, options.gap_tol).gap
        is_exact_fit = bool((gaps == np.abs(objectives)).all())
        if len(rest):
            proved, part = x[:, is_proved], self._solve_rest(rest, observer)
            result = _joined(result, part, rest)
            if not part.success and is_proved.any():
                x[:, is_proved] = proved
                vars(result)["fun"] = Evaluation(self._problem, x).objective
            if not part.success and (part.gap is None or part.status is Status.TIME_LIMIT):
                gap = inf
            gap += tolerance * abs(part.fun) / 2 if part.gap is None else part.gap
            is_exact_fit &= len(rest) == rows.count or part.gap == abs(part.fun)
        if rows.centred is not None:
            vars(result)["intercept"] = self._statement.intercept(Evaluation(self._problem, x))
        is_small = proves(gap, result.fun, tolerance)
        return result, is_small or is_exact_fit if result.success else not is_small

    def _solve_rest(self, rest: Array, observer: Observer) -> Result:
        def widen(point: Evaluation) -> Evaluation:
            self._x[rest] = point.x.T
            return Evaluation(self._problem, self._x.T.copy())

        f, terms = self._rows.restricted((self._f, self._terms), rest)
        observer.widen = widen
        part = single.solve(f, terms, self._x[rest].T, self._options, self._earlier(observer))
        observer.widen = None
        return part


def _of_terms(f: Any, terms: list[Any], shape: Shape) -> ColumnRows:
    """Return the rows of g alone. Most problems are found not to be flat here, at little cost."""
    losses = [part for _, part in f._summands()] if isinstance(f, Loss) else []
    if not all(isinstance(part, LeastSquares | Operator) for part in losses):
        raise NotFlat
    return ColumnRows(None, terms, shape, condenses=False)


def _suits_a_prox(f: Any, alone: ColumnRows) -> bool:
    """Return whether the general methods are the quicker ones, if the terms have one prox.

    They are where that prox is the answer, where the columns are long, and where it acts on each
    entry and leaves them one Hessian. `IndependentColumns` then updates factors that the kernel
    would compute again, and all the columns are checked by a few products of matrices.
    """
    if alone.is_split:
        return False
    if alone.size > WIDEST or not (
        isinstance(f, Loss) and any(_has_matrix(part) for _, part in f._summands())
    ):
        return alone.own_rows <= MOST_ROWS
    return not alone.own_rows and not any(isinstance(b.stiffness, Expression) for b in alone.blocks)


def _has_matrix(f: Any) -> bool:
    return isinstance(f, LeastSquares) and not isinstance(f._map, Identity)


def _joined(proved: Any, part: Any, columns: Array) -> Result:
    """Return the result for some columns, with those that were proved around them."""

    def widened(own: Array, whole: Array) -> Array:
        whole[:, columns] = own.reshape(len(whole), -1)
        return whole

    ys, ray = proved.multipliers or [], part.certificate.ray
    if isinstance(ray, list):
        ray = [widened(own, np.zeros_like(y)) for own, y in zip(ray, ys, strict=True)]
    elif ray is not None:
        ray = widened(ray, np.zeros_like(proved.x))
    gap = None if part.gap is None else proved.gap + part.gap
    primal = max(proved.certificate.primal_residual, part.certificate.primal_residual)
    return replace(
        cast(Result, part),
        x=widened(part.x, proved.x),
        fun=proved.fun + part.fun,
        optimality=float(np.hypot(proved.optimality, part.optimality)),
        gap=gap,
        certificate=replace(part.certificate, gap=gap, primal_residual=primal, ray=ray),
        multipliers=list(map(widened, part.multipliers or [], ys)),
    )
