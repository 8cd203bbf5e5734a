"""Kernels: their parameters, and their value at one pair of points."""

from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.brownian import Brownian, FractionalBrownian
from kedict_jax.kernels.periodic import FourierSeries, PeriodicSobolev, UnanchoredSobolev, Walsh
from kedict_jax.kernels.polynomial import Linear, Polynomial, PowerSeries
from kedict_jax.kernels.radial import ExpQuad, Matern, Wendland
from kedict_jax.kernels.sphere import OnCircle, SphereSmooth, SphereSobolev

__all__ = [
    "Brownian",
    "ExpQuad",
    "FourierSeries",
    "FractionalBrownian",
    "Kernel",
    "Linear",
    "Matern",
    "OnCircle",
    "PeriodicSobolev",
    "Polynomial",
    "PowerSeries",
    "SphereSmooth",
    "SphereSobolev",
    "UnanchoredSobolev",
    "Walsh",
    "Wendland",
]
