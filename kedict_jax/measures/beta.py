"""The beta distribution."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.fields import positive
from kedict_jax.core.types import Parameter
from kedict_jax.integrals.moments import Moments
from kedict_jax.measures import charts
from kedict_jax.measures.laws import Coordinatewise
from kedict_jax.special import logit_beta


class Beta(Coordinatewise):
    """The density x^(a − 1) (1 − x)^(b − 1) / B(a, b) on [0, 1].

    Vectors give independent coordinates.

    Args:
        a: The shape at 0. The mean is a / (a + b).
        b: The shape at 1.

    Raises:
        ValueError: If a shape is not positive, or their lengths disagree.

    Examples:
        >>> print(f"{Beta(2, 3).log_prob(0.5):.4f}")
        0.4055
    """

    a: Parameter = positive()
    b: Parameter = positive()

    def _to_logit(self, x: Array) -> tuple[Array, Array]:
        """x with ½ in place of each entry outside (0, 1), and its logit less that of the mean."""
        inner = jnp.where((x <= 0) | (x >= 1), 0.5, x)
        # A ratio near 1 keeps more digits than a difference of logarithms, but may underflow.
        ratio = inner / (1 - inner) * (self.b / self.a)
        is_tiny = ratio < 1e-30
        apart = jnp.log(inner) + jnp.log(self.b / self.a)
        return inner, jnp.where(is_tiny, apart, jnp.log(jnp.where(is_tiny, 1, ratio)))

    def _from_logit(self, z: Array) -> Array:
        small = jnp.exp(jnp.where(z < 0, z, -z))
        first, second = self.a * jnp.where(z < 0, small, 1), self.b * jnp.where(z < 0, 1, small)
        return first / (first + second)

    def log_prob_at(self, x: Array) -> Array:
        a, b, (inner, z) = self.a, self.b, self._to_logit(x)
        inside = logit_beta.log_peak(a, b) + logit_beta.log_height(z, a, b)
        inside -= jnp.log(inner) + jnp.log1p(-inner)
        own, other = jnp.where(x <= 0, a, b), jnp.where(x <= 0, b, a)
        at_end = jnp.where(own == 1, jnp.log(other), jnp.inf)
        at_end = jnp.where((own > 1) | (x < 0) | (x > 1), -jnp.inf, at_end)
        terms = jnp.where((x <= 0) | (x >= 1), at_end, inside)
        return jnp.sum(jnp.where(jnp.any(jnp.isneginf(terms)), -jnp.inf, terms))

    def cdf_at(self, x: Array) -> Array:
        inside = logit_beta.cdf(self._to_logit(x)[1], self.a, self.b)
        return jnp.where(x <= 0, 0, jnp.where(x >= 1, 1, inside))

    def quantile_at(self, u: Array) -> Array:
        inside = self._from_logit(logit_beta.quantile(u, self.a, self.b))
        return jnp.where(u <= 0, 0, jnp.where(u >= 1, 1, inside))

    def draw(self, key: Array, n: int) -> Array:
        return jax.vmap(self._from_logit)(logit_beta.draw(key, n, self.a, self.b))

    def gauss_rule(self, n: int) -> tuple[Array, Array]:
        """On the line, the Gauss–Jacobi rule, from the eigenvectors of its Jacobi matrix."""
        if self.event_size > 1:
            return super().gauss_rule(n)
        a, b = self.a.reshape(()), self.b.reshape(())
        j, total = jnp.arange(1, n, dtype=a.dtype), a + b
        s = total + (2 * j - 2)
        # The diagonal counts from the mean, which keeps the digits of a narrow law.
        diagonal = 2 * j * (total + (j - 1)) / (s * (s + 2)) * ((b - a) / total)
        last = jnp.where(j > 1, (total + (j - 2)) / jnp.where(j > 1, s - 1, 1), 1)
        beside = jnp.sqrt(j * (a + (j - 1)) / s * (b + (j - 1)) / s / (s + 1) * last)
        matrix = jnp.diag(jnp.pad(diagonal, (1, 0))) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
        offsets, vectors = jnp.linalg.eigh(matrix)
        return jnp.clip(a / total + offsets, 0, 1)[:, None], vectors[0] ** 2

    def relocated(self, shift: Array, scale: Array) -> Self:
        """The law with the moved mean and variance, or as near to them as shapes of ½ allow."""
        shift, scale = (v.reshape(self.event_shape) for v in (shift, scale))
        centre, about, _ = self.moments(2)
        std = jnp.minimum(scale * jnp.sqrt(about[2]), 0.35)
        mean = jnp.clip(shift + scale * centre, std, 1 - std)
        total = mean * (1 - mean) / std**2 - 1
        return self.replace(
            a=jnp.maximum(mean * total, 0.5), b=jnp.maximum((1 - mean) * total, 0.5)
        )

    def moments(self, top: int) -> Moments:
        total = self.a + self.b
        p, q = self.a / total, self.b / total
        about = [jnp.ones_like(p), jnp.zeros_like(p)]
        for j in range(1, top):
            about.append(j * ((q - p) * about[-1] + p * q * about[-2]) / (total + j))
        return Moments(p, about[: top + 1])

    def chart(self) -> charts.Chart:
        a, b = self.a.reshape(()), self.b.reshape(())
        mode, depth = jnp.log(a / b), charts.depth(a.dtype)
        ends = mode - logit_beta.reach(b, a, depth), mode + logit_beta.reach(a, b, depth)
        return charts.logistic(
            jnp.zeros_like(a),
            jnp.ones_like(a),
            lambda z: logit_beta.log_height(z - mode, a, b),
            ends,
            centre=mode,
            width=logit_beta.width(a, b),
        )
