"""Ordinary cvxpy models on seeded synthetic data, spelled as their fields write them."""

from bench.cvxpy_models import control, finance, matrices, networks, signals, statistics
from bench.cvxpy_models.model import MODELS, SEQUENCES, resolve

__all__ = [
    "MODELS",
    "SEQUENCES",
    "control",
    "finance",
    "matrices",
    "networks",
    "resolve",
    "signals",
    "statistics",
]
