"""Wendland and half-integer Matérn kernels on the line: one set of formulas for any profile.

With k(t) the kernel at t = x − y, write F for its odd antiderivative, G for the even antiderivative
of F, and S_s f(t) = E f(t + sZ). The differences below cancel on narrow or distant intervals;
`integrals.intervals` and `integrals.smoothing` have the stable forms.
"""

import functools

from jax import Array

from kedict_jax.embeddings.coordinates import box_ends, interval, normal
from kedict_jax.embeddings.registry import Rule, register_batch_mean, register_double_mean
from kedict_jax.integrals.intervals import box_mean, two_interval_mean
from kedict_jax.integrals.smoothing import smoothed, smoothed_interval_mean
from kedict_jax.kernels.radial import Matern, ProfileKernel, Wendland
from kedict_jax.measures.base import Measure
from kedict_jax.measures.boxes import Uniform
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.special.elementary import hypot


def _by_profile(formula: Rule) -> Rule:
    """Passes on any other order or dimension, which `scale_mixtures` takes."""

    @functools.wraps(formula)
    def rule(k: ProfileKernel, P: Measure, second: Measure | Array) -> Array:
        return formula(k, P, second) if k.has_profile and P.event_size == 1 else NotImplemented

    return rule


@_by_profile
def uniform_mean(k: ProfileKernel, P: Uniform, points: Array) -> Array:
    """K_P(x) = (F(b − x) − F(a − x)) / (b − a)."""
    return box_mean(k.profile, points, *box_ends(P), k.radial_scale.reshape(()))


@_by_profile
def gaussian_mean(k: ProfileKernel, P: Gaussian, points: Array) -> Array:
    """K_P(x) = S_s k(x − m), for P = N(m, s²)."""
    lengthscale = k.radial_scale.reshape(())
    mean, std = normal(P)
    return smoothed(k.profile, (points[:, 0] - mean) / lengthscale, std / lengthscale)


@_by_profile
def uniform_uniform(k: ProfileKernel, P: Uniform, Q: Uniform) -> Array:
    """K_PQ = (G(b − c) − G(a − c) − G(b − d) + G(a − d)) / ((b − a)(d − c))."""
    lengthscale = k.radial_scale.reshape(())
    return two_interval_mean(k.profile, *interval(P), *interval(Q), lengthscale)


@_by_profile
def uniform_gaussian(k: ProfileKernel, P: Uniform, Q: Gaussian) -> Array:
    """K_PQ = (S_s F(b − m) − S_s F(a − m)) / (b − a), for Q = N(m, s²)."""
    lengthscale = k.radial_scale.reshape(())
    (a, b), (mean, std) = interval(P), normal(Q)
    return smoothed_interval_mean(k.profile, *(v / lengthscale for v in (a - mean, b - a, std)))


@_by_profile
def gaussian_gaussian(k: ProfileKernel, P: Gaussian, Q: Gaussian) -> Array:
    """K_PQ = S_v k(m − n) with v² = s² + t², for P = N(m, s²) and Q = N(n, t²)."""
    lengthscale = k.radial_scale.reshape(())
    (m, s), (n, t) = normal(P), normal(Q)
    return smoothed(k.profile, (m - n) / lengthscale, hypot(s, t) / lengthscale)


for kernel in (Matern, Wendland):
    register_batch_mean(kernel, Uniform)(uniform_mean)
    register_batch_mean(kernel, Gaussian)(gaussian_mean)
    register_double_mean(kernel, Uniform, Uniform)(uniform_uniform)
    register_double_mean(kernel, Uniform, Gaussian)(uniform_gaussian)
    register_double_mean(kernel, Gaussian, Gaussian)(gaussian_gaussian)
