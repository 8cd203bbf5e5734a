import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import oracle
import pytest
import stationary_oracle
from numpy.testing import assert_allclose
from pairs import INTERVAL, NORMAL, OTHER_NORMAL

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

QUARTIC = M.Unnormalized(lambda p, x: -p["a"] * jnp.sum(x**4) / 4 + x[0] * x[1], 2, {"a": 1.5})
POINTS = np.array([[0.3, -0.7], [1.1, 0.4], [-0.2, 0.5]])


def score(x):
    return [-1.5 * x[0] ** 3 + x[1], -1.5 * x[1] ** 3 + x[0]]


class Own(K.Kernel):
    def evaluate(self, x, y):
        return jnp.exp(jnp.sum(x * y))


MATERN = stationary_oracle.matern(1.5)
BASES = {
    "imq": (
        K.IMQ([0.8, 1.3], 0.7),
        lambda a, b, c, d: (1 + ((a - c) / 0.8) ** 2 + ((b - d) / 1.3) ** 2) ** -0.7,
    ),
    "matern": (2.0 * K.Matern(1.5), lambda a, b, c, d: 2 * MATERN(mp.hypot(a - c, b - d))),
    "separable": (
        K.Separable(K.Matern(1.5)),
        lambda a, b, c, d: MATERN(abs(a - c)) * MATERN(abs(b - d)),
    ),
    "own": (Own() + 1.0, lambda a, b, c, d: mp.exp(a * c + b * d) + 1),
}


@pytest.mark.parametrize("name", BASES)
def test_the_kernel_matches_its_definition_also_at_equal_points(name):
    base, formula = BASES[name]

    def exact(x, y):
        def part(*orders):
            return mp.diff(formula, (*map(mp.mpf, x), *map(mp.mpf, y)), orders, h=mp.mpf("1e-15"))

        s, t, (e, f) = score(x), score(y), np.eye(2, dtype=int).tolist()
        return sum(
            part(*u, *u)
            + s[i] * part(0, 0, *u)
            + t[i] * part(*u, 0, 0)
            + s[i] * t[i] * part(0, 0, 0, 0)
            for i, u in enumerate((e, f))
        )

    with mp.workdps(50):
        expected = np.array([[exact(x, y) for y in POINTS] for x in POINTS], float)
    assert_allclose(kd.gram(K.Stein(base, QUARTIC), POINTS), expected, rtol=1e-11)
    scores = np.array([score(x) for x in POINTS])
    assert_allclose(kd.ksd2(base, scores, POINTS), expected.mean(), rtol=1e-11)
    off_diagonal = (expected.sum() - expected.trace()) / 6
    assert_allclose(kd.ksd2(base, QUARTIC, POINTS, unbiased=True), off_diagonal, rtol=1e-11)


def test_the_identity_holds_for_a_mixture_by_quadrature():
    P = M.Mixture([NORMAL, OTHER_NORMAL], [0.3, 0.7])
    k = K.Stein(K.Matern(2.5), P) + 0.5
    nodes, weights = oracle.rule(P, np.array([[0.4]]))
    assert_allclose(kd.gram(k, [0.4], nodes) @ weights, 0.5, rtol=1e-9)
    assert kd.kernel_mean(k, P, 0.4) == 0.5


def test_gradients_reach_the_target_and_the_base():
    def loss(a, lengthscale):
        return kd.ksd2(K.IMQ(lengthscale), QUARTIC.replace(params={"a": a}), POINTS)

    theta, steps = np.array([1.5, 0.9]), 1e-6 * np.eye(2)
    differences = [(loss(*(theta + h)) - loss(*(theta - h))) / 2e-6 for h in steps]
    assert_allclose(jax.grad(loss, (0, 1))(1.5, 0.9), differences, rtol=1e-7)


def test_scores_are_taken_once_for_each_point():
    calls = []

    def density(x):
        jax.debug.callback(calls.append, x)
        return -jnp.sum(x**2)

    points = np.resize(POINTS, (16, 2))  # a size that needs no padding
    kd.ksd2(K.IMQ(), M.Unnormalized(density, 2), points).block_until_ready()
    jax.effects_barrier()
    assert len(calls) == len(points)


def test_the_zero_holds_under_the_target_alone():
    k = K.Stein(K.IMQ(), NORMAL)
    for P in (OTHER_NORMAL, M.Mixture([NORMAL, OTHER_NORMAL])):
        with pytest.raises(kd.NoClosedForm, match="own target"):
            kd.kernel_mean(k, P, 0.0)
    assert np.isnan(jax.jit(kd.double_mean)(k, OTHER_NORMAL))
    assert kd.double_mean(k, OTHER_NORMAL, NORMAL) == 0
    assert_allclose(kd.mmd2(k, NORMAL, POINTS[:, 0]), kd.ksd2(K.IMQ(), NORMAL, POINTS[:, 0]))


def test_rough_bases_bounded_targets_and_bad_scores_are_refused():
    for base in (K.Matern(0.5), K.Separable(K.Wendland(0)) + 1, K.Brownian() * K.IMQ()):
        with pytest.raises(ValueError, match="differentiable"):
            K.Stein(base, NORMAL)
    for target in (INTERVAL, M.Mixture([NORMAL, INTERVAL]), M.Pushforward(NORMAL, jnp.exp)):
        with pytest.raises(ValueError, match="bounded"):
            K.Stein(K.IMQ(), target)
    with pytest.raises(ValueError, match="row 1"):
        kd.ksd2(K.IMQ(), [0.0, np.nan], [0.0, 1.0])
    with pytest.raises(ValueError, match=r"\(2,\).*\(3, 2\)"):
        kd.ksd2(K.IMQ(), [0.0, 1.0], POINTS)
