"""The dictionary. Importing its formulas, rules and sizes registers them."""

from kedict_jax.embeddings import formulas, rules, sizes

__all__ = ["formulas", "rules", "sizes"]
