"""Student's t distribution with dependent coordinates."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.core.constraints import Location
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.fields import parameter, positive, positive_definite
from kedict_jax.core.pytree import unchecked
from kedict_jax.core.types import Parameter
from kedict_jax.integrals.gamma import laguerre_rule
from kedict_jax.integrals.moments import Exponents, correlated_moments
from kedict_jax.linalg.dense import log_diagonal_sum, matmul, whitener
from kedict_jax.measures import charts
from kedict_jax.measures.base import Measure
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.laws import Gamma
from kedict_jax.measures.student import StudentT
from kedict_jax.runtime.conditions import require
from kedict_jax.special.stirling import stirling_rest


class MultivariateStudentT(Measure):
    """The density ∝ (1 + (x − loc)ᵀ S⁻¹ (x − loc) / df)^(−(df + d) / 2).

    It is the Gaussian of covariance S / g, for a gamma variable g of shape df / 2 and mean 1.

    Args:
        df: The scalar degrees of freedom. Only the moments of a lower order exist.
        loc: The centre: a scalar, or one value for each coordinate.
        shape: The (d, d) matrix S. The covariance is S df / (df − 2).

    Raises:
        ValueError: If `df` is not a positive scalar, S is not symmetric positive definite, or the
            shapes disagree.

    Examples:
        >>> print(f"{MultivariateStudentT(4, 0, [[1, 0.5], [0.5, 1]]).log_prob([1, 1]):.4f}")
        -2.5571
    """

    df: Parameter = positive()
    loc: Parameter = parameter(Location("shape"))
    shape: Parameter = positive_definite()

    location_fields = ("loc",)

    def validate(self) -> dict[str, object]:
        if self.df.shape or self.loc.shape not in ((), self.shape.shape[:1]):
            raise ValueError(
                "MultivariateStudentT: df, loc and shape must have the shapes (), (d,) and (d, d), "
                f"got {self.df.shape}, {self.loc.shape} and {self.shape.shape}"
            )
        return {"loc": jnp.broadcast_to(self.loc, self.shape.shape[:1])}

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape

    def given(self, log_precision: Array) -> Gaussian:
        """The law for one value of log g. A floor on that keeps the covariance within range."""
        floor = -charts.farthest(self.df.dtype)
        cov = self.shape * jnp.exp(-jnp.maximum(log_precision, floor))
        return unchecked(Gaussian, {"mean": self.loc, "std": None, "cov": cov})

    def log_prob_at(self, x: Array) -> Array:
        whiten, half, lift = whitener(self.shape), self.df / 2, len(x) / 2
        rests = stirling_rest(jnp.stack([half + lift, half]))
        peak = (half + lift - 0.5) * jnp.log1p(lift / half) + rests[0] - rests[1]
        fall = (half + lift) * jnp.log1p(jnp.sum(matmul(whiten, x - self.loc) ** 2) / self.df)
        return peak - lift * (1 + math.log(math.tau)) + log_diagonal_sum(whiten) - fall

    @property
    def cube_size(self) -> int:
        return self.event_size + 1

    def from_cube(self, u: Array) -> tuple[Array, float]:
        precision = Gamma(self.df / 2, self.df / 2).quantile_at(u[:1])[0]
        return self.given(jnp.log(precision)).quantile_at(u[1:]), 1.0

    def draw(self, key: Array, n: int) -> Array:
        (first, second), half = jax.random.split(key), self.df / 2
        scores = jax.random.normal(first, (n, self.event_size), half.dtype)
        log_precisions = jax.random.loggamma(second, half, (n,), half.dtype) - jnp.log(half)
        return jax.vmap(lambda s, z: self.given(s).from_normal_scores(z))(log_precisions, scores)

    def relocated(self, shift: Array, scale: Array) -> Self:
        shape = self.shape * jnp.outer(scale, scale)
        return self.replace(loc=shift + scale * self.loc, shape=shape)

    def chart(self) -> charts.Chart:
        return StudentT(self.df, self.loc[0], jnp.sqrt(self.shape[0, 0])).chart()

    def having_moments(self, order: int, value: Array) -> Array:
        """`value`, which needs the moments up to this order."""
        message = (
            f"The integral under MultivariateStudentT does not exist: it needs moments up to the "
            f"order {order}, and so df > {order}."
        )
        return require(self.df > order, value, NoClosedForm, message)

    def mixed_moments(self, exponents: Exponents) -> Array:
        """Given g they are polynomials of degree r in 1 / g, so gʳ times them suits Laguerre."""
        order, half = max(map(sum, exponents)), self.df / 2
        degree = order // 2
        nodes, weights = laguerre_rule(half - degree, degree // 2 + 1)
        for j in range(1, degree + 1):
            weights = weights * nodes / (half - j)
        each = jax.vmap(lambda g: correlated_moments(self.loc, self.shape * (half / g), exponents))
        return self.having_moments(order, matmul(weights, each(nodes)))
