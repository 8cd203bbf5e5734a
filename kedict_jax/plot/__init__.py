"""Pictures of witnesses, posteriors, fits and sensitivities. They need the extra `plot`."""

from kedict_jax.plot.fits import fit
from kedict_jax.plot.posteriors import posterior
from kedict_jax.plot.sensitivities import main_effects, sobol
from kedict_jax.plot.witnesses import witness

__all__ = ["fit", "main_effects", "posterior", "sobol", "witness"]
