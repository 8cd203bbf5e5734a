"""The distributions of SciPy, NumPyro and distrax as measures, against their own densities."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.measures.empirical import as_measure

D = pytest.importorskip("numpyro.distributions")
T = D.transforms

k = K.ExpQuad(0.8)
LOC, STD = np.array([0.3, -1.0]), np.array([0.7, 1.6])
COV, SHARES = np.array([[1.0, 0.4], [0.4, 2.0]]), np.array([0.3, 0.7])
ROOT = np.linalg.cholesky(COV)
LINE, COUNTS = np.array([-0.4, 0.6, 0.9, 2.5]), np.array([0.0, 1, 2, 5])
PLANE = np.array([[0.2, 0.5], [0.9, 0.1], [1.5, 2.0], [0.4, 0.4]])


def scipy_cases():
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


def numpyro_cases():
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
        (D.MixtureSameFamily(choice, normals), M.Mixture),
        (D.MixtureSameFamily(choice, D.Normal(COV, STD).to_event(1)), M.Mixture),
        (D.MixtureGeneral(choice, [D.Normal(), D.Laplace()]), M.Mixture),
        (D.Gumbel(LOC, STD).to_event(1), M.Product),
        (D.Pareto(0.5, 3.0), M.Measure),
        (D.MultivariateStudentT(4.0, LOC, ROOT), M.Measure),
    ]


def distrax_cases():
    dx = pytest.importorskip("distrax")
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


def is_on_integers(d):
    name = type(getattr(d, "dist", d)).__name__.lower()
    return name.startswith(("bernoulli", "binom", "poisson", "geom"))


@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("cases", [scipy_cases, numpyro_cases, distrax_cases])
def test_each_measure_has_the_librarys_own_density(cases):
    laws, classes = zip(*cases(), strict=True)
    measures = list(map(as_measure, laws))
    points = [
        PLANE if P.event_shape else COUNTS if is_on_integers(d) else LINE
        for d, P in zip(laws, measures, strict=True)
    ]
    found = jax.jit(lambda Ps: [P.log_prob(x) for P, x in zip(Ps, points, strict=True)])(measures)
    if cases is scipy_cases:
        methods = [d.logpmf if is_on_integers(d) else d.logpdf for d in laws]
        expected = [method(x) for method, x in zip(methods, points, strict=True)]
    else:
        expected = jax.jit(lambda: [d.log_prob(x) for d, x in zip(laws, points, strict=True)])()
    for d, P, cls, x, ours, theirs in zip(
        laws, measures, classes, points, found, expected, strict=True
    ):
        assert isinstance(P, cls), P
        # Outside the support, the JAX libraries give any number or none.
        if cases is numpyro_cases:
            theirs = np.where(d.support(x), theirs, -np.inf)
        elif cases is distrax_cases:
            theirs = np.where(x > 1, -np.inf, theirs) if cls is M.Bernoulli else theirs
            theirs = np.where(np.isnan(theirs), -np.inf, theirs)
        assert_allclose(ours, theirs, rtol=1e-9, err_msg=repr(P))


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
    for d in (stats.rv_discrete(values=([0, 1], SHARES)), D.Categorical(SHARES)):
        assert_allclose(kd.double_mean(k, d), kd.double_mean(k, M.Bernoulli(0.7)))
    for d in (stats.randint(2, 5), D.DiscreteUniform(2, 4)):
        assert as_measure(d).points.tolist() == [2, 3, 4]
    assert as_measure(stats.uniform_direction(3)).event_shape == (3,)


def test_a_law_that_we_lack_is_a_stein_target():
    def ksd(target, x):
        return kd.ksd2(K.IMQ(), target, x)

    exact = M.Unnormalized(lambda x: jax.scipy.stats.logistic.logpdf(x, 1, 2), 1)
    value, slope = jax.value_and_grad(ksd, 1)(exact, LINE)
    for d in (stats.logistic(1, 2), D.Logistic(1.0, 2.0)):
        found = jax.value_and_grad(ksd, 1)(pickle.loads(pickle.dumps(as_measure(d))), LINE)
        assert_allclose(found[0], value, rtol=1e-9)
        assert_allclose(found[1], slope, rtol=1e-6)


def test_a_subclass_with_its_own_density_is_not_its_parent():
    class Narrow(D.Normal):
        def log_prob(self, value):
            return D.Normal(self.loc, self.scale / 2).log_prob(value)

    assert_allclose(as_measure(Narrow()).log_prob(LINE), stats.norm(0, 0.5).logpdf(LINE))


@pytest.mark.parametrize(
    ("d", "error", "words"),
    [
        (stats.norm(LOC), ValueError, r"batch shape \(2,\).*Product"),
        (D.Normal(LOC), ValueError, r"batch shape \(2,\).*to_event"),
        (D.Normal(COV).to_event(2), ValueError, r"shape \(2, 2\)"),
        (stats.gamma, TypeError, "gamma is a family"),
        (stats.expon(scale=0), ValueError, "scale must be positive"),
        (stats.pareto(2), TypeError, "pareto"),
        (stats.dirichlet(STD), TypeError, "dirichlet"),
        (D.Dirichlet(STD), TypeError, "Dirichlet"),
        (D.NegativeBinomial2(2.0, 3.0), TypeError, "NegativeBinomial2"),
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
        (M.Mixture(D.Normal(LOC, STD)), M.Mixture(both)),
        (M.Product(stats.norm(LOC, STD)), M.Product(both)),
        (M.Pushforward(d, jnp.exp), M.Pushforward(P, jnp.exp)),
        (kd.transforms.Cdf(d), kd.transforms.Cdf(P)),
        (K.Stein(k, d), K.Stein(k, P)),
        (kd.discretize(d, 8), kd.discretize(P, 8)),
    ]:
        assert repr(found) == repr(expected)
    assert kd.kernel_mean(k, d, np.float32(LINE)).dtype == np.float32


def test_a_start_is_converted_unless_we_lack_it():
    fits = [
        kd.estimate.minimum_mmd(start, LINE, k, stderr=False).model
        for start in (D.Normal(), M.Gaussian(0.0, std=1.0))
    ]
    assert repr(fits[0]) == repr(fits[1])
    with pytest.raises(TypeError, match=r"Logistic.*build="):
        kd.estimate.minimum_ksd(D.Logistic(1.0, 2.0), LINE)


def test_no_other_library_is_imported():
    names = {"scipy.stats", "numpyro", "distrax"}
    script = f"import sys, kedict_jax; assert not {names} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
