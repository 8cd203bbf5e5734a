"""Pictures of witness functions, posteriors and fits. They need matplotlib, the extra `plot`."""

from kedict_jax.plot.fits import fit
from kedict_jax.plot.posteriors import posterior
from kedict_jax.plot.witnesses import witness

__all__ = ["fit", "posterior", "witness"]
