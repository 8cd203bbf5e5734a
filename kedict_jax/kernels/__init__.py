"""Kernels: their parameters, and their value at one pair of points."""

from kedict_jax.kernels.base import Constant, Kernel, Scaled, Sum, Times
from kedict_jax.kernels.brownian import Brownian, FractionalBrownian
from kedict_jax.kernels.columns import OnColumns
from kedict_jax.kernels.coregional import Coregional
from kedict_jax.kernels.energy import Energy
from kedict_jax.kernels.oscillating import ExpSineSquared, SpectralMixture
from kedict_jax.kernels.periodic import FourierSeries, PeriodicSobolev, UnanchoredSobolev, Walsh
from kedict_jax.kernels.polynomial import Linear, Polynomial, PowerSeries
from kedict_jax.kernels.radial import IMQ, ExpQuad, Matern, Wendland
from kedict_jax.kernels.scale_mixture import ScaleMixture
from kedict_jax.kernels.sphere import OnCircle, SphereSmooth, SphereSobolev
from kedict_jax.kernels.stein import Scored, Stein
from kedict_jax.kernels.tensor import Separable, TensorProduct
from kedict_jax.kernels.uniformity import Discrepancy
from kedict_jax.kernels.warped import Warped

__all__ = [
    "IMQ",
    "Brownian",
    "Constant",
    "Coregional",
    "Discrepancy",
    "Energy",
    "ExpQuad",
    "ExpSineSquared",
    "FourierSeries",
    "FractionalBrownian",
    "Kernel",
    "Linear",
    "Matern",
    "OnCircle",
    "OnColumns",
    "PeriodicSobolev",
    "Polynomial",
    "PowerSeries",
    "ScaleMixture",
    "Scaled",
    "Scored",
    "Separable",
    "SpectralMixture",
    "SphereSmooth",
    "SphereSobolev",
    "Stein",
    "Sum",
    "TensorProduct",
    "Times",
    "UnanchoredSobolev",
    "Walsh",
    "Warped",
    "Wendland",
]
