"""1-D stationary kernels where an optimiser goes: extreme lengthscales, tails and ties."""

from functools import partial

import jax
import numpy as np
import pytest
import stationary_oracle as oracle
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

FAMILIES = {
    "expquad": (K.ExpQuad, oracle.expquad),
    "matern0.5": (partial(K.Matern, 0.5), oracle.matern(0.5)),
    "matern15.5": (partial(K.Matern, 15.5), oracle.matern(15.5)),
    "wendland0": (partial(K.Wendland, 0), oracle.wendland(0)),
    "wendland4": (partial(K.Wendland, 4), oracle.wendland(4)),
}

# Lengthscale, P's parameters and the second argument's; binary fractions, exact in float32.
SMALL, LARGE = 2.0**-13, 2.0**13
SETTINGS = {
    "uniform-point": [
        (0.75, 0, 1, 0, 0),
        (0.75, 0, 1, 1, 0),
        (SMALL, 0, 1, -SMALL / 2, 0),
        (SMALL, 0, 1, 0.5, 0),
        (LARGE, 0, 1, 0.25, 0),
        (LARGE, 0, 1, 1, 0),
        (24, 0, 1, 24.5, 0),
        (15, 0, 1, 0.5, 0),
        (0.25, 0, 1, -1.75, 0),
    ],
    "gaussian-point": [
        (0.75, 0, 1, 0, 0),
        (SMALL, 0, 1, 2.5, 0),
        (LARGE, 0, 1, 0.5, 0),
        (LARGE, 0, 1, LARGE, 0),
        (0.0625, 0, 1, 6, 0),
        (1.125, 0, 1, -7, 0),
        (4, 0, 1, 9, 0),
    ],
    "uniform-uniform": [
        (0.75, 0, 1, 0, 1),
        (SMALL, 0, 1, 0, 1),
        (LARGE, 0, 1, 0, 1),
        (0.5, 0, 1, 1, 3),
        (0.25, 0, 1, 2.5, 3),
        (64, 0, 128, 127.5, 128.5),
    ],
    "uniform-gaussian": [
        (0.75, 0, 1, 0, 0.5),
        (SMALL, 0, 1, 3, 0.5),
        (LARGE, 0, 1, 0.25, 0.0625),
        (0.5, 0, 1, 100, 256),
        (32, 0, 1, 33.25, 0.125),
    ],
}
TOLERANCES = {"float64": (1e-11, 1e-9, 1e-6), "float32": (1e-4, 1e-3, None)}


def embedding(kernel, form, theta):
    first, second = form.split("-")
    measure = {"uniform": M.Uniform, "gaussian": lambda mean, std: M.Gaussian(mean, std=std)}
    k, P = kernel(theta[0]), measure[first](theta[1], theta[2])
    if second == "point":
        return kd.kernel_mean(k, P, theta[3])
    return kd.double_mean(k, P, measure[second](theta[3], theta[4]))


def scales(form, theta):
    """The distance over which each parameter changes the embedding appreciably."""
    spreads = {"uniform": lambda a, b: b - a, "gaussian": lambda _, s: s, "point": lambda *_: 0}
    first, second = form.split("-")
    reach = max(theta[0], spreads[first](*theta[1:3]), spreads[second](*theta[3:]))
    return np.array([theta[0], reach, reach, reach, reach * (second != "point")])


# Two measures combine the formulas for one point in the same way for every order.
CASES = [(k, form) for k in FAMILIES for form in ("uniform-point", "gaussian-point")]
CASES += [(k, "uniform-uniform") for k in ("expquad", "matern0.5", "wendland0")]
CASES += [(k, "uniform-gaussian") for k in ("expquad", "matern0.5", "wendland4")]


@pytest.mark.parametrize(("family", "form"), CASES)
def test_value_gradient_and_hessian_match_mpmath(family, form):
    kernel, profile = FAMILIES[family]
    theta = np.array(SETTINGS[form], float)
    rng = np.random.default_rng(0)
    directions = np.array([scales(form, t) * rng.uniform(-1, 1, 5) for t in theta], np.float32)
    directions = directions.astype(float)
    expected = np.array(
        [oracle.along(profile, form, t, v) for t, v in zip(theta, directions, strict=True)]
    )
    first_order = jax.value_and_grad(lambda t: embedding(kernel, form, t))

    def second_order(t, v):
        (value, gradient), (_, curvature) = jax.jvp(first_order, (t,), (v,))
        return value, gradient @ v, curvature @ v

    doubles = np.stack(jax.jit(jax.vmap(second_order))(theta, directions), axis=1)
    value, gradient = jax.jit(jax.vmap(first_order))(np.float32(theta))
    singles = np.stack([value, np.sum(gradient * directions, axis=1)], axis=1)
    # At a tie a rough kernel's second derivative jumps: it has no true value to match.
    rough = family in ("matern0.5", "wendland0") and form == "uniform-point"
    at_a_tie = np.array([t[3] in t[1:3] for t in theta])
    expected[rough & at_a_tie, 2] = doubles[rough & at_a_tie, 2]
    for got, dtype in ((doubles, "float64"), (singles, "float32")):
        for order in range(got.shape[1]):
            size = np.abs(expected[:, order]) + expected[:, 0] + 1e-20
            error = np.abs(got[:, order] - expected[:, order]) / size
            assert (error <= TOLERANCES[dtype][order]).all(), (dtype, order, error)


@pytest.mark.xdist_group("stationary")
@pytest.mark.parametrize("family", FAMILIES)
@given(
    log_lengthscale=st.floats(-4, 4),
    x=st.floats(-1, 2),
    shift=st.floats(-100, 100),
    log_unit=st.floats(-100, 100),
)
def test_invariance_to_shift_and_scale(family, log_lengthscale, x, shift, log_unit):
    def values(shift, unit):
        k = FAMILIES[family][0](unit * np.exp(log_lengthscale))
        P = M.Uniform(np.float64(shift * unit), np.float64((shift + 1) * unit))
        Q = M.Gaussian(np.float64(shift * unit), std=np.float64(unit))
        point = np.full(5, (x + shift) * unit)  # as in the next test, which shares the programs
        return np.r_[kd.kernel_mean(k, P, point), kd.kernel_mean(k, Q, point), kd.double_mean(k, P)]

    assert_allclose(values(shift, 10.0**log_unit), values(0.0, 1.0), rtol=1e-8, atol=1e-12)


@pytest.mark.xdist_group("stationary")
@pytest.mark.parametrize("family", FAMILIES)
def test_distant_and_missing_points(family):
    x = np.array([1e30, -1e300, np.inf, -np.inf, np.nan])
    zero, one = np.float64([0, 1])
    for lengthscale in np.float64([0.01, 1, 100]):
        for P in (M.Uniform(zero, one), M.Gaussian(zero, std=one)):
            values = kd.kernel_mean(FAMILIES[family][0](lengthscale), P, x)
            np.testing.assert_array_equal(values, [0, 0, 0, 0, np.nan])


@pytest.mark.parametrize(
    ("k", "curvature"),
    [(K.Matern(1.5, 2.0), 3), (K.Matern(2.5, 2.0), 5 / 3), (K.Wendland(2, 2.0), 12)],
)
def test_derivatives_where_the_points_coincide(k, curvature):
    x = np.full(1 if isinstance(k, K.Wendland) else 3, 0.4)
    assert_allclose(jax.grad(k)(x, x), 0)
    assert_allclose(jax.hessian(k)(x, x), -curvature / 4 * np.eye(len(x)))


def test_orders_and_dimensions_that_are_refused():
    for nu in (0, -0.5, "1.5", np.inf, np.nan, [1.5, 2.5], jax.numpy.ones(2), -jax.numpy.ones(())):
        with pytest.raises(ValueError, match="Matern: nu must be"):
            K.Matern(nu)
    with pytest.raises(ValueError, match="order"):
        K.Wendland(1)
    with pytest.raises(ValueError, match="Separable"):
        kd.gram(K.Wendland(2), np.zeros((3, 2)))
