"""The dictionary. Importing its formulas and rules registers them."""

from kedict_jax.embeddings import formulas, rules

__all__ = ["formulas", "rules"]
