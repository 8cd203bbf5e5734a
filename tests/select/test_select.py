import numpy as np
import oracle
import pytest
from definitions import definition
from numpy.testing import assert_allclose
from pairs import BOX, DIAGONAL, NORMAL

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

POINTS = np.random.default_rng(0).normal(size=(40, 2))


def exhaustive(k, means, m):
    gram, chosen = definition(k, POINTS[:, None], POINTS[None]), []
    for _ in range(m):
        sets = ([*chosen, i] for i in range(len(POINTS)))
        chosen = min(sets, key=lambda s: gram[np.ix_(s, s)].mean() - 2 * means[s].mean())
    return chosen


def test_greedy_and_thinning_match_an_exhaustive_search():
    k, target = K.ExpQuad(0.8) + K.Linear(), M.Gaussian([0.2, 0.0], std=0.7)
    means = np.array([oracle.kernel_mean(k, DIAGONAL, x) for x in POINTS])
    assert kd.select.greedy(k, DIAGONAL, POINTS, 8).tolist() == exhaustive(k, means, 8)
    expected = exhaustive(K.Stein(K.ExpQuad(), target), np.zeros(40), 8)
    assert kd.select.stein_thin(POINTS, target, 8, K.ExpQuad()).tolist() == expected


def test_default_thinning_ignores_units_and_can_avoid_repeats():
    units = np.array([1e-3, 50.0])
    plain = kd.select.stein_thin(POINTS, -POINTS, 40, unique=True)
    scaled = kd.select.stein_thin(POINTS * units + 7, -POINTS / units, 40, unique=True)
    assert plain.tolist() == scaled.tolist() and sorted(plain) == list(range(40))


def test_continuous_herding_beats_a_sample_and_stays_in_the_support():
    k = K.ExpQuad(0.5)
    points = kd.select.herd(k, BOX, 20)
    assert np.isfinite(BOX.log_prob(points)).all()
    assert kd.mmd2(k, BOX, points) < (1 - kd.double_mean(k, BOX)) / 20 / 5
    assert_allclose(kd.select.herd(k, NORMAL, 1, starts=[-1.0, 1.0]), [0.3], atol=1e-3)


def test_optimal_weights_solve_their_equations():
    k, x = K.ExpQuad(0.5), POINTS[:6, :1]
    means = [oracle.kernel_mean(k, NORMAL, point) for point in x]
    assert_allclose(
        definition(k, x[:, None], x[None]) @ kd.select.optimal_weights(k, NORMAL, x), means
    )
    stein = K.Stein(k, NORMAL)
    free = np.linalg.solve(definition(stein, x[:, None], x[None]), np.ones(6))
    assert_allclose(kd.select.optimal_weights(stein, NORMAL, x, sum_to_one=True), free / free.sum())
    with pytest.raises(ValueError, match="sum_to_one"):
        kd.select.optimal_weights(stein, NORMAL, x)


def test_bad_input():
    with pytest.raises(ValueError, match="row 1"):
        kd.select.stein_thin([0.0, np.nan], [0.0, 0.0], 1)
    with pytest.raises(ValueError, match="unique"):
        kd.select.greedy(K.ExpQuad(), NORMAL, [0.0], 2, unique=True)
    with pytest.raises(ValueError, match="NaN"):
        kd.select.stein_thin([-1.0, 1.0], M.Unnormalized(lambda x: x**0.5, 1), 1)


@pytest.mark.parametrize("best", [0, 8_000, 20_002])
def test_thinning_a_long_chain_takes_the_first_of_the_best_points(best):
    """Under N(0, 1) the Stein kernel's diagonal is least at 0. The last point ties with `best`."""
    x = np.linspace(1, 3, 20_003)
    x[[best, -1]] = 0
    assert kd.select.stein_thin(x, -x, 1).tolist() == [best]
