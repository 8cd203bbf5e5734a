import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

KERNELS = {
    "expquad": K.ExpQuad(0.7),
    "matern": K.Matern(2.5, 0.7),
    "matern12": K.Matern(0.5, 0.7),
    "matern72": K.Matern(3.5, 0.7),
    "wendland2": K.Wendland(2, 0.7),
}
MEASURES = {
    "lebesgue": ({"ndim": 2, "bounds": [(-1, 2)]}, M.Lebesgue(-1, 2)),
    "gaussian": ({"means": [0.3, 0.3], "variances": [4.0]}, M.Gaussian(0.3, std=2)),
}


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_products_over_coordinates_in_float64(kernel, measure):
    config, P = MEASURES[measure]
    with jax.enable_x64(False):
        embedding = kd.get_embedding(kernel, measure, {"ndim": 2, "lengthscales": [0.7]}, config)
        value = embedding.mean(np.array([[0.1, 2.2]]))
    expected = np.prod([oracle.kernel_mean(KERNELS[kernel], P, x) for x in (0.1, 2.2)])
    assert_allclose(value, [expected], rtol=1e-10)


def test_the_parts_of_the_object():
    embedding = kd.get_embedding("expquad", "lebesgue", None, {"bounds": (2, 4), "normalize": True})
    x = embedding.measure.sample(5)
    assert embedding.ndim == 1 and x.shape == (5, 1) and (abs(x - 3) < 1).all()
    assert_allclose(embedding.kernel.evaluate(x, x[:2]), np.exp(-((x - x[:2].T) ** 2) / 2))
    assert "expquad" in str(embedding) and "Uniform(lower=[2]" in str(embedding)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rbf", "lebesgue"), "unknown kernel"),
        (("expquad", "cauchy"), "unknown measure"),
        (("expquad", "lebesgue", {"ndim": 2}, {"ndim": 3}), "ndim 2"),
        (("expquad", "lebesgue", {"ndim": 3, "lengthscales": [1, 2]}), "2 entries"),
        (("expquad", "gaussian", None, {"variances": [-1]}), "variances"),
    ],
)
def test_bad_configurations(arguments, message):
    with pytest.raises(ValueError, match=message):
        kd.get_embedding(*arguments)
