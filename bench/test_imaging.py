"""Reconstruction and denoising, against PyProximal and scikit-image.

proxpgd gets the natural call, and has to prove its answer. PyProximal gets the best steps of a
search, and just the number of iterations that it turns out to need: to get as low as our answer,
and to get within the accuracy that we were asked to prove.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count

import numpy as np

import proxpgd as pp
from bench import imaging_problems as problems
from bench.contest import OURS, Contest, races
from bench.imaging_peers import fista, primal_dual

ACCURACY, SIDE = 1e-3, 128


class Task:
    def __init__(self, state):
        self.problem = state(SIDE)

    def solve(self, gap_tol=ACCURACY):
        result = self.problem.solve(gap_tol=gap_tol)
        assert result.success
        return result.x

    @cached_property
    def minimum(self):
        return self.problem.objective(self.solve(ACCURACY / 30))

    def error(self, x):
        return (self.problem.objective(x) - self.minimum) / abs(self.minimum)


def pyproximal(method, steps, as_low, task):
    solve, taken = method(task.problem, *steps), count(1)
    goal = task.error(task.solve()) if as_low else ACCURACY

    def watch(x):
        niter = next(taken)
        if niter % (niter // 100 + 1) == 0 and task.error(x) <= goal:
            raise StopIteration(niter)

    try:
        solve(niter=10_000, callback=watch)
    except StopIteration as stop:
        return partial(solve, niter=stop.value)
    raise AssertionError("the peer does not get that low")


def reconstruction(case, state, method, as_low, to_accuracy, **options):
    """``as_low`` and ``to_accuracy`` are the peer's best steps for each of its two goals."""
    entrants = {
        OURS: lambda task: task.solve,
        "PyProximal, as low": partial(pyproximal, method, as_low, True),
        "PyProximal, to 1e-3 unproven": partial(pyproximal, method, to_accuracy, False),
    }
    suite, targets = f"Reconstruction, {SIDE}², to a gap of 1e-3", {"PyProximal, as low": 1.0}
    task = partial(Task, state)
    return Contest(suite, case, task, entrants, Task.error, ACCURACY, (), targets, **options)


@dataclass
class Denoising:
    """``stop`` tells scikit-image when to stop, and so sets the objective to reach."""

    noisy: np.ndarray
    weight: float
    channel_axis: int | None
    stop: dict

    def objective(self, x):
        parts = [x] if self.channel_axis is None else np.moveaxis(x, self.channel_axis, 0)
        variation = sum(problems.variation(part) for part in parts)
        return np.sum((x - self.noisy) ** 2) / 2 + self.weight * variation

    def peer(self):
        from skimage.restoration import denoise_tv_chambolle as denoise

        return denoise(self.noisy, self.weight, channel_axis=self.channel_axis, **self.stop)

    @cached_property
    def goal(self):
        return self.objective(self.peer())

    def error(self, x):
        return max(self.objective(x) / self.goal - 1, 0.0)

    def ours(self):
        """Return the call with the loosest tolerance that gets as low."""
        kind = pp.TotalVariation if self.channel_axis is None else pp.TotalVariation2D

        def denoise(tol):
            return kind(self.weight, channel_axis=self.channel_axis, tol=tol).prox(self.noisy)

        calls = (partial(denoise, tol) for tol in np.geomspace(1, 1e-3, 19))
        return next(call for call in calls if self.error(call()) == 0)


def colour(stop):
    image = problems.picture("astronaut", 256)
    return Denoising(image + 0.1 * problems.noise(image.shape), 0.1, -1, stop)


def volume(stop):
    from skimage.data import binary_blobs

    blobs = binary_blobs(64, blob_size_fraction=0.3, n_dim=3, rng=0)
    return Denoising(blobs + 0.3 * problems.noise(blobs.shape), 0.3, None, stop)


def denoising(case, task, **options):
    entrants = {OURS: Denoising.ours, "scikit-image": lambda task: task.peer}
    suite, targets = "Denoising, at equal objective", {"scikit-image": 3.0}
    return Contest(suite, case, task, entrants, Denoising.error, 0.0, (), targets, **options)


LONGER = {"eps": 0, "max_num_iter": 200}
test_imaging_races = races(
    [
        reconstruction("deblurring", problems.deblurring, primal_dual, (5.0, 2.26), (7.07, 1.6)),
        reconstruction("inpainting", problems.inpainting, primal_dual, (2.12,), (3.0,), quick=True),
        reconstruction(
            "sparse-view CT", problems.tomography, primal_dual, (1.5e-3, 2.0), (1.5e-3, 1.0)
        ),
        reconstruction(
            "Poisson deconvolution", problems.photon_counts, primal_dual, (2.56, 6.0), (3.75, 2.0)
        ),
        reconstruction("wavelet MRI", problems.magnetic_resonance, fista, (1.3,), (1.3,)),
        denoising("colour, 256², its default stop", partial(colour, {}), quick=True),
        denoising("colour, 256², its 200 iterations", partial(colour, LONGER)),
        denoising("volume, 64³, its default stop", partial(volume, {})),
        denoising("volume, 64³, its 200 iterations", partial(volume, LONGER)),
    ]
)
