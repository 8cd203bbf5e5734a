"""Minimising a loss over the parameters of any pytree."""
