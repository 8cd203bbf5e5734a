import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from kedict_jax import gof
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.gof.ksd import correlation_time

BASE, STANDARD = K.IMQ(1.0), M.Gaussian(0.0, std=1.0)


def chains(rho, shape):
    noise = np.random.default_rng(0).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[..., 50:]


def gamma(shape, x):
    return (shape - 1) * jnp.log(x) - x


@pytest.mark.portable
def test_an_edge_is_refused_unless_the_density_fades_first():
    rng, target = np.random.default_rng(0), M.Unnormalized(gamma, 1, jnp.array(1.0))
    with pytest.raises(ValueError, match=r"bounded support.*jumps to zero"):
        gof.ksd_test(BASE, target, rng.exponential(size=100), 0)
    with pytest.raises(ValueError, match=r"bounded support.*log density is not finite"):
        gof.ksd_test(BASE, target, np.linspace(-1, 3, 100), 0)
    fading = target.replace(params=jnp.array(4.0))
    assert gof.ksd_test(BASE, fading, rng.gamma(4, size=100), 0).p_value > 0.01
    assert gof.ksd_test(BASE, fading, rng.gamma(40, size=100), 0).p_value < 0.01
    disc = M.Unnormalized(lambda x: jnp.where(x @ x < 1, 0.0, -jnp.inf), 2)
    with pytest.raises(ValueError, match="bounded support"):
        gof.ksd_test(BASE, disc, rng.uniform(-0.6, 0.6, (100, 2)), 0)


@pytest.mark.optimised
def test_the_statistic_of_a_large_sample():
    x = np.random.default_rng(0).normal(0.1, 1, (2000, 3))
    inner, norms = x @ x.T, (x**2).sum(axis=1)
    squares = norms[:, None] + norms - 2 * inner
    expected = np.mean(np.exp(-squares / 2) * (inner + 3 - 2 * squares))
    result = gof.ksd_test(K.ExpQuad(1.0), M.Gaussian(np.zeros(3), std=1.0), x, 0, replicates=199)
    assert result.statistic == pytest.approx(expected, rel=1e-9)
    assert np.mean(result.null) == pytest.approx((norms.mean() + 3) / len(x), rel=0.1)


def test_the_correlation_time_of_an_autoregression():
    assert correlation_time(chains(0.8, 500_000)[:, None]) == pytest.approx(1.8 / 0.2, rel=0.1)


def test_chosen_flips_keep_the_level_of_a_chain():
    def p_value(chain, flips):
        return gof.ksd_test(BASE, STANDARD, chain, 0, replicates=99, flip_probability=flips).p_value

    runs = chains(0.5, (100, 550))
    assert np.mean([p_value(chain, "auto") <= 0.05 for chain in runs]) < 0.1
    assert np.mean([p_value(chain, 0.5) <= 0.05 for chain in runs[:30]]) > 0.15
    assert p_value(runs[0] + 1, "auto") < 0.05


def gaussian(data):
    return M.Gaussian(data.mean(), std=data.std())


def quadratic(moments, x):
    return -(((x - moments[0]) / moments[1]) ** 2) / 2


def unnormalized(data):
    return M.Unnormalized(quadratic, 1, (data.mean(), data.std()))


@pytest.mark.parametrize("refit", [gaussian, unnormalized])
def test_a_fitted_target_keeps_its_level(refit):
    def p_value(run):
        return gof.ksd_test(BASE, refit(run[0]), *run, replicates=19, refit=refit).p_value

    samples = np.random.default_rng(0).normal(size=(160, 50))
    samples[150:] = np.sign(samples[150:]) + samples[150:] / 9
    p = jax.lax.map(p_value, (samples, jax.random.split(jax.random.key(0), 160)))
    assert 0.1 < np.mean(p[:150] < 0.21) < 0.3 and np.all(p[150:] < 0.11)


@pytest.mark.parametrize(
    "count, options, message",
    [
        (200, {"flip_probability": 0.005}, "never reject"),
        (200, {"replicates": 18}, "never reject"),
        (5, {}, "6 points"),
        (200, {"flip_probability": "auto"}, "too short"),
        (200, {"flip_probability": "often"}, "flip_probability"),
        (200, {"flip_probability": "auto", "refit": gaussian}, "independent"),
    ],
)
@pytest.mark.portable
def test_refused_settings(count, options, message):
    with pytest.raises(ValueError, match=message):
        gof.ksd_test(BASE, STANDARD, np.linspace(0, 1, count), 0, **options)
