"""IMQ and Matérn kernels as finite sums of Gaussian kernels."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import as_count
from kedict_jax.core.fields import static
from kedict_jax.integrals.gamma import EXACT_NODES, gamma_rule
from kedict_jax.kernels.base import Wrapper
from kedict_jax.kernels.radial import IMQ, Matern
from kedict_jax.special.exponential import exp_neg


class ScaleMixture(Wrapper):
    """An `IMQ` or `Matern` kernel replaced by a sum of `nodes` ExpQuad kernels.

    The sum has a closed form wherever ExpQuad has one, in any dimension. With the default nodes it
    is within 1e-8 of the kernel for beta or nu ≥ 0.5, and within 1e-13 for beta or nu ≥ 1.5.
    """

    kernel: IMQ | Matern
    nodes: int = static(default=EXACT_NODES)

    def validate(self) -> dict[str, Any]:
        if not isinstance(self.kernel, IMQ | Matern):
            raise TypeError(f"ScaleMixture takes an IMQ or a Matern, got {self.kernel!r:.80}")
        return {"nodes": as_count(self.nodes, "ScaleMixture: nodes", least=16)}

    def expquad_terms(self) -> tuple[Array, Array]:
        """Each term's lengthscale in units of the kernel's, and its weight."""
        k = self.kernel
        dtype = k.lengthscale.dtype
        s, weights = gamma_rule(
            k.beta if isinstance(k, IMQ) else jnp.array(k.nu, dtype), self.nodes
        )
        s = jnp.maximum(s, -70 if dtype == jnp.float64 else -28)
        return jnp.exp(-s / 2) / jnp.sqrt(2 * k.beta) if isinstance(k, IMQ) else jnp.exp(
            s / 2
        ), weights

    def evaluate(self, x: Array, y: Array) -> Array:
        scales, weights = self.expquad_terms()
        return jnp.sum(weights * exp_neg(self.kernel.squared_radius(x, y) * (0.5 / scales**2)))
