"""Matérn and Wendland kernels on the line: one set of formulas, in terms of the profile."""

from jax import Array

from kedict_jax.embeddings.coordinates import box_ends, interval, normal
from kedict_jax.embeddings.registry import (
    no_closed_form,
    register_batch_mean,
    register_double_mean,
)
from kedict_jax.integrals.intervals import box_mean, two_interval_mean
from kedict_jax.integrals.smoothing import smoothed, smoothed_interval_mean
from kedict_jax.kernels.radial import Matern, ProfileKernel, Wendland
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special.elementary import hypot


def line_lengthscale(k: ProfileKernel, P: Measure) -> Array:
    if P.event_size > 1:
        name = type(k).__name__
        reason = f"The radial kernel has one on the line only: use Separable({name}(...)), "
        reason += f"or ScaleMixture({name}(...)) for a finite sum close to it."
        raise no_closed_form(k, P, reason=reason)
    return k.radial_scale.reshape(())


def uniform_mean(k: ProfileKernel, P: Uniform, points: Array) -> Array:
    return box_mean(k.profile, points, *box_ends(P), line_lengthscale(k, P))


def gaussian_mean(k: ProfileKernel, P: Gaussian, points: Array) -> Array:
    lengthscale = line_lengthscale(k, P)
    mean, std = normal(P)
    return smoothed(k.profile, (points[:, 0] - mean) / lengthscale, std / lengthscale)


def uniform_uniform(k: ProfileKernel, P: Uniform, Q: Uniform) -> Array:
    lengthscale = line_lengthscale(k, P)
    return two_interval_mean(k.profile, *interval(P), *interval(Q), lengthscale)


def uniform_gaussian(k: ProfileKernel, P: Uniform, Q: Gaussian) -> Array:
    lengthscale = line_lengthscale(k, P)
    (a, b), (mean, std) = interval(P), normal(Q)
    return smoothed_interval_mean(k.profile, *(v / lengthscale for v in (a - mean, b - a, std)))


def gaussian_gaussian(k: ProfileKernel, P: Gaussian, Q: Gaussian) -> Array:
    lengthscale = line_lengthscale(k, P)
    (m, s), (n, t) = normal(P), normal(Q)
    return smoothed(k.profile, (m - n) / lengthscale, hypot(s, t) / lengthscale)


for family in (Matern, Wendland):
    register_batch_mean(family, Uniform)(uniform_mean)
    register_batch_mean(family, Gaussian)(gaussian_mean)
    register_double_mean(family, Uniform, Uniform)(uniform_uniform)
    register_double_mean(family, Uniform, Gaussian)(uniform_gaussian)
    register_double_mean(family, Gaussian, Gaussian)(gaussian_gaussian)
