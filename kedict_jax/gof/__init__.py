"""Goodness-of-fit tests."""

from kedict_jax.gof.ksd import ksd_test
from kedict_jax.gof.mmd import mmd_test
from kedict_jax.gof.result import Result

__all__ = ["Result", "ksd_test", "mmd_test"]
