"""Hypothesis profiles: `quick` by default, and `--hypothesis-profile=thorough`."""

import os

from hypothesis import HealthCheck, settings

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers fill the cores already.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

COMMON = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", max_examples=40, derandomize=True, **COMMON)
settings.register_profile("thorough", max_examples=1000, derandomize=False, **COMMON)
settings.load_profile("quick")
