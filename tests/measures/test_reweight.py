"""`reweight` keeps the mass, or refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import kedict_jax as kd
from kedict_jax import measures as M

NORMAL, COUNT, ANGLE = M.Gaussian(0.0, std=3.0), M.Poisson(3.0), M.VonMises(0.5, 1.0)
UNIT = M.Uniform(0.0, 1.0)


class Die(M.Measure):
    has_full_support = False

    def quantile_at(self, u):
        return jnp.ceil(6 * u)


@pytest.mark.parametrize(
    "P, Q",
    [
        (COUNT, NORMAL),
        (UNIT, COUNT),
        (Die(), NORMAL),
        (M.Mixture([COUNT, NORMAL]), M.Mixture([COUNT, NORMAL])),
        (M.Product([COUNT, NORMAL]), M.Product([NORMAL, COUNT])),
        (M.Pushforward(COUNT, kd.transforms.Affine(0.0, 2.0)), COUNT),
    ],
)
def test_probabilities_are_not_divided_by_densities(P, Q):
    with pytest.raises(ValueError, match="discrete"):
        kd.reweight(jnp.ones_like, P, Q)


@pytest.mark.parametrize(
    "P, Q",
    [
        (NORMAL, ANGLE),
        (M.Uniform(0.0, 5.0), ANGLE),
        (M.Mixture([UNIT, M.Uniform(2.0, 3.0), UNIT], [0.5, 1e-6, 0.5 - 1e-6]), UNIT),
        (M.Unnormalized(lambda x: -x @ x, 1), M.Mixture([UNIT, UNIT])),
    ],
)
def test_a_proposal_must_cover_the_target(P, Q):
    with pytest.raises(ValueError, match="mass where Q has none"):
        kd.reweight(jnp.ones_like, P, Q)


def test_a_traced_proposal_that_falls_short_gives_nan():
    ratio = jax.jit(lambda end: kd.reweight(jnp.ones_like, UNIT, M.Uniform(0.0, end))(0.25))
    assert np.isnan(ratio(0.5)) and ratio(2.0) == pytest.approx(2)


@pytest.mark.parametrize("Q", [NORMAL, M.VonMises(2.0, 0.5)])
def test_an_angle_is_counted_once(Q):
    rule = kd.discretize(Q, 2**12)
    found = rule.weights @ kd.reweight(lambda x: jnp.cos(x - 0.5), ANGLE, Q)(rule.points)
    assert found == pytest.approx(special.i1(1) / special.i0(1), abs=1e-3)
