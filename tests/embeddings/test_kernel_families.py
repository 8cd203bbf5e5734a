"""The other families at the edges of their range, against mpmath."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M


def with_gradient(function, theta):
    """An mpmath function's value and gradient. The step suits a point of Hölder exponent 0.04."""
    with mp.workdps(500):
        theta, h = mp.matrix([float(t) for t in theta]), mp.mpf("1e-400")
        steps = (h * mp.eye(len(theta))[:, i] for i in range(len(theta)))
        slopes = [(function(*(theta + s)) - function(*(theta - s))) / (2 * h) for s in steps]
        return np.array([function(*theta), *slopes], float)


def assert_matches(ours, exact, rows, scales, rtol):
    rows = np.array(rows, float)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda t: ours(*t))))(rows)
    for row, value, gradient in zip(rows, values, gradients, strict=True):
        expected = with_gradient(exact, row)
        assert_allclose(value, expected[0], rtol=rtol, err_msg=str(row))
        size = np.abs(expected[1:]) + abs(expected[0]) / np.array(scales(*row)) + 1e-300
        assert (np.abs(gradient - expected[1:]) <= 100 * rtol * size).all(), row


def integrated_power(t, e, times):
    """An antiderivative of |t|^e; at 500 digits its differences need no care."""
    return mp.sign(t) ** times * abs(t) ** (e + times) / mp.rf(e + 1, times)


def motion_mean(hurst, a, b, x):
    def distance(x):
        return (integrated_power(b - x, 2 * hurst, 1) - integrated_power(a - x, 2 * hurst, 1)) / (
            b - a
        )

    return (abs(x) ** (2 * hurst) + distance(0) - distance(x)) / 2


def motion_pair(hurst, a, b, c, d):
    v = [integrated_power(t, 2 * hurst, 2) for t in (b - c, a - c, a - d, b - d)]
    ends = [integrated_power(t, 2 * hurst, 1) for t in (a, b, c, d)]
    variances = (ends[1] - ends[0]) / (b - a) + (ends[3] - ends[2]) / (d - c)
    return (variances - (v[0] - v[1] + v[2] - v[3]) / (b - a) / (d - c)) / 2


INTERVALS = [(0, 1), (-2, 0.5), (-3, -1), (5, 5 + 1e-9), (1e6, 1e6 + 1)]


def test_fractional_brownian_mean():
    rows = [
        (hurst, a, b, x)
        for hurst, (a, b) in itertools.product((0.02, 0.3, 0.98), INTERVALS)
        for x in (a / 3 + 0.1, 2 * b + 1, -7, *([1e-9] if b - a > 0.1 and a < 9 else []))
    ]
    assert_matches(
        lambda hurst, a, b, x: kd.kernel_mean(K.FractionalBrownian(hurst), M.Uniform(a, b), x),
        motion_mean,
        [row for row in rows if row[1] < 1e6 or row[3] > 0],
        lambda hurst, a, b, x: [1] + [max(abs(a), abs(b))] * 2 + [abs(x)],
        1e-11,
    )


def test_brownian_mean():
    assert_matches(
        lambda a, b, x: kd.kernel_mean(K.Brownian(), M.Uniform(a, b), x),
        lambda *row: motion_mean(mp.mpf(0.5), *row),
        [(a, b, x) for a, b in INTERVALS for x in (a or 0.3, b, np.sign(b) * 1e12, b * 1e-12)],
        lambda a, b, x: [max(abs(a), abs(b))] * 2 + [abs(x)],
        1e-13,
    )
    assert kd.kernel_mean(K.Brownian(anchor=1), M.Uniform(0, 1), 0.4) == pytest.approx(0.42)


def test_fractional_brownian_pairs():
    assert_matches(
        lambda hurst, a, b, c, d: kd.double_mean(
            K.FractionalBrownian(hurst), M.Uniform(a, b), M.Uniform(c, d)
        ),
        motion_pair,
        [
            (hurst, *first, *second)
            for hurst in (0.1, 0.8)
            for first, second in itertools.product([*INTERVALS[:4], (9, 9.001)], repeat=2)
            if first[1] - first[0] > 0.1 or first != second
        ],
        lambda hurst, *ends: [1] + [np.abs(ends).max()] * 4,
        1e-11,
    )


@pytest.mark.parametrize("dim", [1, 2, 7, 48, 500])
def test_expquad_on_spheres(dim):
    def exact(lengthscale, radius):
        series = mp.hyp0f1(mp.mpf(dim + 1) / 2, (radius / lengthscale**2) ** 2 / 4, maxterms=10**6)
        return mp.exp(-(radius**2 + 1) / (2 * lengthscale**2)) * series

    def ours(lengthscale, radius):
        x = radius * np.eye(dim + 1, dtype=radius.dtype)[0]
        return kd.kernel_mean(K.ExpQuad(lengthscale), M.UniformSphere(dim), x)

    rows = [(s, r) for s in (0.1, 0.2, 0.21, 0.9, 1.1, 1e4) for r in (0, 0.7, 1, 1.5)]
    rows += [(1e-4, 1), (0.01, 1.01)] * (dim < 50)
    assert_matches(ours, exact, rows, lambda s, r: [s, s], 1e-12)
    rows = np.float32([row for row in rows if exact(*row) > 1e-30])
    expected = [float(exact(*map(float, row))) for row in rows]
    assert_allclose(jax.jit(jax.vmap(ours))(*rows.T), expected, rtol=1e-4)


@pytest.mark.parametrize("r", [1, 40])
def test_periodic_sobolev_on_any_interval(r):
    def exact(a, b, x):
        ends = [mp.bernpoly(2 * r + 1, mp.frac(end - x)) for end in (a, b)]
        factor = -((-1) ** r) * (2 * mp.pi) ** (2 * r) / mp.factorial(2 * r + 1)
        return 1 + factor * (ends[1] - ends[0]) / (b - a)

    intervals = [(0, 1), (0.25, 0.25 + 2**-30), (2.99, 3.02), (-40.3, 17.1)]
    assert_matches(
        lambda a, b, x: kd.kernel_mean(K.PeriodicSobolev(r), M.Uniform(a, b), x),
        exact,
        [(a, b, x) for a, b in intervals for x in (0, 0.125, -6.4)],
        lambda *row: [1, 1, 1],
        1e-12,
    )


def test_narrow_interval_across_a_period():
    k, P, Q = K.PeriodicSobolev(1), M.Uniform(4.98, 5.01), M.Uniform(-1.0, 0.3)
    with mp.workdps(30):
        a, b, c, d = map(mp.mpf, (4.98, 5.01, -1.0, 0.3))
        v = [mp.bernpoly(4, mp.frac(t)) for t in (b - c, a - c, a - d, b - d)]
        expected = 1 + (2 * mp.pi) ** 2 / 24 * (v[0] - v[1] + v[2] - v[3]) / (b - a) / (d - c)
    assert_allclose(kd.double_mean(k, P, Q), float(expected), rtol=1e-12)


@pytest.mark.parametrize("k", [K.Walsh(1.2), K.PeriodicSobolev(3), K.UnanchoredSobolev(2)])
def test_the_unit_cube_has_mean_one(k):
    P = M.Uniform(np.zeros(3), np.ones(3))
    assert_allclose(kd.kernel_mean(k, P, [[0, 1, 0.3], [0.5, 0.25, 1]]), 1, rtol=1e-13)
    assert_allclose(kd.double_mean(k, P), 1, rtol=1e-13)


def test_polynomial_under_a_gaussian_in_many_dimensions():
    """Degree 8 in 200 dimensions has 7e13 monomials. Here x·y is a sum of independent products."""
    dim, k = 200, K.Polynomial(8, 0.0)
    P = M.Gaussian(np.zeros(dim), cov=np.eye(dim))
    assert_allclose(kd.kernel_mean(k, P, np.ones(dim)), 105 * dim**4)
    assert_allclose(kd.double_mean(k, P), 105 * dim * (dim + 2) * (dim + 4) * (dim + 6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: K.FractionalBrownian(1.0), "hurst"),
        (lambda: K.PowerSeries([1.0, -1.0], [0, 1]), "coefficients"),
        (lambda: K.PowerSeries([1.0], [0.5]), "exponents"),
        (lambda: K.PowerSeries([1.0], [[1], [2]]), r"\(2, 1\)"),
        (lambda: K.Polynomial(2.5), "degree"),
        (lambda: K.PeriodicSobolev(0), "r must"),
        (lambda: kd.gram(K.Brownian(), np.ones((2, 2))), "Separable"),
        (lambda: kd.gram(K.Walsh(), [0.5, 1.5]), r"\[0, 1\]"),
        (lambda: kd.double_mean(K.Walsh(), M.Uniform(0, 2)), r"\[0, 1\]"),
        (lambda: kd.double_mean(K.SphereSobolev(), M.UniformSphere(3)), r"\(3,\)"),
        (lambda: K.OnCircle(K.PeriodicSobolev(1))([0, 0], [1, 0]), "origin"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
