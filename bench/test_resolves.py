"""Sequences of solves of one prepared problem. A time is that of the whole sequence."""

from bench import resolve_peers
from bench.contest import OURS, Contest, races
from bench.resolve_problems import ACCURACY, SEQUENCES, Sequence

PEERS = {"OSQP": resolve_peers.osqp, "PIQP": resolve_peers.piqp, "DAQP": resolve_peers.daqp}
TARGETS = {"OSQP": 2.0, "PIQP": 2.0, "DAQP": 0.5}
QUICK = "2 masses, 60 variables"


def ours(sequence):
    solver, steps = sequence.solver(), sequence.values

    def run():
        results = (solver.solve(**values) for values in steps)
        return [result.x if result.success else None for result in results]

    return run


def contest(case, sequence):
    entrants, options = {OURS: ours, **PEERS}, {"targets": TARGETS, "quick": case == QUICK}
    return Contest("Re-solves", case, sequence, entrants, Sequence.error, ACCURACY, **options)


test_resolve_races = races([contest(case, sequence) for case, sequence in SEQUENCES.items()])
