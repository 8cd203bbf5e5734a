"""Which changes of origin and of units leave a pair as it is, and how to make them."""

import jax
import numpy as np
from pairs import PAIRS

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


def distinct(pairs):
    """One pair for each combination of classes, since their time is all in compiling."""
    kinds = {tuple(map(type, nodes((p.kernel, p.measure)))): p for p in reversed(list(pairs))}
    return set(kinds.values())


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


def scaled(tree, factor):
    return changed(tree, lambda name, v: v * factor ** POWERS.get(name, 0))


def widened(k, factor):
    return changed(k, lambda name, v: v * factor ** LENGTHS.get(name, 0))


INVARIANT = distinct(filter(properties, PAIRS))
GROWING = distinct(
    p
    for p in PAIRS
    if growing_part(p.kernel)
    and not isinstance(p.kernel, K.Polynomial)
    and consists_of(p.measure, MOVING)
)
