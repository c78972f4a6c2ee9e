import os
import sys
from pathlib import Path

import numpy as np
import pytest

os.environ["MPLBACKEND"] = "agg"
ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def rng():
    return np.random.default_rng(0)
