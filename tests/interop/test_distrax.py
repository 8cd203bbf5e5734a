"""The distributions of distrax as measures, against their own densities."""

import jax.numpy as jnp
import numpy as np
import pytest
from foreign_laws import COV, LOC, ROOT, SHARES, STD, log_densities, own_log_densities
from numpy.testing import assert_allclose

from kedict_jax import measures as M
from kedict_jax.measures.empirical import as_measure

dx = pytest.importorskip("distrax")


def laws():
    normal, normals = dx.Normal(1.0, 2.0), dx.Normal(LOC, STD)
    chain = dx.Chain([dx.Shift(1.0), dx.ScalarAffine(0.5, -2.0)])
    return [
        (dx.LogStddevNormal(1.0, 0.3), M.Gaussian),
        (dx.Independent(normals, 1), M.Gaussian),
        (dx.MultivariateNormalDiag(LOC, STD), M.Gaussian),
        (dx.MultivariateNormalTri(LOC, ROOT), M.Gaussian),
        (dx.MultivariateNormalFullCovariance(LOC, COV), M.Gaussian),
        (dx.Transformed(normal, chain), M.Gaussian),
        (dx.Transformed(normal, dx.Lambda(jnp.sinh, jnp.arcsinh)), M.Pushforward),
        (dx.Transformed(dx.Independent(normals, 1), dx.UnconstrainedAffine(COV, LOC)), M.Measure),
        (dx.Uniform(-1.0, 2.0), M.Uniform),
        (dx.Gamma(3.0, 2.0), M.Gamma),
        (dx.Beta(2.0, 3.0), M.Beta),
        (dx.Laplace(1.0, 2.0), M.Laplace),
        (dx.VonMises(1.0, 2.0), M.Measure),
        (dx.Bernoulli(logits=0.3), M.Bernoulli),
        (dx.MixtureSameFamily(dx.Categorical(probs=SHARES), normals), M.Mixture),
        (dx.MixtureOfTwo(0.3, normal, dx.Logistic(0.0, 1.0)), M.Mixture),
    ]


def test_each_measure_has_the_librarys_own_density():
    points, found = log_densities(cases := laws())
    expected = own_log_densities(cases, points)
    for (d, cls), x, ours, theirs in zip(cases, points, found, expected, strict=True):
        is_outside = np.isnan(theirs) | (cls is M.Bernoulli and x > 1)
        theirs = np.where(is_outside, -np.inf, theirs)
        assert_allclose(ours, theirs, rtol=1e-9, err_msg=repr(as_measure(d)))
