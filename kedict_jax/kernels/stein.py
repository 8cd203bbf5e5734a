"""Kernels whose mean under a target is zero by construction."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_point_set, point_size
from kedict_jax.core.constraints import as_finite
from kedict_jax.core.foreign import native
from kedict_jax.core.pytree import nodes
from kedict_jax.core.types import ArrayLike, Converted
from kedict_jax.kernels.base import Kernel, check_is_kernel, check_kernel
from kedict_jax.kernels.checks import check_dimension
from kedict_jax.kernels.radial import Matern
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.mixture import density_corners
from kedict_jax.runtime.conditions import nan_unless
from kedict_jax.runtime.per_device import varied_like


class Langevin(Kernel):
    """∇x·∇y K + s(x)·∇y K + s(y)·∇x K + s(x)·s(y) K, where a point's features are (x, s(x))."""

    base: Kernel

    def validate(self) -> None:
        check_is_kernel(self.base, scalar_for="a Stein kernel")
        if not self.base.is_differentiable:
            raise ValueError(
                f"a Stein kernel needs a differentiable base, got {self.base!r:.80}: use IMQ, "
                "ExpQuad, Matern with nu > 1 or Wendland of order 2 or 4"
            )

    def evaluate(self, x: tuple[Array, Array], y: tuple[Array, Array]) -> Array:
        value = self.base.stein_value(x[0], y[0], x[1], y[1])
        for k in nodes(self.base):
            if isinstance(k, Matern) and not k.is_setting("nu"):  # `validate` may not have seen it
                value = nan_unless(jnp.all(k.nu > 1), value)
        return value


class Stein(Langevin):
    """The Langevin Stein kernel ∇x·∇y K + s(x)·∇y K + s(y)·∇x K + s(x)·s(y) K.

    The score s = ∇ log p comes from `jax.grad`. The kernel's mean under the target is 0, and that
    of `Stein(...) + C` is C.

    Args:
        base: K, a differentiable scalar-valued kernel.
        target: A measure whose density p is positive on the whole space. It need not be normalised.

    Raises:
        TypeError: If `base` is not a kernel, or `target` is not a measure.
        ValueError: If `base` is not differentiable, or `target` is not known to have full support.

    Examples:
        >>> k = Stein(kernels.ExpQuad(1.0), measures.Gaussian(0.0, std=1.0))
        >>> print(f"{k(2.0, 2.0):.4f}")
        5.0000
    """

    target: Converted[Measure, MeasureLike]

    def validate(self) -> None:
        super().validate()
        vars(self)["target"] = native(self.target, "Stein: target")
        if not isinstance(self.target, Measure):
            raise TypeError(
                f"Stein: target must be a measure, got {self.target!r:.80}; wrap a log density in "
                "measures.Unnormalized, and use Scored for scores that you hold"
            )
        if not self.target.has_full_support:
            raise ValueError(
                f"Stein: the identity fails on a bounded support, and {type(self.target).__name__} "
                "is not known to have a density on the whole space. Transform it to R^d and use "
                "Unnormalized, or use a kernel with a closed form under it"
            )

    def check_points(self, shape: Shape) -> None:
        check_dimension(self, self.target.event_size, shape)
        self.base.check_points(shape)

    def corners(self, x: Array) -> Array:
        """Those of the base, and those of the density, at which the score jumps."""
        return jnp.concatenate([self.base.corners(x), density_corners(self.target, x.dtype)])

    def features(self, x: Array) -> tuple[Array, Array]:
        log_prob = self.target.log_prob_at
        log_density, score = jax.value_and_grad(log_prob)(varied_like(log_prob, x))
        return x, nan_unless(jnp.isfinite(log_density), score)


class Scored(Langevin):
    """The kernel of `Stein` for precomputed scores: a point is x and ∇ log p(x), concatenated.

    Args:
        base: A differentiable scalar-valued kernel, for points of half that length.

    Raises:
        ValueError: If `base` is not differentiable, or a call has points of odd length.

    Examples:
        >>> print(f"{Scored(kernels.ExpQuad(1.0))([2.0, -2.0], [2.0, -2.0]):.4f}")
        5.0000
    """

    def check_points(self, shape: Shape) -> None:
        if shape[0] % 2:
            raise ValueError(f"Scored takes a point and its score side by side, got shape {shape}")
        self.base.check_points((shape[0] // 2,))

    def features(self, x: Array) -> tuple[Array, Array]:
        return x[: len(x) // 2], x[len(x) // 2 :]


def as_target(target: Measure | ArrayLike) -> Measure | Array:
    """A measure, or a checked array of scores."""
    if isinstance(target, Measure):
        return target
    if callable(target):
        raise TypeError("target must be a measure or scores: wrap it in measures.Unnormalized")
    return as_finite(target, "scores")


def check_target(target: Measure | Array, x: Array) -> None:
    """Raise a ValueError unless the measure or the scores fit the points x."""
    dim = point_size(x, "x")
    if isinstance(target, Measure):
        if target.event_size != dim:
            raise ValueError(
                f"the points have shape {x.shape}, but a point of the target has shape "
                f"{target.event_shape}"
            )
    elif point_size(target, "scores") != dim or len(target) != len(x):
        raise ValueError(f"scores has shape {target.shape}, but the points have shape {x.shape}")


def with_scores(base: Kernel, target: Measure | Array, x: Array) -> tuple[Scored, Array]:
    """The kernel `Scored(base)`, and the points x beside their scores."""
    points = as_point_set(x, "x")
    check_target(target, x)
    check_kernel(base, points.shape[1])
    if isinstance(target, Measure):
        scores = jax.vmap(Stein(base, target).features)(points)[1]
    else:
        scores = as_point_set(target, "scores")
    return Scored(base), jnp.hstack([points, scores])
