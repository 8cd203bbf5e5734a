"""Matérn of any order, and the kernels whose means are integrals over ExpQuad's lengthscale."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.integrals.scales import matern, scale_rule

SMALL, LARGE = 2.0**-10, 2.0**10


def exact_matern(nu, q):
    """By the Bessel function, or for a large order by the series whose other half is below q^ν."""
    if nu > 1000:
        return mp.fsum((nu * q / 2) ** j / mp.rf(1 - nu, j) / mp.fac(j) for j in range(150))
    u = mp.sqrt(2 * nu * q)
    return 2 * (u / 2) ** nu * mp.besselk(nu, u) / mp.gamma(nu)


def float_matern(nu, r):
    u = np.sqrt(2 * nu) * r
    return 2 * (u / 2) ** nu * special.kv(nu, u) / special.gamma(nu)


def quad(f, *edges):
    pieces = itertools.pairwise(edges)
    return sum(integrate.quad(f, a, b, epsabs=0, epsrel=1e-12, limit=200)[0] for a, b in pieces)


def test_matern_and_its_derivatives_match_mpmath():
    rows = np.array([(nu, q) for nu in (0.125, 1.25, 17.25, 1e5) for q in (2.0**-20, 0.5, 32)])

    with mp.workdps(40):
        expected = np.array(
            [
                list(mp.diffs(lambda t, r=r: exact_matern(r[0] * mp.e**t, r[1] / mp.e**t), 0, 2))
                for r in rows
            ],
            float,
        )

    def along(row):
        def slope(t):
            return jax.value_and_grad(lambda t: matern(row[0] * jnp.exp(t), row[1] * jnp.exp(-t)))(
                t
            )

        zero = jnp.zeros_like(row[0])
        (value, first), (_, second) = jax.jvp(slope, (zero,), (zero + 1,))
        return jnp.stack([value, first, second])

    for dtype, tolerance in ((np.float64, 1e-12), (np.float32, 2e-5)):
        with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
            found = jax.jit(jax.vmap(along))(dtype(rows))
        assert found.dtype == dtype
        assert (abs(found - expected) <= tolerance * abs(expected).sum(1, keepdims=True)).all()


def test_the_rule_of_scales_gives_imq_at_every_radius():
    q = np.geomspace(1e-12, 1e12, 500)
    for beta in (0.01, 0.1, 1.0, 7.0, 300.0, 1e5):
        s, weights = map(np.asarray, scale_rule(jnp.array(beta)))
        found = np.exp(-beta * q[:, None] * np.exp(s)) @ weights
        assert_allclose(found, np.exp(-beta * np.log1p(q)), rtol=1e-12, atol=1e-60)


def radial_density(form, r):
    """Of ‖x − Y‖ or ‖X − Y‖ in the cases of `embeddings`."""
    if form == "normal":  # Rice's
        return r * np.exp(-((r - 1.5) ** 2) / 2) * special.i0e(1.5 * r)
    if form == "normals":  # Hoyt's, for the variances 1 and 4
        return r / 2 * np.exp(-r * r / 8) * special.i0e(3 * r * r / 16)
    angle = np.arccos(1 / max(r, 1))
    if form == "corner":
        return r * (np.pi / 2 - 2 * angle)
    if r < 1:
        return 2 * r * (np.pi - 4 * r + r * r)
    return 2 * r * (4 * np.sqrt(r * r - 1) - (r * r + 2 - np.pi) - 4 * angle)


def radial_mean(form, f):
    far = (8, 30) if form.startswith("normal") else ()
    edges = (0, *np.geomspace(1e-7, 1, 8), 2**0.5, *far)
    return quad(lambda r: f(r) * radial_density(form, r), *edges)


def embeddings(k, form, zero):
    origin = jnp.zeros(2, zero.dtype)
    if form == "normal":
        return kd.kernel_mean(k, M.Gaussian(origin, std=1), origin.at[0].set(1.5))
    if form == "normals":
        cov = np.array([[1.25, 0.75], [0.75, 1.25]], zero.dtype)
        return kd.double_mean(k, M.Gaussian(origin, cov=cov))
    square = M.Uniform(origin, origin + 1)
    return kd.kernel_mean(k, square, origin) if form == "corner" else kd.double_mean(k, square)


FAMILIES = {
    "matern": (lambda s, nu: K.Matern(nu, s), lambda s, nu, r: float_matern(nu, r / s), 20.25),
    "imq": (K.IMQ, lambda s, beta, r: np.exp(-beta * np.log1p((r / s) ** 2)), 1e5),
}


@pytest.mark.parametrize(
    ("family", "form", "dtype"),
    [
        ("matern", "normals", np.float64),
        ("matern", "corner", np.float64),
        ("matern", "normal", np.float32),
        ("imq", "normal", np.float64),
        ("imq", "square", np.float32),
    ],
)
def test_means_in_the_plane_match_the_law_of_the_distance(family, form, dtype):
    kernel, definition, largest = FAMILIES[family]
    rows = np.array([(s, shape) for s in (SMALL, 1, LARGE) for shape in (0.125, largest)])
    rows = rows[:-1] if family == "matern" else rows  # SciPy's K_ν overflows there

    def exact(row, t):
        return radial_mean(form, lambda r: definition(*row * np.exp([t, -t]), r))

    values = np.array([[exact(row, t * 1e-3) for t in (-2, -1, 0, 1, 2)] for row in rows])
    slopes = values @ np.array([1, -8, 0, 8, -1]) / 12e-3
    ours = jax.value_and_grad(lambda row: embeddings(kernel(*row), form, row[0]))
    value, gradient = jax.jit(jax.vmap(ours))(dtype(rows))
    in_value, in_slope = (1e-10, 1e-8) if dtype is np.float64 else (1e-5, 1e-5)
    assert value.dtype == dtype
    assert_allclose(value, values[:, 2], rtol=in_value)
    assert (abs((gradient * rows) @ np.array([1, -1]) - slopes) <= in_slope * value).all()


def test_the_mixture_has_the_other_closed_forms_of_expquad():
    on_sphere = quad(lambda r: float_matern(0.8, r) * r / 2, 0, 2)
    assert_allclose(kd.double_mean(K.Matern(0.8), M.UniformSphere(2)), on_sphere, rtol=1e-11)
    product = M.Product([M.Exponential(2.0), M.Empirical([0.5])])
    expected = quad(lambda y: 2 * np.exp(-2 * y) * (1.25 + y * y) ** -0.5, 0, 30)
    assert_allclose(kd.kernel_mean(K.IMQ(), product, [0.0, 0.0]), expected, rtol=1e-11)
    with pytest.raises(kd.NoClosedForm, match=r"Matern.*one scalar lengthscale"):
        kd.double_mean(K.Matern(0.8, [1, 2]), M.UniformSphere(1))


def test_separable_matern_of_any_order():
    expected = np.prod([quad(lambda r, s=s: float_matern(2.0, r / s), 0, 1) for s in (1, 2)])
    k = K.Separable(K.Matern(2, [1, 2]))
    assert_allclose(kd.kernel_mean(k, M.Uniform([0, 0], [1, 1]), [0, 0]), expected, rtol=1e-11)


def test_an_order_is_a_leaf_only_as_a_jax_array():
    for nu in (2, 1.5, np.float32(1.5), np.array(1.5)):
        assert type(K.Matern(nu).nu) is float
        assert len(jax.tree.leaves(K.Matern(nu))) == 1
    free = K.Matern(jnp.array(1.5))
    for copy in (pickle.loads(pickle.dumps(free)), jax.device_get(free).replace(lengthscale=2)):
        assert jax.tree.structure(copy) == jax.tree.structure(free)
    assert free.replace(nu=1.5).has_profile
    assert np.isnan(jax.tree.map(lambda leaf: leaf - 1.75, free.replace(lengthscale=3))(0.0, 0.0))

    r = np.array([0.25, 1.0, 2.0])
    target = float_matern(0.8, r / 1.3)
    result = kd.fit(lambda k: jnp.sum((kd.gram(k, [0.0], r)[0] - target) ** 2), free)
    assert_allclose([result.model.nu, result.model.lengthscale], [0.8, 1.3], rtol=1e-4)


def test_stein_kernel_of_any_order_above_one():
    x, y = np.array([0.5, 1.0]), np.array([0.25, -0.5])  # a point and its score
    at = jax.jit(lambda nu, y: K.Scored(K.Matern(nu, 2.0))(x, y))
    assert_allclose(at(1.01, x), 1 + 1.01 / 0.01 / 4, rtol=1e-12)
    value, slope, curvature = mp.diffs(lambda t: exact_matern(1.25, t * t / 4), 0.25, 2)
    assert_allclose(at(1.25, y), float(-curvature - 1.5 * slope - 0.5 * value), rtol=1e-12)
    assert np.isnan(at(1.0, y))
    for nu in (1.0, jnp.array(0.9)):
        with pytest.raises(ValueError, match="differentiable"):
            K.Scored(K.Matern(nu))


def test_imq_near_its_gaussian_limit_in_float32():
    k, x, y = K.IMQ(np.float32(450), np.float32(1e5)), np.float32([1, 0.5]), np.float32([0, -1])
    value, slope, curvature = mp.diffs(lambda t: (1 + (t / 450) ** 2) ** -1e5, 1, 2)
    assert_allclose(k(x[0], y[0]), float(value), rtol=1e-6)
    assert_allclose(K.Scored(k)(x, y), float(-curvature - 1.5 * slope - 0.5 * value), rtol=2e-6)


def test_imq_has_a_slope_in_beta_of_its_slope_in_the_point():
    def slope(beta):
        return jax.grad(kd.kernel_mean, 2)(K.IMQ(1.0, beta), M.Gaussian(0.0, std=1.0), 0.5)

    def integrand(t):  # the slope in x falls on the density
        return np.log1p(t * t) / (1 + t * t) * (t + 0.5) * np.exp(-((t + 0.5) ** 2) / 2)

    expected = quad(integrand, -12, -0.5, 12) / np.sqrt(2 * np.pi)
    assert_allclose(jax.jit(jax.grad(slope))(1.0), expected, rtol=1e-10)


def test_energy_in_the_plane_matches_the_law_of_the_distance():
    for form in ("normals", "square"):
        P = M.Uniform([0, 0], [1, 1])
        if form == "normals":
            P = M.Gaussian([0, 0], cov=[[1.25, 0.75], [0.75, 1.25]])
        norm = radial_mean("corner", abs) if form == "square" else radial_mean(form, abs) / 2**0.5
        expected = 2 * norm - radial_mean(form, abs)
        assert_allclose(kd.double_mean(K.Energy(), P), expected, rtol=1e-11)


def test_energy_has_two_derivatives_in_a_correlation_at_repeated_eigenvalues():
    x = np.array([1.0, 0.7])

    def embedding(rho):
        P = M.Gaussian(jnp.zeros(2), cov=jnp.eye(2) + rho * (1 - jnp.eye(2)))
        return kd.kernel_mean(K.Energy(), P, x)

    def mean_distance(centre):
        """In polar coordinates about the centre, with the density's derivatives in ρ at 0."""
        r, weights = special.roots_legendre(80)
        r, angle = 7 * (r[:, None] + 1), np.arange(64) * np.pi / 32
        a, b = centre[0] + r * np.cos(angle), centre[1] + r * np.sin(angle)
        terms = 7 / 64 * weights[:, None] * r * r * np.exp(-(a * a + b * b) / 2)
        return np.array([np.sum(terms * f) for f in (1, a * b, (a * a - 1) * (b * b - 1))])

    expected = mean_distance(0 * x) - mean_distance(x) + [np.hypot(*x), 0, 0]
    both = jax.jit(lambda rho: jax.jvp(jax.value_and_grad(embedding), (rho,), (1.0,)))
    (value, slope), (_, curvature) = both(0.0)
    assert_allclose([value, slope, curvature], expected, rtol=1e-10)


def test_tiles_by_matrix_products_keep_the_digits_of_a_sharp_kernel():
    x = np.random.default_rng(0).normal(size=(600, 10)).astype(np.float32)
    r = np.linalg.norm(np.float64(x[:, None] - x[None]), axis=-1) + 1e-300
    imq, rough = K.IMQ(np.float32(450), np.float32(1e6)), K.Matern(jnp.float32(0.125), 2)
    assert_allclose(kd.double_mean(imq, x), np.mean((1 + (r / 450) ** 2) ** -1e6), rtol=1e-6)
    assert_allclose(kd.double_mean(rough, x), np.mean(float_matern(0.125, r / 2)), rtol=1e-5)


def test_a_traced_order_that_is_too_low_for_a_stein_kernel_gives_nan_inside_a_wrapper():
    at = jax.jit(lambda nu: K.Scored(K.Separable(K.Matern(nu)))([0.0, 0.0], [0.0, 0.0]))
    assert_allclose([at(2.0), at(0.75)], [2, np.nan])
