"""Other statements of a drawn problem, none of which changes its answer.

A change takes the problem, its right status and a generator. It returns a `Statement`, or None if
it does not apply. Factors have few digits, so dependent rows and columns stay exactly dependent.
"""

import warnings
from dataclasses import dataclass, field, replace
from math import inf, prod

import numpy as np

import proxpgd as pp
from verify.drawn_losses import FUNCTIONS, Loss, short
from verify.drawn_terms import Term
from verify.drawn_truth import Problem, draw

HUGE = 1e12
WEIGHTS = "weight", "weights", "l1", "l2", "tv", "Q"
# The power of the columns' factors by which each parameter changes.
COLUMN_POWERS = {
    pp.NonNegative: {},
    pp.Box: {"lower": -1, "upper": -1},
    pp.L1Box: {"weight": 1, "lower": -1, "upper": -1},
    pp.L1Norm: {"weight": 1},
    pp.PositivePart: {"weight": 1},
    pp.SquaredL2Norm: {"weight": 2},
    pp.ElasticNet: {"l1": 1, "l2": 2},
    pp.KLDivergence: {"reference": -1, "weight": 1},
    pp.L1Ball: {"weights": 1},
    **{cls: {"a": 1} for cls in (pp.HalfSpace, pp.Hyperplane, pp.Slab)},
}
# The values with which a separable term leaves a new variable free.
NEUTRAL = {"lower": -inf, "upper": inf, "weight": 0.0, "l1": 0.0, "l2": 0.0}
SEPARABLE = pp.Box, pp.L1Box, pp.L1Norm, pp.PositivePart, pp.SquaredL2Norm, pp.ElasticNet


@dataclass
class Statement:
    """A problem as a user states it. Terms that a change adds come after those of the problem."""

    problem: Problem
    loss: Loss
    terms: list
    columns: np.ndarray | float = 1.0  # The original x is this times the stated one.
    rows: dict = field(default_factory=dict)  # The factors of each term's rows, by its position.
    extra: float | None = None  # The optimal value of an added last row of x.
    added_loss: pp.Loss | None = None
    start: tuple | None = None  # Another statement, and the steps of it that give the start.

    @property
    def shape(self):
        first, *rest = self.problem.shape
        return first + (self.extra is not None), *rest

    def arguments(self):
        """Return `f`, `g` and `x0`. The start is None where the loss alone tells the shape."""
        f, g = self.loss.build(), [term.build() for term in self.terms]
        if self.added_loss is not None:
            f = self.added_loss if f is None else f + self.added_loss
        if self.start is not None:
            other, steps = self.start
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pp.ConvergenceWarning)
                return f, g, pp.minimize(*other.arguments(), max_iter=steps)
        is_known = len(self.shape) == 1 and self.loss.name not in ("None", "Linear", *FUNCTIONS)
        return f, g, None if is_known else np.zeros(self.shape)

    def original(self, x):
        """Return a point or a direction in the variables of the original problem."""
        return (self.columns * x)[: self.problem.shape[0]]

    def original_normals(self, normals):
        """Return the multipliers of the original terms."""
        found = []
        for j, (old, new) in enumerate(zip(self.problem.terms.values(), self.terms, strict=False)):
            if old.K is None:
                y = normals[j] if new.K is None else new.K.T @ normals[j]
                found.append((y / self.columns)[: self.problem.shape[0]])
            else:
                found.append(normals[j] * self.rows.get(j, 1.0))
        return found


def factors(rng, digits, size=None):
    """Draw factors from 10^-digits to 10^digits, with ten significant bits."""
    fraction, exponent = np.frexp(10 ** rng.uniform(-digits, digits, size))
    return np.ldexp(np.round(1024 * fraction) / 1024, exponent)


def unchanged(problem, status=None, rng=None):
    return Statement(problem, problem.loss, list(problem.terms.values()))


def row_units(problem, status, rng):
    new = unchanged(problem)
    for j, term in enumerate(new.terms):
        given = term.parameters
        matrix = given.get("A", term.K)
        if matrix is not None:
            # The rows of a ball or a cone must share their unit.
            is_shared = term.cls in (pp.L2Ball, pp.Translated)
            s = factors(rng, 6, None if is_shared else len(matrix))
            changes = {"A" if "A" in given else "K": np.reshape(s, (-1, 1)) * matrix}
        elif "a" in given or term.cls is pp.Ellipsoid:
            s = factors(rng, 6)
            changes = {"a": s * given["a"]} if "a" in given else {"Q": s**2 * given["Q"]}
        else:
            continue
        sides = {"b", "lower", "upper", "location", "radius", "center", "offset"} & set(given)
        changes |= {key: s * given[key] for key in sides}
        changes |= {key: given[key] / s for key in {"weight"} & set(given)}
        new.terms[j], new.rows[j] = term.replace(**changes), s
    return new if new.rows else None


def column_units(problem, status, rng):
    """The entries in a row of a matrix x share their unit, as those of one feature do."""
    shape, loss = problem.shape, problem.loss
    first = factors(rng, 6, shape[0])
    flat = np.repeat(first, prod(shape[1:]))
    full = flat.reshape(shape)

    def restated(term):
        given = term.parameters
        if term.K is not None:
            return term.replace(K=term.K * flat)
        if "A" in given:
            return term.replace(A=given["A"] * flat)
        if "Q" in given:
            return term.replace(Q=given["Q"] * np.outer(flat, flat))
        if (powers := COLUMN_POWERS.get(term.cls)) is not None:
            return term.replace(**{key: given[key] * full**p for key, p in powers.items()})
        return term.replace(K=np.diag(first))

    if loss.A is not None:
        loss = replace(loss, A=loss.A * (first if loss.name == "Multinomial" else flat))
    if loss.c is not None:
        loss = replace(loss, c=loss.c * full)
    return Statement(problem, loss, [restated(t) for t in problem.terms.values()], columns=full)


def objective_units(problem, status, rng):
    unit = float(factors(rng, 9))

    def restated(term):
        keys = () if isinstance(term.operator, pp.ConvexSet) else WEIGHTS
        return term.replace(**{k: unit * v for k, v in term.parameters.items() if k in keys})

    terms = [restated(term) for term in problem.terms.values()]
    return Statement(problem, replace(problem.loss, unit=unit), terms)


def large_mean(problem, status, rng):
    if not problem.loss.intercept:
        return None
    A = problem.loss.A.copy()
    A[:, rng.integers(A.shape[1])] += rng.choice([1.7e2, 1.7e5, 1.7e7, 1.7e9])
    return replace(unchanged(problem), loss=replace(problem.loss, A=A))


def idle_bound(problem, status, rng):
    if status == "unbounded":
        return None
    new, bound = unchanged(problem), rng.choice([1e9, 1e12, 1e15, 1e20, 1e30])
    boxes = [j for j, term in enumerate(new.terms) if term.cls in (pp.Box, pp.NonNegative)]
    if boxes and rng.random() < 0.7:
        for j in boxes:
            term = new.terms[j]
            lower = term.parameters.get("lower", -inf if term.cls is pp.Box else 0.0)
            upper = term.parameters.get("upper", inf)
            sides = {"lower": np.maximum(lower, -bound), "upper": np.minimum(upper, bound)}
            new.terms[j] = Term(pp.Box, term.K, **sides)
        if not {"non-negative", "open box", "inequalities", "contradiction"}.isdisjoint(
            problem.terms
        ):
            return new
    K = short(rng, (2, prod(problem.shape))) if rng.random() < 0.5 else None
    new.terms.append(Term(pp.Box, K, lower=rng.choice([-bound, -bound, -inf]), upper=bound))
    return new


def append(array, value):
    """Return an array that is shaped like x, with one more row."""
    return np.concatenate([array, np.broadcast_to(value, (1, *array.shape[1:]))])


def with_extra_variable(problem, rng, optimum, *, in_loss=False, in_rows=False):
    """Give x one more row, with drawn coefficients in the loss or the rows, and else with zeros."""
    shape, loss, width = problem.shape, problem.loss, prod(problem.shape[1:])

    def widen(matrix, is_entered, count=width):
        return np.hstack([matrix, is_entered * short(rng, (len(matrix), count))])

    def restated(term):
        given = term.parameters
        if term.K is not None:
            return term.replace(K=widen(term.K, in_rows))
        if "A" in given:
            return term.replace(A=widen(given["A"], in_rows))
        if "a" in given:
            return term.replace(a=append(given["a"], -1.0 * in_rows))
        if term.cls is pp.NonNegative:
            return term
        if term.cls in SEPARABLE:
            return term.replace(**{key: append(v, NEUTRAL[key]) for key, v in given.items()})
        if len(shape) == 1 and rng.random() < 0.5:
            parts = [term.operator, pp.Zero()]
            return Term(pp.SeparableSum, operators=parts, blocks=[shape[0], 1])
        return term.replace(K=np.eye(shape[0], shape[0] + 1))

    if loss.A is not None:
        loss = replace(loss, A=widen(loss.A, in_loss, 1 if loss.name == "Multinomial" else width))
    if loss.c is not None:
        loss = replace(loss, c=append(loss.c, 0.0))
    return Statement(problem, loss, [restated(t) for t in problem.terms.values()], extra=optimum)


def unrelated_variable(problem, status, rng):
    new, free = with_extra_variable(problem, rng, HUGE), np.full(problem.shape, inf)
    last = np.eye(prod(new.shape))[prod(problem.shape) :]
    # A multinomial loss takes x as a matrix, so a loss on x flattened cannot be added to it.
    holder = rng.integers(3 if problem.loss.name == "Multinomial" else 4)
    if holder == 0:
        new.terms.append(Term(pp.Box, lower=append(-free, HUGE), upper=append(free, HUGE)))
    elif holder == 1:
        # A cost that is 0 at the bound presses the variable against it.
        cost = pp.L1Norm(append(np.zeros(problem.shape), 1.0))
        new.terms.append(Term(pp.Box, lower=append(-free, HUGE)))
        new.terms.append(Term(pp.Translated, g=cost, offset=append(np.zeros(problem.shape), HUGE)))
    elif holder == 2:
        new.terms.append(Term(pp.Point, last, location=HUGE))
    else:
        new.added_loss = pp.LeastSquares(last, np.full(len(last), HUGE))
    return new


def huge_cost(problem, status, rng):
    """The cost exceeds every multiplier. In a row, the variable could mend an infeasible one."""
    terms = problem.terms.values()
    has_rows = any(term.K is not None or {"A", "a"} & set(term.parameters) for term in terms)
    in_rows = has_rows and status != "infeasible"
    in_loss = problem.loss.A is not None and not (in_rows and rng.random() < 0.5)
    if not (in_rows or in_loss):
        return None
    new = with_extra_variable(problem, rng, 0.0, in_loss=in_loss, in_rows=in_rows)
    new.terms.append(Term(pp.Box, lower=append(np.full(problem.shape, -inf), 0.0)))
    cost = append(np.zeros(problem.shape), HUGE)
    if new.loss.c is None:
        new.terms.append(Term(pp.Linear, c=cost))
    else:
        new.loss = replace(new.loss, c=new.loss.c + cost)
    return new


def other_start(problem, status, rng):
    """Other units make the other result a far one, and few steps make it a failed one."""
    other = draw(int(rng.integers(10**6, 10**7)), problem.shape)
    stated = rng.choice([unchanged, column_units, objective_units])(other, None, rng)
    return replace(unchanged(problem), start=(stated, int(rng.choice([2, 100, 100]))))


CHANGES = {
    "none": unchanged,
    "rows": row_units,
    "columns": column_units,
    "objective": objective_units,
    "mean": large_mean,
    "idle": idle_bound,
    "unrelated": unrelated_variable,
    "cost": huge_cost,
    "start": other_start,
}
