"""OSQP, PIQP and DAQP on a sequence of programs: set up once, then update and solve.

Each gets the form of the programs, the back end and the tolerance that turn out to be quickest at
the accuracy. The arrays of its updates are made beforehand, in the layout that it wants.
"""

from functools import partial
from time import perf_counter

import numpy as np
from scipy import sparse

from bench.resolve_problems import ACCURACY

TOLERANCES = [10.0**-k for k in range(2, 11)]


def quickest(error, accuracy, ladders):
    """Return the quickest accurate call, or failing that the one with the least error.

    A ladder yields the calls of one configuration, from the loosest tolerance to the tightest.
    """
    best, best_call = (np.inf, np.inf), None
    for ladder in ladders:
        for call in ladder:
            answers, seconds = _timed(call)
            found = max(*map(error, answers), accuracy)
            if best_call is None or (found, seconds) < best:
                best, best_call = (found, seconds), call
            # A tighter tolerance would only be slower.
            if best[0] == accuracy and seconds >= best[1]:
                break
    return best_call


def _timed(call):
    """Return the answers of a few calls, which differ if they start warm, and the least time."""
    answers, times = [], []
    while len(times) < 5 and sum(times) < 0.4:
        start = perf_counter()
        answers.append(call())
        times.append(perf_counter() - start)
    return answers, min(times)


def dense(matrix, order="C"):
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, order=order)


def _tuned(sequence, configurations, forms=(1, 0), tolerances=TOLERANCES[2:]):
    """`configuration(programs)` returns `start(tol)`, whose result solves the step of an index."""

    def ladder(configuration, form):
        programs, ways_back = zip(*(p.forms[form] for p in sequence.programs), strict=True)
        start = configuration(programs)
        for tol in tolerances:
            yield partial(_run, start(tol), ways_back)

    forms = [form for form in forms if form < len(sequence.programs[0].forms)]
    return quickest(sequence.error, ACCURACY, (ladder(c, f) for f in forms for c in configurations))


def _has_stages(sequence):
    return sparse.issparse(sequence.programs[0].A)


def _run(solve, ways_back):
    return [back(solve(step)) for step, back in enumerate(ways_back)]


def _updates(arguments):
    """Keep, of each step's arguments, those that are not the same at all steps."""

    def same(a, b):
        return a is b or np.array_equal(dense(a), dense(b))

    first = arguments[0]
    names = [name for name in first if not all(same(first[name], a[name]) for a in arguments)]
    return [{name: step[name] for name in names} for step in arguments]


def _osqp(programs, **settings):
    from osqp import OSQP

    triangles = [sparse.csc_matrix(sparse.triu(p.P)) for p in programs]
    # It finds a row of zeros infeasible if its limit is below zero by a rounding error.
    A = programs[0].rows[0]
    A = sparse.csc_matrix(A[kept := np.diff(A.indptr) > 0])
    vectors = [{"q": p.q, "l": p.rows[1][kept], "u": p.rows[2][kept]} for p in programs]
    updates = _updates([v | {"Px": P.data} for v, P in zip(vectors, triangles, strict=True)])

    def start(tol):
        solver, options = OSQP(), settings | {"eps_abs": tol, "eps_rel": tol, "verbose": False}
        solver.setup(P=triangles[0].copy(), A=A, **vectors[0], **options)

        def solve(step):
            solver.update(**updates[step])
            return solver.solve(raise_error=False).x

        return solve

    return start


def osqp(sequence):
    """It starts from its last answer. By default it looks at its residuals only every 25 steps."""
    choices = (True, 25), (False, 25), (False, 5)
    options = [{"polishing": p, "check_termination": c} for p, c in choices]
    return _tuned(
        sequence, [partial(_osqp, max_iter=10_000, **o) for o in options], [0], TOLERANCES
    )


def piqp_arguments(p, matrix):
    """Return a program as PIQP's `setup` takes it, with `matrix` applied to each matrix."""
    given = {"P": p.P, "c": p.q, "A": p.A, "b": p.b, "G": p.G, "h_u": p.h}
    given |= {"x_l": p.lower, "x_u": p.upper}
    return {k: matrix(v) if k in "PAG" else v for k, v in given.items() if v is not None}


def piqp_solver(back_end, tol):
    import piqp

    solver = piqp.DenseSolver() if back_end.startswith("dense") else piqp.SparseSolver()
    settings = solver.settings
    settings.kkt_solver = getattr(piqp.KKTSolver, back_end)
    settings.eps_abs = settings.eps_rel = tol
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol
    settings.preconditioner_reuse_on_update = True
    return solver


def _piqp(back_end, programs):
    matrix = partial(dense, order="F") if back_end.startswith("dense") else sparse.csc_matrix
    arguments = [piqp_arguments(p, matrix) for p in programs]
    updates = _updates(arguments)

    def start(tol):
        solver = piqp_solver(back_end, tol)
        solver.setup(**arguments[0])

        def solve(step):
            solver.update(**updates[step])
            solver.solve()
            return solver.result.x

        return solve

    return start


def piqp(sequence):
    """It has no warm start, but has a back end for the stages of a control problem."""
    back_ends = ["sparse_multistage" if _has_stages(sequence) else "dense_cholesky", "sparse_ldlt"]
    return _tuned(sequence, [partial(_piqp, back_end) for back_end in back_ends])


def daqp_arguments(p):
    """Return a program as DAQP takes it: the bounds on the variables first, and then the rows."""
    count = sum(len(limits) for limits in (p.b, p.h) if limits is not None)
    A, lower, upper = (part[:count] for part in p.rows)
    if p.lower is not None:
        lower, upper = np.append(p.lower, lower), np.append(p.upper, upper)
    sense = np.zeros(len(lower), np.intc)
    if p.b is not None:
        sense[len(sense) - count :][: len(p.b)] = 5
    limits = {"bupper": upper.clip(max=1e30), "blower": lower.clip(min=-1e30)}
    return {"H": dense(p.P), "f": p.q, "A": dense(A), **limits, "sense": sense}


def _daqp(programs, **settings):
    from daqp import Model

    arguments = [daqp_arguments(p) for p in programs]
    updates = _updates(arguments)

    def start(tol):
        model = Model()
        model.settings = settings | {"primal_tol": tol / 100, "eta_prox": tol / 10}
        model.setup(**arguments[0])

        def solve(step):
            model.update(**updates[step])
            return model.solve()[0]

        return solve

    return start


def daqp(sequence):
    """It starts from its last active set, and eliminates the dynamics once and for all."""
    return _tuned(sequence, [partial(_daqp, eq_reduction=1 if _has_stages(sequence) else -1)])
