"""IMQ and Matérn kernels as finite sums of Gaussian kernels."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import as_count
from kedict_jax.core.fields import static
from kedict_jax.core.types import Count
from kedict_jax.integrals.gamma import EXACT_NODES, gamma_rule
from kedict_jax.kernels.base import Wrapper
from kedict_jax.kernels.radial import IMQ, Matern
from kedict_jax.special.exponential import exp_neg


class ScaleMixture(Wrapper):
    """An `IMQ` or `Matern` kernel replaced by the sum Σ_j w_j exp(−‖(x − y) / (s_j ℓ)‖² / 2).

    Both are gamma mixtures of `ExpQuad` kernels, and a trapezoid rule gives the s_j and w_j. The
    sum has a closed form wherever `ExpQuad` has one, in any dimension. With the default nodes it is
    within 1e-8 of the kernel for beta or nu ≥ 0.5, and within 1e-13 for beta or nu ≥ 1.5.
    The kernels have those closed forms themselves; with few nodes this is a cheaper stand-in.

    Args:
        kernel: The kernel to replace.
        nodes: The static number of terms, at least 16.

    Raises:
        TypeError: If `kernel` is neither an `IMQ` nor a `Matern`.
        ValueError: If there are too few nodes.

    Examples:
        >>> print(f"{ScaleMixture(kernels.IMQ(1.0))(0.0, 1.0):.4f}")
        0.7071
    """

    kernel: IMQ | Matern
    nodes: Count = static(default=EXACT_NODES)

    def validate(self) -> dict[str, object]:
        if not isinstance(self.kernel, IMQ | Matern):
            raise TypeError(f"ScaleMixture takes an IMQ or a Matern, got {self.kernel!r:.80}")
        return {"nodes": as_count(self.nodes, "ScaleMixture: nodes", least=16)}

    def expquad_terms(self) -> tuple[Array, Array]:
        """Each term's lengthscale in units of the kernel's, and its weight."""
        log_nodes, weights = gamma_rule(self.kernel.gamma_shape, self.nodes)
        # The floor keeps low powers of the extreme lengthscales within the dtype's range.
        log_nodes = jnp.maximum(log_nodes, -70 if weights.dtype == jnp.float64 else -28)
        return self.kernel.expquad_scales(log_nodes), weights

    def evaluate(self, x: Array, y: Array) -> Array:
        scales, weights = self.expquad_terms()
        return jnp.sum(weights * exp_neg(self.kernel.squared_radius(x, y) * (0.5 / scales**2)))
