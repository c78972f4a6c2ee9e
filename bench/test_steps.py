"""What the solver adds to a projected gradient step, beside the loop that anyone could write."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from time import perf_counter

import numpy as np
from scipy import sparse

import proxpgd as pp
from bench.contest import OURS, Contest, races

PLAIN = "plain loop"


@dataclass
class Lasso:
    """Least squares over an ℓ1 ball, for a number of steps that ends short of the solution."""

    A: object
    b: np.ndarray
    radius: float
    steps: int

    @cached_property
    def loss(self):
        return pp.LeastSquares(self.A, self.b)

    @cached_property
    def step(self):
        return 1 / self.loss.smoothness

    @cached_property
    def reference(self):
        return plain_loop(self, method="sort")()

    def error(self, x):
        return np.abs(x - self.reference).max() / np.abs(self.reference).max()


@cache
def lasso(rows, columns, entries, steps):
    rng = np.random.default_rng(0)
    if entries is None:
        A = rng.standard_normal((rows, columns))
    else:
        places = rng.integers((rows, columns), size=(entries, 2), dtype=np.int32).T
        A = sparse.csr_array((rng.standard_normal(entries), tuple(places)), (rows, columns))
    x = np.zeros(columns)
    x[: rows // 4] = rng.standard_normal(rows // 4)
    return Lasso(A, A @ x + 0.1 * rng.standard_normal(rows), float(np.abs(x).sum()), steps)


def solver(problem, callback=None, **options):
    """The whole call. The loss already knows its smoothness, as the plain loop knows its step."""
    f, ball = problem.loss, pp.L1Ball(problem.radius)
    usual = {"method": "pgd", "step": problem.step, "tol": 0, "max_iter": problem.steps}
    options = usual | options
    return lambda: pp.minimize(f, ball, callback=callback, **options).x


def plain_loop(problem, callback=None, method="auto"):
    A, b, t, ball = problem.A, problem.b, problem.step, pp.L1Ball(problem.radius, method=method)

    def run():
        x = np.zeros(A.shape[1])
        for _ in range(problem.steps):
            x = ball.project(x - t * (A.T @ (A @ x - b)))
            if callback:
                callback(x.copy())  # The solver hands its callback a copy too.
        return x

    return run


def one_step(entrant, problem):
    """Time the mean step of a run, from the end of the first to the end of the last."""
    times = []
    run = entrant(problem, lambda _: times.append(perf_counter()))
    return lambda: (run(), (times[-1] - times[-problem.steps]) / (problem.steps - 1))


def contest(case, target, sizes, ours=solver, **options):
    entrants = {OURS: ours, PLAIN: plain_loop}
    if options.get("self_timed"):
        entrants = {name: partial(one_step, entrant) for name, entrant in entrants.items()}
    checks = Lasso.error, 1e-11, (PLAIN,), {PLAIN: target}
    return Contest("Gradient steps", case, partial(lasso, *sizes), entrants, *checks, **options)


def shortest_run(case, ours):
    """Hold a run of one step against five steps of the plain loop."""
    peer = "five plain steps"
    entrants = {OURS: ours, peer: lambda problem: plain_loop(replace(problem, steps=5))}
    data, checks = partial(lasso, *SPARSE, 1), (Lasso.error, 1e-11, (peer,), {peer: 1.0})
    return Contest("Gradient steps", case, data, entrants, *checks)


DENSE, SPARSE = (40, 60, None, 1000), (20_000, 10**6, 2 * 10**6)
DEFAULT_STEP = partial(solver, step=None)
test_step_races = races(
    [
        contest("a run of 1000 steps, dense 40 × 60", 0.5, DENSE, quick=True),
        contest("one step, sparse 2e4 × 1e6", 1.0, (*SPARSE, 50), self_timed=True),
        contest("a run of 30 steps, sparse 2e4 × 1e6", 1.0, (*SPARSE, 30)),
        contest("a run of 30 default steps, sparse 2e4 × 1e6", 1.0, (*SPARSE, 30), DEFAULT_STEP),
        shortest_run("a run of one step, sparse 2e4 × 1e6", solver),
        shortest_run("a run of one default step, sparse 2e4 × 1e6", DEFAULT_STEP),
    ]
)
