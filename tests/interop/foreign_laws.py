"""What the tests of each library's distributions share."""

import pickle

import jax
import numpy as np
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.measures.empirical import as_measure

k = K.ExpQuad(0.8)
LOC, STD = np.array([0.3, -1.0]), np.array([0.7, 1.6])
COV, SHARES = np.array([[1.0, 0.4], [0.4, 2.0]]), np.array([0.3, 0.7])
ROOT = np.linalg.cholesky(COV)
LINE, COUNTS = np.array([-0.4, 0.6, 0.9, 2.5]), np.array([0.0, 1, 2, 5])
PLANE = np.array([[0.2, 0.5], [0.9, 0.1], [1.5, 2.0], [0.4, 0.4]])


def is_on_integers(d):
    name = type(getattr(d, "dist", d)).__name__.lower()
    return name.startswith(("bernoulli", "binom", "poisson", "geom"))


def log_densities(cases):
    """For each pair of a law and the class of its measure: some points, and our values there."""
    measures = [as_measure(d) for d, _ in cases]
    points = []
    for (d, cls), P in zip(cases, measures, strict=True):
        assert isinstance(P, cls), P
        points.append(PLANE if P.event_shape else COUNTS if is_on_integers(d) else LINE)
    found = jax.jit(lambda Ps: [P.log_prob(x) for P, x in zip(Ps, points, strict=True)])(measures)
    return points, found


def own_log_densities(cases, points):
    """Those of a JAX library, which gives any number or none outside the support."""
    return jax.jit(lambda: [d.log_prob(x) for (d, _), x in zip(cases, points, strict=True)])()


def check_is_logistic_target(d):
    """The law has loc 1 and scale 2, and no measure of ours."""

    @jax.value_and_grad
    def ksd(x, target):
        return kd.ksd2(K.IMQ(), target, x)

    value, slope = ksd(LINE, M.Unnormalized(lambda x: jax.scipy.stats.logistic.logpdf(x, 1, 2), 1))
    found = ksd(LINE, pickle.loads(pickle.dumps(as_measure(d))))
    assert_allclose(found[0], value, rtol=1e-9)
    assert_allclose(found[1], slope, rtol=1e-6)
