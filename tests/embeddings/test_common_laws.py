"""The laws that people fit, and the kernels beyond the paper, at the edges of their range."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
import stationary_oracle
from definitions import definition
from numpy.testing import assert_allclose
from pairs import BOX, CORRELATED, NORMAL
from scipy import special, stats
from scipy.stats import qmc

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

SMALL, LARGE = 2.0**-13, 2.0**13


def integral(f, edges):
    edges = sorted(set(edges))
    size = max(f((a + b) / 2) for a, b in itertools.pairwise(edges))
    return size * mp.quad(lambda t: f(t) / size, edges, method="gauss-legendre")


def under(density, profile, lower, upper, peak, spread, length, x):
    grades = [s * g for s in (-1, 1) for g in (0, 1, 4, 12, 40, 130)]
    edges = [c + g * unit for c, unit in ((x, length), (peak, spread)) for g in grades]
    edges = [min(max(edge, lower), upper) for edge in edges]
    return integral(lambda y: profile(abs(x - y) / length) * density(y), edges)


def exponential(profile):
    return lambda s, r, x: under(lambda y: r * mp.exp(-r * y), profile, 0, mp.inf, 0, 1 / r, s, x)


def truncated(profile):
    def value(length, mean, lower, upper, x):
        mass, peak = (
            stationary_oracle.normal_mass(lower - mean, upper - mean),
            min(max(mean, lower), upper),
        )
        spread = 1 / (1 + abs(peak - mean))
        return under(
            lambda y: mp.npdf(y, mean) / mass, profile, lower, upper, peak, spread, length, x
        )

    return value


def gamma(length, shape, rate, x):
    def density(y):
        return rate**shape * y ** (shape - 1) * mp.exp(-rate * y) / mp.gamma(shape)

    if x > 100 * length:
        return under(density, BELL, x / 2, 2 * x, x, length, length, x)
    u = rate * length - x / length
    height = (rate * length) ** shape * mp.exp(u * u / 4 - (x / length) ** 2 / 2)
    return height * mp.pcfd(-shape, u)


def faddeeva(z):
    return mp.re(mp.exp(-z * z) * mp.erfc(-1j * z))


def rational_interval(length, beta, b, x):
    ends = [t * mp.hyp2f1(0.5, beta, 1.5, -((t / length) ** 2)) for t in (-x, b - x)]
    return (ends[1] - ends[0]) / b


def sine_interval(length, b, x):
    peaks = [x + n + s * g * length for n in range(-3, 5) for s in (-1, 1) for g in (0, 0.2, 1, 4)]
    edges = [min(max(edge, 0), b) for edge in [*peaks, *mp.linspace(0, b, 9)]]
    return integral(lambda y: mp.exp(-2 * (mp.sinpi(y - x) / length) ** 2), edges) / b


def laplace_pair(length, scale, other):
    """The two-sided exponential is the difference of two of them, by partial fractions."""

    def term(b):
        return b * length * mp.sqrt(mp.pi / 2) * faddeeva(1j * length / b / mp.sqrt(2))

    return (term(scale) - term(other)) / (scale**2 - other**2)


BELL = stationary_oracle.expquad
EXPONENTIAL_ROWS = [
    (SMALL, 1, 2),
    (SMALL, 1, 0),
    (LARGE, 1, 0.5),
    (1, 1, -9),
    (1, 4, 30),
    (0.5, 2, 1),
]
TRUNCATED_ROWS = [
    (1, 0, -1, 2, 2),
    (SMALL, 0, -1, 2, 0.5),
    (LARGE, 0, -1, 2, 3),
    (0.5, -60, 0, 1, 0.25),
    (0.5, 0, 1, 1 + 2.0**-20, 2),
    (0.25, 0, 0, 500, -2),
]
CASES = {
    "exponential": (
        lambda s, r, x: kd.kernel_mean(K.ExpQuad(s), M.Exponential(r), x),
        exponential(BELL),
        EXPONENTIAL_ROWS,
    ),
    "matern-exponential": (
        lambda s, r, x: kd.kernel_mean(K.Matern(4.5, s), M.Exponential(r), x),
        exponential(stationary_oracle.matern(4.5)),
        [*EXPONENTIAL_ROWS, (1, 3, 2), (1, 3.125, 20), (1, 6, 1.5)],
    ),
    "truncated": (
        lambda s, m, a, b, x: kd.kernel_mean(K.ExpQuad(s), M.TruncatedGaussian(m, 1, a, b), x),
        truncated(BELL),
        TRUNCATED_ROWS,
    ),
    "matern-truncated": (
        lambda s, m, a, b, x: kd.kernel_mean(K.Matern(1.5, s), M.TruncatedGaussian(m, 1, a, b), x),
        truncated(stationary_oracle.matern(1.5)),
        TRUNCATED_ROWS,
    ),
    "gamma": (
        lambda s, a, r, x: kd.kernel_mean(K.ExpQuad(s), M.Gamma(a, r), x),
        gamma,
        [
            (s, a, 1, x)
            for a in (SMALL, 0.5, 40)
            for s, x in ((SMALL, 2), (1, -6), (1, 5), (LARGE, 1))
        ],
    ),
    "gamma-double": (
        lambda s, a, r: kd.double_mean(K.ExpQuad(s), M.Gamma(a, r)),
        lambda s, a, r: s * r / mp.sqrt(2) * mp.hyperu(0.5, 1.5 - a, (s * r) ** 2 / 2),
        [(s, a, 1) for a in (0.0078125, 0.625, 40.25) for s in (SMALL, 1, LARGE)],
    ),
    "cauchy": (
        lambda s, scale, x: kd.kernel_mean(K.ExpQuad(s), M.Cauchy(0, scale), x),
        lambda s, scale, x: faddeeva((x + 1j * scale) / s / mp.sqrt(2)),
        [(1, scale, x) for scale in (2.0**-30, 0.5, 8.875, LARGE) for x in (0, 2.5, 7, 1e5)],
    ),
    "laplace-pair": (
        lambda s, b, c: kd.double_mean(K.ExpQuad(s), M.Laplace(0, b), M.Laplace(0, c)),
        laplace_pair,
        [(SMALL, 1, 2), (LARGE, 1, 2), (1, SMALL, 2), (1, 2, SMALL), (1, 1, 1 + 2.0**-20)],
    ),
    "imq-interval": (
        lambda s, beta, b, x: kd.kernel_mean(K.IMQ(s, beta), M.Uniform(0, b), x),
        rational_interval,
        [
            (s, beta, 1, x)
            for beta in (0.125, 2.25)
            for s in (SMALL, 0.5, LARGE)
            for x in (0, 0.25, 3)
        ],
    ),
    "sine-interval": (
        lambda s, b, x: kd.kernel_mean(K.ExpSineSquared(s, 1.0), M.Uniform(0, b), x),
        sine_interval,
        [(2.0**-10, 2.5, 0.25), (0.125, 0.25, 0.5), (LARGE, 1, 0), (0.5, SMALL, 0.25), (1, 2, 0)],
    ),
    "energy": (
        lambda s, x: kd.kernel_mean(
            K.Energy(), M.Gaussian(jnp.zeros(3, x.dtype), std=s), x * np.float32([1, 0, 0])
        ),
        lambda s, x: x + s * mp.sqrt(8 / mp.pi) * (1 - mp.hyp1f1(-0.5, 1.5, -((x / s) ** 2) / 2)),
        [(1, 0.5), (1, 6), (1, 40), (8, 0.25)],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_match_mpmath(name):
    """The gradient is checked along one direction, in steps of each parameter's own scale."""
    ours, exact, rows = CASES[name]
    rows = np.array(rows, float)
    steps = np.float32(np.where(rows == 0, rows[:, :1], rows) * np.cos(np.arange(rows.shape[1])))
    steps = np.clip(steps, -rows[:, :1], rows[:, :1]).astype(float)
    with mp.workdps(40):
        h, expected = mp.mpf("1e-13"), []
        for row, step in zip(rows, steps, strict=True):
            low, high = (
                exact(*(mp.mpf(t) + s * v for t, v in zip(row, step, strict=True))) for s in (-h, h)
            )
            expected.append([(low + high) / 2, (high - low) / (2 * h)])
    expected = np.array(expected, float)
    for dtype, tolerances in ((np.float64, (1e-11, 1e-9)), (np.float32, (1e-4, 1e-3))):
        value, gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda t: ours(*t))))(
            rows.astype(dtype)
        )
        errors = abs(value - expected[:, 0]), abs(np.sum(gradient * steps, 1) - expected[:, 1])
        sizes = (
            expected[:, 0] + np.finfo(dtype).tiny ** 0.9,
            abs(expected).sum(1) + np.finfo(dtype).tiny ** 0.9,
        )
        for error, size, tolerance in zip(errors, sizes, tolerances, strict=True):
            assert (error <= tolerance * size).all(), (dtype, error / size)


CONTINUOUS = [
    M.Exponential(1.6),
    M.Laplace(0.3, 0.6),
    M.Cauchy(0.2, 0.5),
    M.Gamma(0.4, 1.7),
    M.TruncatedGaussian(-9.0, 1.0, 0.0),
    M.VonMises(0.4, 30.0),
]
DISCRETE = [M.Bernoulli(0.3), M.Binomial(10**5, 0.4), M.Poisson(5e3), M.Geometric(0.01)]


@pytest.mark.parametrize("P", CONTINUOUS + DISCRETE, ids=lambda P: type(P).__name__)
def test_densities_samples_and_quantiles_match_scipy(P):
    (law,), levels = oracle.scipy_law(P), np.array([0.01, 0.4, 0.95])
    x = law.ppf(levels)
    assert_allclose(P.log_prob(x), (law.logpmf if P in DISCRETE else law.logpdf)(x), rtol=1e-9)
    sample = np.array(P.sample(jax.random.key(0), 4000))
    assert_allclose(np.mean(sample[:, None] <= x, axis=0), law.cdf(x), atol=0.025)
    if P in CONTINUOUS:
        assert_allclose(jax.jit(kd.transforms.Cdf(P).inverse.forward)(levels), x, rtol=1e-9)
    else:
        assert_allclose(
            kd.kernel_mean(K.ExpQuad(), P, x[1]), oracle.kernel_mean(K.ExpQuad(), P, x[1]), 1e-10
        )


def test_discrete_sums_are_exact_at_the_ends_and_refuse_a_short_window():
    mean = jax.jit(jax.value_and_grad(lambda p: kd.kernel_mean(K.Linear(), M.Binomial(5, p), 1.0)))
    assert_allclose([mean(0.0), mean(1.0)], [[0, 5], [5, 5]], atol=1e-14)
    with pytest.raises(ValueError, match="terms"):
        kd.kernel_mean(K.ExpQuad(), M.Poisson(900.0, terms=64), 1.0)
    short = jax.jit(lambda rate: kd.kernel_mean(K.ExpQuad(), M.Poisson(rate, terms=512), 1.0))
    assert np.isnan(short(1e4))


def test_the_derivative_in_beta_where_only_one_has_a_closed_form():
    nodes, weights = oracle.rule(NORMAL, np.array([[0.5]]))
    base = 1 + (nodes[:, 0] - 0.5) ** 2
    slope = jax.grad(kd.kernel_mean)(K.IMQ(1.0, 1.0), NORMAL, 0.5).beta
    assert_allclose(slope, -weights @ (np.log(base) / base), rtol=1e-9)


@pytest.mark.parametrize(("order", "error"), [(0.5, 1e-8), (1.5, 1e-13), (15.5, 1e-13)])
def test_scale_mixtures_keep_their_stated_error(order, error):
    r = np.concatenate([[0], np.geomspace(1e-12, 1e12, 2000)])
    exact = stationary_oracle.matern(order)
    assert_allclose(
        kd.gram(K.ScaleMixture(K.Matern(order)), [0.0], r)[0],
        np.float64(list(map(exact, r))),
        0,
        error,
    )
    assert_allclose(
        kd.gram(K.ScaleMixture(K.IMQ(1, order)), [0.0], r)[0], (1 + r * r) ** -order, 0, error
    )


def test_energy_distance_between_samples_and_between_gaussians():
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    assert_allclose(kd.mmd2(K.Energy(), x, y + 1), stats.energy_distance(x, y + 1) ** 2)
    for dim in (2, 500):
        P, Q = M.Gaussian(np.zeros(dim), std=1.0), M.Gaussian(np.ones(dim), std=np.full(dim, 2.0))
        chi = np.sqrt(2) * np.exp(special.gammaln((dim + 1) / 2) - special.gammaln(dim / 2))
        cross = 5**0.5 * float(mp.hyp1f1(-0.5, dim / 2, -dim / 10))
        assert_allclose(kd.mmd2(K.Energy(), P, Q), chi * (2 * cross - 3 * 2**0.5), rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "method"),
    [("centered", "CD"), ("wrap-around", "WD"), ("mixture", "MD"), ("l2-star", "L2-star")],
)
def test_discrepancies_match_scipy(kind, method):
    x, step = np.random.default_rng(0).uniform(size=(2, 20, 3))

    def exact(x):
        return qmc.discrepancy(x, method=method) ** (2 if kind == "l2-star" else 1)

    value, slope = jax.value_and_grad(kd.mmd2, 2)(K.Discrepancy(kind), M.Uniform(np.zeros(3), 1), x)
    assert_allclose(value, exact(x), rtol=1e-11)
    assert_allclose(
        np.sum(slope * step), (exact(x + 1e-6 * step) - exact(x - 1e-6 * step)) / 2e-6, 1e-5
    )


@pytest.mark.parametrize(
    "P", [CORRELATED, BOX, M.Lebesgue([0, 0], [1, 2])], ids=lambda P: type(P).__name__
)
def test_integrals_of_products_and_wsabi(P):
    k, x = 1.5 * K.ExpQuad([1.1, 1.4]), np.array([[0.2, 0.1], [0.9, -0.5], [-0.4, 0.3]])
    z, w = oracle.rule(P, np.zeros((0, 2)))
    cross = definition(k, x[:, None], z[None])
    assert_allclose(kd.product_mean(k, P, x), cross * w @ cross.T, rtol=1e-9)
    assert_allclose(kd.moment_mean(k, P, x), cross * w @ z, rtol=1e-9)

    y, rule = np.array([1.0, 3.0, 0.5]), kd.discretize(P, 25, "gauss")
    z, w = np.array(rule.points), np.array(rule.weights)
    cross, inverse = (
        definition(k, x[:, None], z[None]),
        np.linalg.inv(definition(k, x[:, None], x[None])),
    )
    root = np.sqrt(2 * (y - 0.4)) @ inverse @ cross
    covariance = definition(k, z[:, None], z[None]) - cross.T @ inverse @ cross
    post = kd.bq.wsabi(P, x, y, k)
    assert_allclose(post.mean, w @ (0.4 + root**2 / 2), rtol=1e-7)
    assert_allclose(post.variance, (w * root) @ covariance @ (w * root), rtol=1e-6)


def test_wsabi_with_a_fitted_kernel():
    x = kd.bq.sobol_nodes(NORMAL, 32)
    post = kd.bq.wsabi(NORMAL, x, np.exp(-2 * (x - 0.3) ** 2))
    assert abs(post.mean - 3.56**-0.5) < 3 * post.std < 0.02
    assert (post.predict(np.linspace(-9, 9, 50)) >= 0).all()


@pytest.mark.parametrize("link", ["logistic", "poisson"])
def test_robust_regression_of_discrete_responses(link):
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    if link == "logistic":
        y, law = (
            rng.uniform(size=600) < special.expit(0.5 + x),
            lambda t: M.Bernoulli(jax.nn.sigmoid(t)),
        )
    else:
        y, law = rng.poisson(np.exp(0.5 + x)), lambda t: M.Poisson(jnp.exp(t))
        y[::10] = 200
    fit = kd.estimate.regression(lambda p, x: law(p[0] + p[1] * x), np.zeros(2), x, y)
    assert fit.converged and (abs(fit.model - np.array([0.5, 1])) < 3 * fit.stderr).all()
    assert (fit.stderr < 0.15).all()


def test_a_gamma_fit_recovers_its_shape():
    data = np.random.default_rng(0).gamma(3.0, 50.0, 500)
    fit = kd.estimate.minimum_mmd(M.Gamma(1.0, 1.0), data)
    assert fit.converged and abs(fit.model.shape - 3) < 3 * fit.stderr.shape < 1


double_with_slopes = jax.jit(jax.value_and_grad(kd.double_mean, 1))


@pytest.mark.xdist_group("truncated")
@pytest.mark.parametrize("row", [row[:4] for row in TRUNCATED_ROWS])
def test_the_two_routes_to_a_truncated_double_mean_agree(row):
    k, P = K.ExpQuad(row[0]), M.TruncatedGaussian(row[1], 1, *row[2:])
    value, slopes = double_with_slopes(k, P)
    assert_allclose(value, kd.double_mean(k, P, P.replace()), rtol=1e-11)
    ahead, behind = (double_with_slopes(k, P.replace(std=1 + h))[0] for h in (1e-5, -1e-5))
    assert_allclose(slopes.std, (ahead - behind) / 2e-5, rtol=1e-6, atol=1e-9 * value)


def test_curvature_at_the_corner_of_a_laplace_law():
    """The density p has p″ = p − δ, so K_P″(0) = K_P(0) − K(0, 0)."""
    k, P = K.IMQ(1.0), M.Laplace(0.3, 1.0)
    curvature = jax.jit(jax.hessian(lambda x: kd.kernel_mean(k, P, x)))(0.3)
    mean = mp.quad(lambda t: mp.exp(-t) / mp.sqrt(1 + t * t), [0, 1, 10, mp.inf])
    assert_allclose(curvature, float(mean) - 1, rtol=1e-9)
