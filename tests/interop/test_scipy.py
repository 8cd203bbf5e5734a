"""SciPy's distributions as measures, against their own densities."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from foreign_laws import (
    COV,
    LINE,
    LOC,
    SHARES,
    STD,
    check_is_logistic_target,
    is_on_integers,
    k,
    log_densities,
)
from numpy.testing import assert_allclose
from scipy import stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.measures.empirical import as_measure


def laws():
    yield from [
        (stats.norm(1, 2), M.Gaussian),
        (stats.uniform(scale=3, loc=-1), M.Uniform),
        (stats.laplace(1, 2), M.Laplace),
        (stats.cauchy(1, 2), M.Cauchy),
        (stats.t(3, 1, 2), M.StudentT),
        (stats.t(np.inf), M.Gaussian),
        (stats.truncnorm(-0.5, np.inf, 1, 2), M.TruncatedGaussian),
        (stats.halfnorm(0.5, 2), M.TruncatedGaussian),
        (stats.expon(scale=2), M.Exponential),
        (stats.gamma(a=3, scale=2), M.Gamma),
        (stats.erlang(3, -1, 2), M.Pushforward),
        (stats.chi2(3, scale=2), M.Gamma),
        (stats.lognorm(0.5, scale=2), M.LogNormal),
        (stats.gibrat(scale=2), M.LogNormal),
        (stats.beta(2, 3), M.Beta),
        (stats.arcsine(-1, 3), M.Pushforward),
        (stats.vonmises(2, 1), M.VonMises),
        (stats.bernoulli(0.3), M.Bernoulli),
        (stats.binom(6, 0.3), M.Binomial),
        (stats.poisson(2, loc=1), M.Pushforward),
        (stats.geom(0.3), M.Geometric),
        (stats.geom(0.3, loc=-1), M.Measure),
        (stats.multivariate_normal(LOC, COV), M.Gaussian),
        (stats.multivariate_t(LOC, COV, 4), M.Measure),
        (stats.rv_histogram(([1, 3], [0, 1, 3]), density=False), M.Mixture),
        (stats.skewnorm(3, 1, 2), M.Measure),
    ]
    if hasattr(stats, "Logistic"):
        normal = stats.Normal(mu=1, sigma=2)
        yield from [
            (stats.Normal(), M.Gaussian),
            (1 - 2 * normal, M.Gaussian),
            (stats.Uniform(a=0, b=2), M.Uniform),
            (stats.Binomial(n=6, p=0.3), M.Binomial),
            (stats.truncate(normal, 0, 2), M.TruncatedGaussian),
            (stats.exp(normal), M.LogNormal),
            (2 * stats.make_distribution(stats.gamma)(a=3), M.Gamma),
            (1 - stats.make_distribution(stats.gamma)(a=3), M.Pushforward),
            (stats.Mixture([normal, 2 * stats.Logistic()], weights=SHARES), M.Mixture),
        ]


def test_each_measure_has_the_librarys_own_density():
    cases = list(laws())
    for (d, _), x, ours in zip(cases, *log_densities(cases), strict=True):
        theirs = d.logpmf(x) if is_on_integers(d) else d.logpdf(x)
        assert_allclose(ours, theirs, rtol=1e-9, err_msg=repr(as_measure(d)))


def test_finite_laws_are_atoms():
    d = stats.rv_discrete(values=([0, 1], SHARES))
    assert_allclose(kd.double_mean(k, d), kd.double_mean(k, M.Bernoulli(0.7)))
    assert as_measure(stats.randint(2, 5)).points.tolist() == [2, 3, 4]
    assert as_measure(stats.uniform_direction(3)).event_shape == (3,)


def test_a_law_that_we_lack_is_a_stein_target():
    check_is_logistic_target(stats.logistic(1, 2))


@pytest.mark.parametrize(
    ("d", "error", "words"),
    [
        (stats.norm(LOC), ValueError, r"batch shape \(2,\).*Product"),
        (stats.gamma, TypeError, "gamma is a family"),
        (stats.expon(scale=0), ValueError, "scale must be positive"),
        (stats.pareto(2), TypeError, "pareto"),
        (stats.dirichlet(STD), TypeError, "dirichlet"),
        (stats.gumbel_r(), kd.NoClosedForm, "gumbel_r"),
    ],
)
def test_refusals_name_the_cause(d, error, words):
    with pytest.raises(error, match=words):
        kd.double_mean(k, d)


def test_constructions_convert_their_parts():
    d, P = stats.norm(1, 2), M.Gaussian(1.0, std=2.0)
    both = [M.Gaussian(m, std=s) for m, s in zip(LOC.tolist(), STD.tolist(), strict=True)]
    for found, expected in [
        (M.Mixture([d, P]), M.Mixture([P, P])),
        (M.Mixture(stats.norm(LOC, STD)), M.Mixture(both)),
        (M.Product(stats.norm(LOC, STD)), M.Product(both)),
        (M.Pushforward(d, jnp.exp), M.Pushforward(P, jnp.exp)),
        (kd.transforms.Cdf(d), kd.transforms.Cdf(P)),
        (K.Stein(k, d), K.Stein(k, P)),
        (kd.discretize(d, 8), kd.discretize(P, 8)),
    ]:
        assert repr(found) == repr(expected)
    assert kd.kernel_mean(k, d, np.float32(LINE)).dtype == np.float32


def test_no_other_library_is_imported():
    names = {"scipy.stats", "numpyro", "distrax"}
    script = f"import sys, kedict_jax; assert not {names} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
