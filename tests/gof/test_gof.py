import jax
import numpy as np
import pytest
from pairs import NORMAL

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M


def rejections(test, shift, keys, runs_per_key):
    """Runs that share a key also share whatever of their replicates the data do not affect."""
    samples = np.random.default_rng(0).normal(0.3 + shift, 0.8, (keys, runs_per_key, 40))
    p_values = jax.vmap(lambda data, key: test(data, key).p_value, (0, None))
    runs = samples, jax.random.split(jax.random.key(0), keys)
    return np.mean(jax.lax.map(lambda run: p_values(*run), runs) <= 0.05)


@pytest.mark.parametrize("test", [kd.gof.mmd_test, kd.gof.ksd_test])
def test_level_and_power(test):
    def run(data, key):
        return test(K.ExpQuad(1.0), NORMAL, data, key, replicates=99)

    assert 0.025 < rejections(run, 0.0, keys=15, runs_per_key=50) < 0.08
    assert rejections(run, 0.6, keys=3, runs_per_key=20) > 0.85


def test_a_fitted_null_keeps_its_level():
    def refit(data):
        return M.Gaussian(data.mean(), std=data.std())

    def run(data, key):
        return kd.gof.mmd_test(K.ExpQuad(0.7), refit(data), data, key, replicates=19, refit=refit)

    assert 0.025 < rejections(run, 5.0, keys=300, runs_per_key=1) < 0.08


def test_the_statistic_is_the_discrepancy():
    data, key = np.linspace(-1, 2, 300), jax.random.key(0)
    result = kd.gof.ksd_test(K.IMQ(), NORMAL, data, key, flip_probability=0.1)
    assert result.statistic == pytest.approx(kd.ksd2(K.IMQ(), NORMAL, data))
    assert result.p_value == (1 + np.sum(result.null >= result.statistic)) / 1000
