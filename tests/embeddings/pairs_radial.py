"""Entries for the scale mixtures; `test_radial.py` has their rough orders and derivatives."""

from kedict_jax import kernels as K
from kedict_jax import measures as M


def radial_pairs(Pair):
    """`pairs.py` passes its class, since it imports this file."""
    box, normal = M.Uniform([0.0, -1.0], [1.0, 0.5]), M.Gaussian([0.3, -0.2], std=[0.5, 0.9])
    return [
        Pair("matern-plane", K.Matern(9.2, [0.9, 1.4]), normal, values_only=True),
        Pair("imq-plane", K.IMQ(1.2, 1.7), box, values_only=True),
    ]
