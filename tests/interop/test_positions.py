"""A sampler's output, as pytrees and in chains, gives what its flattened rows give."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kedict_jax as kd

k = kd.kernels.IMQ()
ROWS = np.random.default_rng(0).normal(size=(24, 3))
SCORES = -(ROWS - [0, 0, 1]) * [1, 1, 4]


def tree(rows, *leading):
    return {"scale": rows[:, 2].reshape(leading), "beta": rows[:, :2].reshape(*leading, 2)}


def log_density(position):
    return -jnp.sum(position["beta"] ** 2) / 2 - 2 * (position["scale"] - 1) ** 2


def test_ksd_of_trees_and_chains():
    expected, Pair = kd.ksd2(k, SCORES, ROWS), collections.namedtuple("Pair", "scale beta")
    for target, sample, chains in [
        (log_density, tree(ROWS, 24), False),
        (tree(SCORES, 2, 12), tree(ROWS, 2, 12), True),
        (Pair(**tree(SCORES, 24)), Pair(**tree(ROWS, 24)), False),
        (tuple(tree(SCORES, 24).values()), tuple(tree(ROWS, 24).values()), False),
        (SCORES.reshape(2, 12, 3), ROWS.reshape(2, 12, 3), True),
    ]:
        assert_allclose(kd.ksd2(k, target, sample, chains=chains), expected)
    slopes = jax.jit(jax.grad(lambda x: kd.ksd2(k, tree(SCORES, 24), x)))(tree(ROWS, 24))
    assert_allclose(slopes["scale"], jax.grad(lambda x: kd.ksd2(k, SCORES, x))(ROWS)[:, 2])


def test_thinning_indexes_each_leaf():
    draws = tree(ROWS, 2, 12)
    kept = kd.select.stein_thin(draws, log_density, 5, chains=True)
    assert_array_equal(draws["beta"][kept], ROWS[kd.select.stein_thin(ROWS, SCORES, 5), :2])


def test_the_test_and_the_expectation():
    scores, draws = tree(SCORES, 2, 12), tree(ROWS, 2, 12)
    found = kd.gof.ksd_test(k, scores, draws, 0, replicates=19, chains=True)
    assert_allclose(found.null, kd.gof.ksd_test(k, SCORES, ROWS, 0, replicates=19).null)
    expected = kd.bq.expectation(SCORES, ROWS, ROWS[:, 2], k).mean
    for y in (draws["scale"], lambda position: position["scale"]):
        assert_allclose(kd.bq.expectation(scores, draws, y, k, chains=True).mean, expected)


@pytest.mark.parametrize(
    ("target", "sample", "words"),
    [
        (SCORES.reshape(2, 12, 3), ROWS.reshape(2, 12, 3), "chains=True"),
        (log_density, tree(ROWS, 2, 12), "chains=True"),
        (log_density, {"scale": ROWS[:5, 0], "beta": ROWS}, "same leading axes"),
        (log_density, (ROWS[:, 0], ROWS[:, 1]), "could be draws or the parts"),
        (log_density, [tree(ROWS, 24)] * 2, "sequence of dicts"),
        (SCORES, tree(ROWS, 24), "shaped like"),
        (kd.measures.Gaussian([0, 0, 0], std=1), tree(ROWS, 24), "which of its coordinates"),
    ],
)
def test_nothing_is_guessed(target, sample, words):
    with pytest.raises(ValueError, match=words):
        kd.ksd2(k, target, sample)
