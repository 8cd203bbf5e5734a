"""Where pickles look for `FitResult`."""

from kedict_jax.optimize.fitting import FitResult

__all__ = ["FitResult"]
