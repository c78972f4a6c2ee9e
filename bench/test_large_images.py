"""Reconstructions with the default options, and how a step and the memory grow with the image."""

import time
import tracemalloc
from functools import cache, partial

import numpy as np

from bench import imaging_problems as problems
from bench.contest import OURS, Contest, races

PROBLEMS = {
    "deblurring": problems.deblurring,
    "inpainting": problems.inpainting,
    "sparse-view CT": problems.tomography,
    "Poisson deconvolution": problems.photon_counts,
    "wavelet MRI": problems.magnetic_resonance,
}


def by_default(case, side, **options):
    def ours(problem):
        PROBLEMS[case](64).solve(gap_tol=1e-2)

        @cache  # The kernels are warm, so one run is enough.
        def solve():
            start = time.perf_counter()
            return problem.solve(), time.perf_counter() - start

        return solve

    def proven_error(problem, result):
        assert result.success
        return (abs(problem.objective(result.x) - result.fun) + result.gap) / abs(result.fun)

    return Contest(
        "Reconstruction with the default options",
        f"{case}, {side}²",
        partial(PROBLEMS[case], side),
        {OURS: ours, "a minute": lambda _: lambda: (None, 60.0)},
        proven_error,
        1e-6,
        ("a minute",),
        {"a minute": 1.0},
        self_timed=True,
        **options,
    )


def one_step(state, side, _):
    problem = state(side)

    def run():
        times = []
        problem.solve(tol=0, max_iter=4, callback=lambda _: times.append(time.perf_counter()))
        return None, float(np.median(np.diff(times)))

    return run


def step_growth(case, side, **options):
    smaller, enter = "a 16th of the pixels", partial(one_step, PROBLEMS[case])
    entrants = {OURS: partial(enter, side), smaller: partial(enter, side // 4)}
    return Contest(
        "Growth of a step on an image",
        f"{case}, {side}²",
        tuple,
        entrants,
        yardsticks=(smaller,),
        targets={smaller: 1 / 24},
        self_timed=True,
        **options,
    )


def peak_memory(problem):
    """Of a whole solve, with the loss, the certificates and the result."""
    tracemalloc.start()
    try:
        assert problem.solve(gap_tol=1e-2).success
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def memory(case, side, **options):
    def ours(problem):
        PROBLEMS[case](64).solve(gap_tol=1e-2)
        return partial(peak_memory, problem)

    return Contest(
        "Memory of a reconstruction",
        f"{case}, {side}²",
        partial(PROBLEMS[case], side),
        {OURS: ours, "one image": lambda _: lambda: 8 * side**2},
        yardsticks=("one image",),
        targets={"one image": 1 / 20},
        in_bytes=True,
        **options,
    )


test_large_image_races = races(
    [
        by_default("inpainting", 64, quick=True),
        *(by_default(case, 256) for case in PROBLEMS),
        step_growth("inpainting", 2048),
        memory("inpainting", 256, quick=True),
        memory("inpainting", 1024),
    ]
)
