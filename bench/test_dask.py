"""A gradient on a Dask cluster beside the local one, on the same cores."""

import os
from functools import partial

import numpy as np
import pytest

import proxpgd as pp
from bench.contest import OURS, Contest, races

COLUMNS, BLOCKS = 1000, 8


def block(seed, rows):
    return np.random.default_rng(seed).random((rows // BLOCKS, COLUMNS))


@pytest.fixture(scope="module", autouse=True)
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=os.cpu_count(), **options) as local, local.get_client():
        yield


def on_cluster(rows):
    import dask.array

    shape, parts = (
        (rows // BLOCKS, COLUMNS),
        (dask.delayed(block)(seed, rows) for seed in range(BLOCKS)),
    )
    A = dask.array.concatenate([dask.array.from_delayed(part, shape, float) for part in parts])
    return partial(pp.LeastSquares(A, np.ones(rows)).grad, np.ones(COLUMNS))


def local(rows):
    A = np.concatenate([block(seed, rows) for seed in range(BLOCKS)])
    return partial(pp.LeastSquares(A, np.ones(rows)).grad, np.ones(COLUMNS))


def error(rows, gradient):
    parts = (block(seed, rows) for seed in range(BLOCKS))
    return np.abs(gradient / sum((A.sum(axis=1) - 1) @ A for A in parts) - 1).max()


test_dask_races = races(
    Contest(
        "Dask",
        case,
        partial(int, rows),
        {OURS: on_cluster, "one process": local},
        error,
        1e-11,
        (),
        {"one process": target},
    )
    for case, rows, target in [("8 MB", 1000, None), ("2 GB", 250_000, 1 / 1.5)]
)
