"""Every pair under a change of origin and of units, in float32, and the mass that it sees."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pairs import PAIRS

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.core.pytree import nodes
from kedict_jax.kernels.centred import growing_part

POSITIONS = {"mean", "loc", "lower", "upper", "points", "shift"}
LENGTHS = {"lengthscale": 1, "lengthscales": 1, "frequencies": -1, "matrix": 2}
POWERS = LENGTHS | dict.fromkeys(POSITIONS, 1) | {"std": 1, "scale": 1, "cov": 2, "rate": -1}

MOVING = (M.Gaussian, M.Uniform, M.Lebesgue, M.Empirical, M.Laplace, M.Cauchy, M.TruncatedGaussian)
MOVING += (M.Mixture, M.Product)
SCALING = (*MOVING, M.Exponential, M.Gamma)
FADING = (K.ExpQuad, K.Matern, K.Wendland, K.IMQ, K.Separable, K.ScaleMixture)
PERIODIC = (K.ExpSineSquared, K.SpectralMixture, K.PeriodicSobolev, K.FourierSeries)


def changed(tree, function):
    return jax.tree.map_with_path(lambda path, x: np.float32(function(path[-1].name, x)), tree)


def consists_of(tree, classes):
    return all(isinstance(node, classes) for node in nodes(tree))


def properties(pair):
    """Which changes leave the pair's embeddings as they are."""
    k, P = pair.kernel, pair.measure
    fades, moves = consists_of(k, FADING), consists_of(P, MOVING)
    has_units = fades or isinstance(k, K.SpectralMixture)
    holds = {
        "shift": (k.is_stationary or consists_of(k, FADING + PERIODIC)) and moves,
        "scale": has_units and consists_of(P, SCALING),
        "mass": fades,
    }
    return {name for name in holds if holds[name]}


def named(pairs):
    """One pair for each combination of classes, since their time is all in compiling."""
    kinds = {tuple(map(type, nodes((p.kernel, p.measure)))): p for p in reversed(list(pairs))}
    return [pytest.param(p, id=p.name) for p in kinds.values()]


def on_grid(pair):
    """The kernel, the measure and seeded points, with positions that a shift does not round."""
    rng = np.random.default_rng(0)
    shift, unit = np.float32([64 * rng.integers(1000, 2000), 10 ** rng.uniform(2, 4)])
    x = np.float32(rng.integers(-64, 128, (4, pair.measure.event_size)) / 64)
    k, P = changed(
        (pair.kernel, pair.measure),
        lambda name, v: np.round(v * 64) / 64 if name in POSITIONS else v,
    )
    return k, P, x, shift, unit


def shifted(P, shift):
    return changed(P, lambda name, v: v + shift * (name in POSITIONS))


@pytest.mark.parametrize("pair", named(filter(properties, PAIRS)))
def test_shift_scale_and_mass(pair):
    k, P, x, shift, unit = on_grid(pair)

    @jax.jit
    def means(k, P, x):
        single = kd.kernel_mean(k, P, x) / P.mass
        return jax.numpy.append(single, kd.double_mean(k, P) / P.mass**2 if pair.has_double else 1)

    expected, holds = means(k, P, x), properties(pair)
    if "shift" in holds:
        assert_allclose(means(k, shifted(P, shift), x + shift), expected, rtol=1e-4, atol=2e-6)
    if "scale" in holds:
        for factor in (unit, 1 / unit):
            scaled = changed((k, P), lambda name, v, f=factor: v * f ** POWERS.get(name, 0))
            assert_allclose(means(*scaled, x * factor), expected, rtol=1e-4, atol=2e-6)
    if "mass" in holds:  # a kernel far wider than the measure is 1 on all of it
        wide = changed(k, lambda name, v: v * 1e7 ** LENGTHS.get(name, 0))
        assert_allclose(means(wide, P, x), 1, rtol=1e-5)


@pytest.mark.parametrize(
    "pair",
    named(
        p
        for p in PAIRS
        if growing_part(p.kernel)
        and not isinstance(p.kernel, K.Polynomial)
        and consists_of(p.measure, MOVING)
    ),
)
def test_the_mmd_of_a_growing_kernel_does_not_notice_a_shift(pair):
    k, P, x, shift, _ = on_grid(pair)
    expected = kd.double_mean(k, P) - 2 * kd.double_mean(k, P, x) + kd.double_mean(k, x)
    assert_allclose(kd.mmd2(k, shifted(P, shift), x + shift), expected, rtol=1e-4, atol=2e-6)
