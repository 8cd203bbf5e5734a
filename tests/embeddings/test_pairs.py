"""One list of properties, checked for every pair.

The checks of a pair run together, so that they share what is traced and compiled.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import symmetries
from definitions import corners, definition
from jax.extend.core import jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from lowering import assert_lowers
from numpy.testing import assert_allclose
from pairs import PAIRS, TRACED_PAIRS, Pair
from scipy import stats

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax.core.pytree import nodes
from kedict_jax.embeddings import registry
from kedict_jax.optimize.parameters import Parameters

POINTS = 5
BATCH = 128
STACK = 3


def embeddings(pair, model):
    k, P, others, x = model
    partners, doubles = (None,) * pair.has_double + others, []
    if pair.one_formula:
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves), P, others[0])
        partners, doubles = others[1:], list(jax.vmap(kd.double_mean, (None, None, 0))(k, P, both))
    return kd.kernel_mean(k, P, x), doubles + [kd.double_mean(k, P, Q) for Q in partners]


@contextlib.contextmanager
def strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def twisted(model, twist):
    """The model with an antisymmetric term in each symmetric matrix."""

    def visit(path, leaf):
        if getattr(path[-1], "name", None) not in ("cov", "matrix", "B"):
            return leaf
        return leaf + twist * (np.tri(len(leaf)) - np.tri(len(leaf)).T)

    return jax.tree.map_with_path(visit, model)


def loosened(k, P):
    """The pair with full matrices for its diagonal ones; None unless it has those or two laws."""
    if P.event_size > 1 and type(P) is kd.measures.Gaussian and P.cov is None:
        return k, kd.measures.Gaussian(P.mean, cov=P.covariance)
    if P.event_size > 1 and type(P) is kd.measures.Uniform and type(k) is K.ExpQuad:
        return K.ExpQuad(matrix=k.as_matrix(P.event_size)), P
    return (k, P) if any(type(node) is type(P) for node in nodes(k)) else None


def check_one_argument_at_a_time(k, P, x, rule, h=1e-5):
    """Against differences of a quadrature, also in directions in which the formula fails."""
    gradients = jax.jit(jax.grad(lambda *model: kd.kernel_mean(*model).sum(), (0, 1, 2)))(k, P, x)
    k, P, gradients = jax.device_get((k, P, gradients))

    def density(Q):
        return stats.multivariate_normal(np.ravel(Q.mean), Q.covariance).pdf(rule[0])

    def quadrature(k, Q, x):
        ratio = 1 if Q is P else density(Q) / density(P)
        return (rule[1] * ratio) @ definition(k, x, rule[0])

    rng = np.random.default_rng(3)

    def random_like(leaf):
        step = rng.uniform(-1, 1, np.shape(leaf))
        return step + step.T if step.ndim == 2 and len(step) == len(step.T) else step

    for place, gradient in enumerate(gradients):
        if place == 1 and type(P) is not kd.measures.Gaussian:
            continue  # its support would move
        step = jax.tree.map(random_like, gradient)
        ahead, behind = [k, P, x], [k, P, x]
        ahead[place] = jax.tree.map(lambda a, b: a + h * b, ahead[place], step)
        behind[place] = jax.tree.map(lambda a, b: a - h * b, behind[place], step)
        expected = (quadrature(*ahead) - quadrature(*behind)) / (2 * h)
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, step)))
        assert_allclose(slope, expected, rtol=1e-6, atol=1e-8)


class Case:
    """A pair as a function of one vector `u` of free coordinates, compiled once for all tests."""

    def __init__(self, pair):
        # Typed like the models that `build` makes, so that they share their programs.
        given = jax.tree.map(np.float64, (pair.kernel, pair.measure, pair.others))
        self.pair, (self.k, self.P, self.others) = pair, given
        self.rule = oracle.rule(self.P, np.zeros((0, self.P.event_size)))
        self.x = self.points(np.random.default_rng(0))
        self.given = (self.k, self.P, self.others, self.x)
        self.parameters = Parameters.of(self.given)
        self.origin = np.asarray(self.parameters.origin)
        self.stacked = jax.jit(jax.vmap(functools.partial(embeddings, pair)))

    def points(self, rng):
        nodes, weights = self.rule
        x = nodes[rng.choice(len(nodes), POINTS, p=abs(weights) / abs(weights).sum())]
        return x if self.pair.on_support else x + rng.normal(0, 0.6, x.shape)

    def build(self, u):
        k, P, others, x = self.parameters.constrain(u).model
        return self.pair.tie(k, P) if self.pair.tie else k, P, others, x

    def total(self, u, twist):
        values = ravel_pytree(embeddings(self.pair, twisted(self.build(u), twist)))[0]
        return jnp.sum(values * jnp.cos(jnp.arange(len(values), dtype=values.dtype)))

    def mean(self, k, P, points):
        """K_P in batches of one shape, which compile once."""
        padded = np.resize(points, (-(-len(points) // BATCH), BATCH, P.event_size))
        return np.concatenate([kd.kernel_mean(k, P, batch) for batch in padded])[: len(points)]

    def double_mean(self, k, P, Q=None):
        return kd.double_mean(k, P, Q or (P if self.pair.one_formula else None))

    def in_float32(self, models):
        """The `embeddings` of `STACK` models at once."""
        with strict_promotion():
            return self.stacked(jax.tree.map(lambda *leaves: np.float32(leaves), *models))

    def integral_of_mean(self, k, P, Q):
        nodes, weights = oracle.rule(Q, np.vstack([corners(k, x) for x in oracle.landmarks(P)]))
        return np.tensordot(weights, self.mean(k, P, nodes), 1)


@functools.lru_cache(maxsize=1)
def case_of(pair):
    if PAIRS.index(pair) % 12 == 11:  # a process can hold only so many programs
        jax.clear_caches()
    return Case(pair)


def test_every_registered_formula_is_in_the_list(monkeypatch):
    unused = set()

    def watched(key, rule):
        unused.add(key)

        def call(*args):
            value = rule(*args)
            if value is not NotImplemented:
                unused.discard(key)
            return value

        return call

    for table in (registry.MEANS, registry.DOUBLE_MEANS):
        for key, rule in list(table.items()):
            if all(cls.__module__.startswith("kedict_jax") for cls in key):
                monkeypatch.setitem(table, key, watched(key, rule))
    jax.clear_caches()
    for pair in PAIRS + TRACED_PAIRS:
        model = (pair.kernel, pair.measure, pair.others, np.ones((2, pair.measure.event_size)))
        jax.eval_shape(lambda model, pair=pair: embeddings(pair, model), model)
    assert not unused


def test_an_entry_can_define_a_new_kernel_and_law():
    class Cosine(K.Kernel):
        frequency: kd.core.Parameter = kd.core.positive()

    class Logistic(kd.measures.Measure):
        scale: kd.core.Parameter = kd.core.positive()

    pair = Pair(
        "cosine-logistic",
        Cosine(1.5),
        Logistic(0.3),
        definition=lambda k, x, y: np.cos(float(k.frequency) * (x - y)[..., 0]),
        law=lambda P: (stats.logistic, 0, P.scale),
    )
    t = np.pi * 1.5 * 0.3
    expected = t / np.sinh(t) * np.cos(1.5 * 0.4)
    assert_allclose(oracle.kernel_mean(pair.kernel, pair.measure, 0.4), expected, rtol=1e-10)


def kernel_matches_its_definition(case):
    expected = definition(case.k, case.x[:, None], case.x[None])
    assert_allclose(kd.gram(case.k, case.x), expected, rtol=1e-11, atol=1e-13)


def kernel_mean_matches_quadrature(case):
    expected = [oracle.kernel_mean(case.k, case.P, x) for x in case.x]
    assert_allclose(case.mean(case.k, case.P, case.x), expected, rtol=1e-9, atol=1e-11)


def double_means_integrate_the_kernel_mean(case):
    for Q in (None,) * case.pair.has_double + case.others:
        expected = case.integral_of_mean(case.k, case.P, Q or case.P)
        assert_allclose(case.double_mean(case.k, case.P, Q), expected, rtol=1e-9, atol=1e-11)


def first_and_second_derivatives_match_differences(case):
    """Reverse mode in every parameter, forward mode over it, and each argument alone."""
    direction, other = np.random.default_rng(1).uniform(-1, 1, (2, len(case.origin)))
    both = jax.value_and_grad(case.total, (0, 1))

    def flat(u):
        value, gradients = both(u, 0.0)
        return value, *gradients

    program = jax.jit(lambda u, v: jax.jvp(flat, (u,), (v,)))

    def curve(u, v):
        return jax.device_get(program(u, v))

    (_, gradient, asymmetry), (slope, curvature, _) = curve(case.origin, direction)
    assert abs(asymmetry) < 1e-14
    assert np.isfinite(gradient).all()
    assert_allclose(slope, gradient @ direction, rtol=1e-9, atol=1e-12)

    def difference(v, output, h=1e-5):
        ahead, behind = (curve(case.origin + s * h * v, v)[0][output] for s in (1, -1))
        return (ahead - behind) / (2 * h)

    size = np.abs(gradient).max()
    differences = [difference(v, 0) for v in np.eye(len(case.origin))]
    assert_allclose(gradient, differences, rtol=1e-6, atol=1e-7 * size + 1e-9)
    assert_allclose(curvature @ other, difference(direction, 1) @ other, 1e-5, 1e-6 * size + 1e-9)
    if loose := loosened(case.k, case.P):
        rule = oracle.rule(case.P, corners(case.k, case.x[0]))
        check_one_argument_at_a_time(*loose, case.x[0], rule)


def float32_with_stacked_parameters_and_strict_promotion(case):
    steps = np.random.default_rng(2).uniform(-0.05, 0.05, (STACK, len(case.origin)))
    models = [case.build(case.origin + step * np.isclose(case.origin, 0)) for step in steps]
    means, doubles = jax.device_get(case.in_float32(models))
    typed = (means, *doubles) if jax.tree.leaves((case.k, case.P)) else (means,)
    assert {value.dtype for value in typed} == {np.dtype("float32")}
    for i, (k, P, others, x) in enumerate(models):
        assert_allclose(means[i], case.mean(k, P, np.asarray(x)), rtol=1e-4, atol=2e-6)
        for value, Q in zip(doubles, (None,) * case.pair.has_double + others, strict=True):
            assert_allclose(value[i], case.double_mean(k, P, Q), rtol=1e-4, atol=2e-6)


def embeddings_form_a_positive_semi_definite_matrix(case):
    rng = np.random.default_rng(0)
    for spread in np.linspace(0, 3, 15):
        check_definiteness(case, rng, spread)


def check_definiteness(case, rng, spread):
    """The Gram matrix of the points and P together, which makes every MMD² non-negative."""
    k, P, _, _ = case.build(case.origin + spread * rng.uniform(-1, 1, len(case.origin)))
    if isinstance(k, K.Walsh | K.Discrepancy):  # its intervals must stay inside [0, 1]
        P = case.P
    x = case.points(rng)
    matrix = np.asarray(kd.gram(k, x))
    if case.pair.has_double:
        column = case.mean(k, P, x)
        top = np.concatenate([matrix, column[:, None]], axis=1)
        matrix = np.concatenate([top, np.concatenate([column, [case.double_mean(k, P)]])[None]])
    if matrix.ndim == 4:
        matrix = np.block([list(row) for row in matrix])
    size = np.abs(matrix).max()
    assert_allclose(matrix, matrix.T, atol=1e-13 * size)
    assert np.linalg.eigvalsh(matrix).min() >= -1e-11 * size


def lowers_for_accelerators(case):
    pair, model = case.pair, jax.tree.map(np.float32, case.given)

    def total(model):
        if not jax.tree.leaves(model[:2]):  # a double mean would take the default dtype
            return kd.kernel_mean(*model[:2], model[3]).sum()
        k = pair.tie(*model[:2]) if pair.tie else model[0]
        return sum(map(jnp.sum, jax.tree.leaves(embeddings(pair, (k, *model[1:])))))

    with strict_promotion():  # as `in_float32` traced it
        program = jaxpr_as_fun(jax.make_jaxpr(total)(model))

    def traced(leaves):
        return program(*leaves)[0]

    assert_lowers(traced if pair.values_only else jax.grad(traced), jax.tree.leaves(model))


def shift_scale_and_mass(case):
    """In float32."""
    k, P, x, shift, unit = symmetries.on_grid(case.pair)

    def means(k, P, x):
        model = k, P, case.others, np.resize(x, case.x.shape)
        single, doubles = jax.device_get(case.in_float32([model] * STACK))
        mass = float(P.mass)
        return np.append(single[0] / mass, doubles[0][0] / mass**2 if case.pair.has_double else 1)

    expected, holds = means(k, P, x), symmetries.properties(case.pair)
    if "shift" in holds:
        moved = symmetries.shifted(P, shift)
        assert_allclose(means(k, moved, x + shift), expected, rtol=1e-4, atol=2e-6)
    if "scale" in holds:
        for factor in (unit, 1 / unit):
            scaled = symmetries.scaled((k, P), factor)
            assert_allclose(means(*scaled, x * factor), expected, rtol=1e-4, atol=2e-6)
    if "mass" in holds:  # a kernel far wider than the measure is 1 on all of it
        assert_allclose(means(symmetries.widened(k, 1e7), P, x), 1, rtol=1e-5)


def mmd_does_not_notice_a_shift(case):
    """In float32, though the kernel grows."""
    k, P, x, shift, _ = symmetries.on_grid(case.pair)
    found = kd.mmd2(k, symmetries.shifted(P, shift), x + shift)
    k, P, x = jax.tree.map(np.float64, (k, P, x))
    own = definition(k, x[:, None], x[None]).mean()
    expected = case.double_mean(k, P) - 2 * case.mean(k, P, x).mean() + own
    assert_allclose(found, expected, rtol=1e-4, atol=2e-6)


CHECKS = {
    kernel_matches_its_definition: PAIRS,
    kernel_mean_matches_quadrature: PAIRS,
    double_means_integrate_the_kernel_mean: PAIRS,
    embeddings_form_a_positive_semi_definite_matrix: PAIRS,
    first_and_second_derivatives_match_differences: [p for p in PAIRS if not p.values_only],
    float32_with_stacked_parameters_and_strict_promotion: PAIRS,
    lowers_for_accelerators: PAIRS,
    shift_scale_and_mass: symmetries.INVARIANT,
    mmd_does_not_notice_a_shift: symmetries.GROWING,
}


@pytest.mark.parametrize(
    ("pair", "check"),
    [
        pytest.param(
            pair,
            check,
            id=f"{pair.name}-{check.__name__}",
            marks=pytest.mark.xdist_group(pair.name),
        )
        for pair in PAIRS
        for check, pairs in CHECKS.items()
        if pair in pairs
    ],
)
def test_pair(pair, check):
    check(case_of(pair))
