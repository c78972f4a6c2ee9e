"""Hypothesis profiles: `quick` by default, and `--hypothesis-profile=thorough`."""

from hypothesis import HealthCheck, settings

COMMON = {"deadline": None, "database": None, "suppress_health_check": [HealthCheck.too_slow]}
settings.register_profile("quick", max_examples=40, derandomize=True, **COMMON)
settings.register_profile("thorough", max_examples=1000, derandomize=False, **COMMON)
settings.load_profile("quick")
