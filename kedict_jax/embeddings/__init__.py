"""The dictionary. Importing a file of formulas registers them."""

from kedict_jax.embeddings import empirical, expquad, measure_rules

__all__ = ["empirical", "expquad", "measure_rules"]
