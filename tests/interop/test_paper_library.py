import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.runtime.releases import enable_x64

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
    with enable_x64(False):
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


def test_the_parameters_under_the_names_of_that_library():
    config = {"bounds": [(1, 3), (0, 4)], "normalize": True}
    box = kd.get_embedding("matern", "lebesgue", {"nu": 3.5, "lengthscales": [0.7, 2]}, config)
    assert (box.kernel.name, box.kernel.ell, box.kernel.nu) == ("matern", [0.7, 2], 3.5)
    assert box.kernel.get_param_dict_from_dim(1) == {"ell": 2, "nu": 3.5}
    P = box.measure
    assert (P.lb, P.ub, P.bounds, P.density) == ([1, 0], [3, 4], config["bounds"], 1 / 8)
    assert P.normalize and P.get_param_dict_from_dim(0) == {"lb": 1, "ub": 3, "density": 0.5}
    assert box._kernel is box.kernel and box._measure is P

    with enable_x64(False):
        normal = kd.get_embedding("wendland2", "gaussian", {"ndim": 2}, {"variances": [0.1, 2.0]})
        assert (normal.measure.means, normal.measure.variances) == ([0, 0], [0.1, 2.0])
        assert normal.measure.get_param_dict_from_dim(1) == {"mean": 0, "variance": 2.0}
        assert normal.kernel.get_param_dict_from_dim(0) == {"ell": 1, "order": 2}
        assert not hasattr(normal.kernel, "nu") and not hasattr(normal.measure, "lb")
        assert_allclose(kd.get_embedding("expquad", "gaussian").variance(), 3**-0.5, rtol=1e-12)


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
