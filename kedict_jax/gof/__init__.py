"""Goodness-of-fit and two-sample tests."""

from kedict_jax.gof.ksd import ksd_test
from kedict_jax.gof.mmd import mmd_test
from kedict_jax.gof.result import Result
from kedict_jax.gof.two_sample import two_sample_test

__all__ = ["Result", "ksd_test", "mmd_test", "two_sample_test"]
