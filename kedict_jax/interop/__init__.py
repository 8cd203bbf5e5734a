"""What ties the library to others, and to its own earlier releases."""

from kedict_jax.interop import distrax_laws, numpyro_laws, scipy_laws

__all__ = ["distrax_laws", "numpyro_laws", "scipy_laws"]
