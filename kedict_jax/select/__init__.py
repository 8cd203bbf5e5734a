"""A few points that stand for a measure, and their weights."""

from kedict_jax.select.herding import herd
from kedict_jax.select.sequential import greedy, stein_thin
from kedict_jax.select.weights import optimal_weights

__all__ = ["greedy", "herd", "optimal_weights", "stein_thin"]
