"""The adaptive rule for any kernel on the line, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.core import Parameter, positive, real
from kedict_jax.runtime.releases import enable_x64


class Weibull(M.Measure):
    shape: Parameter = positive()
    start: Parameter = real()
    has_full_support = False

    @property
    def landmarks(self):
        return M.Landmarks(self.start + 1, 1.0, lower=self.start)

    def log_prob_at(self, x):
        t = x[0] - self.start
        return jnp.log(self.shape) + (self.shape - 1) * jnp.log(t) - t**self.shape


class ByQuantiles(M.Measure):
    scale: Parameter = positive()

    def quantile_at(self, u):
        return self.scale * jnp.log(u / (1 - u))


class ByDensity(M.Measure):
    loc: Parameter = real()
    scale: Parameter = positive()

    def log_prob_at(self, x):
        return jax.scipy.stats.logistic.logpdf(x[0], self.loc, self.scale)


def laplace_kernel(length, x, y):
    return mp.exp(-abs(x - y) / length)


def logistic(y, loc, scale):
    return mp.sech((y - loc) / scale / 2) ** 2 / (4 * scale)


def integral(f, low, places, length):
    steps = (0, length, 30 * length, 0.25, 4)
    edges = {low, mp.inf} | {c + s * step for c in places for step in steps for s in (-1, 1)}
    return mp.quad(f, sorted(edge for edge in edges if edge >= low), maxdegree=7)


def gamma_mean(length, shape, x):
    """Matérn ½ under Gamma(shape, 2), by incomplete gamma functions."""
    up, down = 2 + 1 / length, 2 - 1 / length
    if x <= 0:
        return mp.exp(x / length) * (2 / up) ** shape
    below = (2 * x) ** shape / mp.gamma(shape + 1) * mp.hyp1f1(1, shape + 1, down * x)
    above = (2 / up) ** shape * mp.gammainc(shape, up * x, regularized=True)
    return mp.exp(-2 * x) * below + mp.exp(x / length) * above


def gamma_double(length, shape):
    """By Parseval's identity, with the Cauchy spectrum of Matérn ½."""
    edges = [0, *sorted([1 / length, 1 / mp.sqrt(shape), 30 / mp.sqrt(shape)]), mp.inf]
    spectrum = mp.quad(lambda w: (1 + w * w / 4) ** -shape / (1 + (length * w) ** 2), edges)
    return 2 * length / mp.pi * spectrum


def rough(hurst, x, y):
    return (abs(x) ** (2 * hurst) + abs(y) ** (2 * hurst) - abs(x - y) ** (2 * hurst)) / 2


SHORT, LONG = 2.0**-13, 2.0**10
CASES = {
    "gamma": (
        lambda s, a, x: kd.kernel_mean(K.Matern(0.5, s), M.Gamma(a, 2.0), x),
        gamma_mean,
        [(s, a, x) for s in (SHORT, 0.75, LONG) for a in (0.0625, 3) for x in (-SHORT, 0.5, 12)]
        + [(0.75, 4096, 2000), (0.25, 3, -15)],
    ),
    "gamma-double": (
        lambda s, a: kd.double_mean(K.Matern(0.5, s), M.Gamma(a, 2.0)),
        gamma_double,
        [(SHORT, 3), (0.75, 0.25), (LONG, 3)],
    ),
    "lognormal": (
        lambda s, std, x: kd.kernel_mean(K.ExpQuad(s), M.LogNormal(0.0, std=std), x),
        lambda s, std, x: integral(
            lambda y: mp.exp(-((x - y) ** 2) / (2 * s * s)) * mp.npdf(mp.log(y), 0, std) / y,
            0,
            (x, 1),
            s,
        ),
        [(SHORT, 2, 5), (0.5, 0.25, 1), (LONG, 3, 1)],
    ),
    "rough-heavy": (
        lambda h, s, x: kd.kernel_mean(K.FractionalBrownian(h), M.Cauchy(0.5, s), x),
        lambda h, s, x: integral(
            lambda y: rough(h, x, y) * s / mp.pi / (s * s + (y - 0.5) ** 2), -mp.inf, (x, 0), s
        ),
        [(0.125, 1, 2), (0.25, 0.25, -1)],
    ),
    "wendland-pushforward": (
        lambda s, scale, x: kd.kernel_mean(
            K.Wendland(0, s) * K.Linear(), M.Pushforward(M.Laplace(0.0, scale), jnp.exp), x
        ),
        lambda s, b, x: integral(
            lambda y: max(1 - abs(x - y) / s, 0) * x * mp.exp(-abs(mp.log(y)) / b) / (2 * b),
            0,
            (x, 1),
            s,
        ),
        [(0.5, 0.5, 1.25), (4, 0.25, 2)],
    ),
    "landmarks": (
        lambda s, c, start, x: kd.kernel_mean(K.Matern(0.5, s), Weibull(c, start), x),
        lambda s, c, start, x: integral(
            lambda u: laplace_kernel(s, x, start + u ** (1 / c)) * mp.exp(-u),
            0,
            [max(x - start, 0) ** c],
            s,
        ),
        [(0.5, 0.75, 0, 1), (0.5, 1, -1, 0.5), (0.0625, 3, 2, 3)],
    ),
    "quantiles": (
        lambda s, scale, x: kd.kernel_mean(K.Matern(0.5, s), ByQuantiles(scale), x),
        lambda s, b, x: integral(
            lambda y: laplace_kernel(s, x, y) * logistic(y, 0, b), -mp.inf, (x, 0), s
        ),
        [(0.5, 1, 2), (0.0625, 0.5, -1)],
    ),
    "density": (
        lambda s, loc, x: kd.kernel_mean(K.Matern(0.5, s), ByDensity(loc, 0.5), x),
        lambda s, loc, x: integral(
            lambda y: laplace_kernel(s, x, y) * logistic(y, loc, 0.5), -mp.inf, (x, loc), s
        ),
        [(0.5, 0, 2), (0.5, 40, 41)],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_values_and_slopes_match_mpmath(name):
    """The slope is along one direction, in steps no longer than the first parameter."""
    ours, exact, rows = CASES[name]
    rows = np.array(rows, float)
    steps = np.where(rows == 0, 1, np.minimum(abs(rows), rows[:, :1]))
    steps = np.float32(steps * np.cos(np.arange(rows.shape[1]))).astype(float)
    with mp.workdps(22):
        sides = [
            [exact(*(mp.mpf(t) + h * v for t, v in zip(row, step, strict=True))) for h in sizes]
            for row, step in zip(rows, steps, strict=True)
            for sizes in [(mp.mpf("-1e-7"), mp.mpf("1e-7"))]
        ]
        value, slope = np.array([[(a + b) / 2, (b - a) / 2e-7] for a, b in sides], float).T
    along = jax.jit(jax.vmap(lambda t, v: jax.jvp(lambda t: ours(*t), (t,), (v,))))
    found = along(rows, steps)
    assert_allclose(found[0], value, rtol=1e-10)
    assert (abs(found[1] - slope) <= 1e-8 * abs(slope) + 1e-11 * abs(value)).all()
    with enable_x64(False), jax.numpy_dtype_promotion("strict"):
        single = jax.jit(jax.vmap(lambda t: ours(*t)))(np.float32(rows))
    assert_allclose(single, value, rtol=1e-4, atol=1e-30)


def test_a_second_derivative_sees_the_moving_corner():
    """For Matérn ½, K_P″ = (K_P − 2ℓ p) / ℓ²."""
    k, P, x = K.Matern(0.5, 0.75), M.Gamma(3.0, 2.0), 1.25
    curvature = jax.jit(jax.hessian(lambda x: kd.kernel_mean(k, P, x)))(x)
    density = 4 * x * x * np.exp(-2 * x)
    assert_allclose(curvature, float(gamma_mean(0.75, 3, x) - 1.5 * density) / 0.75**2, rtol=1e-9)


def test_laws_far_from_zero_keep_their_digits_in_float32():
    k, P, Q = K.Matern(0.5, 0.5), M.Cauchy(0.0, 0.5), M.TruncatedGaussian(0.5, 1.0, 0.0, 2.0)
    far = M.Cauchy(1e5, 0.5), M.TruncatedGaussian(1e5 + 0.5, 1.0, 1e5, 1e5 + 2)
    single = jax.tree.map(np.float32, (k, *far))
    assert_allclose(kd.double_mean(*single), kd.double_mean(k, P, Q), rtol=1e-5)


def test_an_integral_that_does_not_exist_is_refused():
    k = K.Linear() * K.Brownian()
    with pytest.raises(kd.NoClosedForm, match="does not exist") as caught:
        kd.kernel_mean(k, M.Cauchy(0.0, 1.0), 1.0)
    assert "landmarks" not in str(caught.value)


def test_a_density_that_the_rule_cannot_find_is_refused():
    with pytest.raises(kd.NoClosedForm, match=r"integrate to 1.*landmarks") as caught:
        kd.kernel_mean(K.ExpQuad(1.0), ByDensity(1e6, 1e-3), 1e6)
    assert "oscillates" not in str(caught.value)


def test_healthy_calls_make_no_nan():
    k, P = K.Matern(0.5, 0.75), M.Gamma(0.5, 2.0)
    with jax.debug_nans(True):
        slope = jax.grad(lambda P: kd.kernel_mean(k, P, np.array([-1, 0, 1e300])).sum())(P)
    assert_allclose(slope.shape, -(1 + np.exp(-4 / 3)) * 0.6**0.5 * np.log(5 / 3), rtol=1e-9)


@pytest.mark.parametrize(
    ("P", "message"),
    [
        (M.Pushforward(M.Laplace(), lambda z: z**3), r"no known inverse.*discretize\(P, n\)"),
        (M.Simulator(lambda _, key: jax.random.normal(key), ()), "monte-carlo"),
        (M.Unnormalized(lambda x: -(x**2), 1), "Stein"),
        (M.Uniform([0, 0], [1, 1]), r"Matern \* Energy under Uniform.*in 2 dimensions"),
    ],
)
def test_a_refusal_names_its_cause_and_a_route_that_suits_the_measure(P, message):
    with pytest.raises(kd.NoClosedForm, match=message):
        kd.double_mean(K.Matern(0.5) * K.Energy(), P)
