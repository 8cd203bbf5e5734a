"""NumPyro's distributions as measures, against their own densities."""

import jax
import numpy as np
import pytest
from foreign_laws import (
    COV,
    LINE,
    LOC,
    ROOT,
    SHARES,
    STD,
    check_is_logistic_target,
    k,
    log_densities,
    own_log_densities,
)
from numpy.testing import assert_allclose
from scipy import integrate, stats

import kedict_jax as kd
from kedict_jax import measures as M
from kedict_jax.measures.empirical import as_measure

D = pytest.importorskip("numpyro.distributions")
T = D.transforms


def laws():
    choice, normals = D.Categorical(logits=np.log(SHARES)), D.Normal(LOC, STD)
    return [
        (D.Normal(1, 2), M.Gaussian),
        (normals.to_event(1), M.Gaussian),
        (D.Normal(1.0, 2.0).expand([2]).to_event(1), M.Gaussian),
        (D.MultivariateNormal(LOC, precision_matrix=COV), M.Gaussian),
        (D.LowRankMultivariateNormal(LOC, STD[:, None], STD), M.Gaussian),
        (D.TransformedDistribution(D.Normal(), T.AffineTransform(1.0, -2.0)), M.Gaussian),
        (D.LogNormal(0.3, 0.5), M.LogNormal),
        (D.HalfNormal(2.0), M.TruncatedGaussian),
        (D.TruncatedNormal(1.0, 2.0, high=1.5), M.TruncatedGaussian),
        (D.TruncatedNormal(1.0, 2.0, low=0.0, high=1.5), M.TruncatedGaussian),
        (D.Uniform(-1.0, 2.0), M.Uniform),
        (D.Exponential(2.0), M.Exponential),
        (D.Chi2(3.0), M.Gamma),
        (D.Beta(2.0, 3.0), M.Beta),
        (D.Laplace(1.0, 2.0), M.Laplace),
        (D.Cauchy(1.0, 2.0), M.Cauchy),
        (D.StudentT(3.0, 1.0, 2.0), M.StudentT),
        (D.VonMises(1.0, 2.0), M.Measure),
        (D.Bernoulli(logits=0.3), M.Bernoulli),
        (D.Binomial(6, 0.3), M.Binomial),
        (D.Poisson(2.0), M.Poisson),
        (D.Geometric(0.3), M.Measure),
        (D.Binomial(6, logits=0.3), M.Binomial),
        (D.Geometric(logits=0.3), M.Measure),
        (D.MixtureSameFamily(choice, normals), M.Mixture),
        (D.MixtureSameFamily(choice, D.Normal(COV, STD).to_event(1)), M.Mixture),
        (D.MixtureGeneral(choice, [D.Normal(), D.Laplace()]), M.Mixture),
        (D.Gumbel(LOC, STD).to_event(1), M.Product),
        (D.Pareto(0.5, 3.0), M.Measure),
        (D.MultivariateStudentT(4.0, LOC, ROOT), M.Measure),
    ]


@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_each_measure_has_the_librarys_own_density():
    with D.distribution.validation_enabled(False):  # NumPyro would compile each of its checks
        cases = laws()
    points, found = log_densities(cases)
    expected = own_log_densities(cases, points)
    inside = jax.jit(lambda: [d.support(x) for (d, _), x in zip(cases, points, strict=True)])()
    for (d, _), is_inside, ours, theirs in zip(cases, inside, found, expected, strict=True):
        theirs = np.where(is_inside, theirs, -np.inf)
        assert_allclose(ours, theirs, rtol=1e-9, err_msg=repr(as_measure(d)))


def test_zero_inflation_by_a_gate_or_its_logits():
    def inflated(**gate):
        return D.ZeroInflatedDistribution(D.Poisson(2.0), **gate)

    expected = M.Mixture([M.Empirical([0.0], is_rule=True), M.Poisson(2.0)], [0.25, 0.75])
    for d in (inflated(gate=0.25), inflated(gate_logits=-np.log(3))):
        for P in (as_measure(d), jax.jit(as_measure)(d)):
            assert repr(P) == repr(expected)
            assert_allclose(P.weights, expected.weights)
    assert_allclose(as_measure(inflated(gate_logits=50.0)).weights[1], np.exp(-50))


def mean_by_quad(density, lower, upper, x=0.5):
    def integrand(y):
        return np.exp(-((x - y) ** 2) / 1.28) * density(y)

    return integrate.quad(integrand, lower, upper, epsabs=1e-12)[0]


@pytest.mark.parametrize(
    ("make", "oracle"),
    [
        (lambda a: D.Gamma(3.0, a), lambda a: mean_by_quad(stats.gamma(3, 0, 1 / a).pdf, 0, 20)),
        (lambda a: D.Weibull(a, 2.0), lambda a: mean_by_quad(stats.weibull_min(2, 0, a).pdf, 0, 9)),
        (
            lambda a: D.VonMises(5 * a, 2.0),
            lambda a: mean_by_quad(stats.vonmises(2, 5 * a).pdf, -np.pi, np.pi),
        ),
        (
            D.Geometric,
            lambda a: stats.geom(a, -1).expect(lambda y: np.exp(-((y - 0.5) ** 2) / 1.28)),
        ),
        (
            lambda a: D.Binomial(7, a),
            lambda a: stats.binom(7, a).expect(lambda y: np.exp(-((y - 0.5) ** 2) / 1.28)),
        ),
    ],
)
def test_gradients_through_an_argument_of_jit(make, oracle):
    embed = jax.jit(lambda d: kd.kernel_mean(k, d, 0.5))
    value, slope = jax.jit(jax.value_and_grad(lambda a: embed(make(a))))(0.6)
    assert_allclose(value, oracle(0.6), rtol=1e-8)
    assert_allclose(slope, (oracle(0.6 + 1e-5) - oracle(0.6 - 1e-5)) / 2e-5, rtol=1e-6)


def test_a_wide_geometric_law_from_zero():
    expected = kd.double_mean(k, M.Geometric(0.01))  # a shift does not change it
    assert_allclose(kd.double_mean(k, D.Geometric(0.01)), expected)


def test_finite_laws_are_atoms():
    assert_allclose(kd.double_mean(k, D.Categorical(SHARES)), kd.double_mean(k, M.Bernoulli(0.7)))
    assert as_measure(D.DiscreteUniform(2, 4)).points.tolist() == [2, 3, 4]


def test_a_law_that_we_lack_is_a_stein_target():
    check_is_logistic_target(D.Logistic(1.0, 2.0))


def test_a_subclass_with_its_own_density_is_not_its_parent():
    class Narrow(D.Normal):
        def log_prob(self, value):
            return D.Normal(self.loc, self.scale / 2).log_prob(value)

    assert_allclose(as_measure(Narrow()).log_prob(LINE), stats.norm(0, 0.5).logpdf(LINE))


@pytest.mark.parametrize(
    ("d", "error", "words"),
    [
        (D.Normal(LOC), ValueError, r"batch shape \(2,\).*to_event"),
        (D.Normal(COV).to_event(2), ValueError, r"shape \(2, 2\)"),
        (D.Dirichlet(STD), TypeError, "Dirichlet"),
        (D.NegativeBinomial2(2.0, 3.0), TypeError, "NegativeBinomial2"),
    ],
)
def test_refusals_name_the_cause(d, error, words):
    with pytest.raises(error, match=words):
        kd.double_mean(k, d)


def test_a_batch_is_the_components_of_a_mixture():
    both = [M.Gaussian(m, std=s) for m, s in zip(LOC.tolist(), STD.tolist(), strict=True)]
    assert repr(M.Mixture(D.Normal(LOC, STD))) == repr(M.Mixture(both))


def test_a_start_is_converted_unless_we_lack_it():
    fits = [
        kd.estimate.minimum_mmd(start, LINE, k, stderr=False).model
        for start in (D.Normal(), M.Gaussian(0.0, std=1.0))
    ]
    assert repr(fits[0]) == repr(fits[1])
    with pytest.raises(TypeError, match=r"Logistic.*build="):
        kd.estimate.minimum_ksd(D.Logistic(1.0, 2.0), LINE)
