"""The linear ℓ1 projection beside the sort."""

import numpy as np
import pytest

import proxpgd as pp


@pytest.mark.parametrize("method", ["linear", "sort"])
@pytest.mark.parametrize("d", [10**k for k in range(2, 8)])
def test_l1_ball(benchmark, d, method):
    v = np.random.default_rng(0).standard_normal(d)
    radius = 0.1 * np.abs(v).sum()
    project = pp.L1Ball(radius, method=method).project
    assert np.abs(project(v)).sum() == pytest.approx(radius, rel=1e-12)
    benchmark.group = f"d = {d:.0e}"
    benchmark(project, v)
