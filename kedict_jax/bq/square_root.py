"""Quadrature of an integrand that is not negative, through a prior on its square root (WSABI-L)."""

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.bq.priors.views import measure_spread
from kedict_jax.core.arrays import as_point_set
from kedict_jax.core.compiled import compiled
from kedict_jax.core.constraints import NonNegative
from kedict_jax.core.pytree import brief, rebuilt
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.coordinates import box_ends
from kedict_jax.embeddings.formulas.expquad import axis_lengthscales
from kedict_jax.embeddings.means import kernel_mean
from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.embeddings.weighted import product_mean, split_amplitude
from kedict_jax.gp.conditioning import INTEGRAL_AND_FACTOR, Integral, Process, condition
from kedict_jax.gp.kernel_fit import fit
from kedict_jax.gp.observations import Observations, check_points_of, observe
from kedict_jax.gp.posterior import MeanAndVariance, Posterior, assemble
from kedict_jax.gp.standardising import binary_scale
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.kernels.radial import ExpQuad
from kedict_jax.linalg.cholesky import solve_lower, solve_upper
from kedict_jax.linalg.dense import matmul
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.boxes import Box
from kedict_jax.measures.gaussian import Gaussian
from kedict_jax.measures.numerical import checked_measure
from kedict_jax.runtime.conditions import require
from kedict_jax.runtime.padding import CUBIC, padded
from kedict_jax.runtime.staging import detached, namespace, nans_allowed, to_device, to_host
from kedict_jax.runtime.types import Num
from kedict_jax.special.elementary import safe_sqrt
from kedict_jax.special.gauss_rules import legendre_rule

_NODES, _WIDEST = 512, 150
_FLOOR_SHARE = 0.8  # of the least value


class SquareRootPosterior(MeanAndVariance):
    """What is known of ∫f dP for f = floor + g²/2, where g is a Gaussian process.

    Attributes:
        mean: The estimate of the integral.
        variance: Its variance, with f linearised about the posterior mean of g.
        floor: 0.8 times the least value.
        root: The posterior of g.

    Examples:
        >>> post = bq.wsabi(measures.Gaussian(0, std=1), [0], [1], kernels.ExpQuad(1.0))
        >>> print(f"{post.floor:.1f} {post.mean:.3f}")
        0.8 0.915
    """

    floor: Array
    root: Posterior

    def predict(self, x: ArrayLike) -> Array:
        """The integrand's approximate posterior mean floor + m(x)²/2, for the mean m of g.

        Args:
            x: One point, or a batch of points.

        Returns:
            A value for each point, which is never negative.

        Raises:
            ValueError: If x does not have the dimension of the nodes.

        Examples:
            >>> post = bq.wsabi(measures.Gaussian(0, std=1), [0], [1], kernels.ExpQuad(1.0))
            >>> print(f"{post.predict(1.0):.3f}")
            0.874
        """
        return self.floor + self.root.predict(x) ** 2 / 2

    def __repr__(self) -> str:
        return f"SquareRootPosterior(mean={brief(self.mean)}, std={brief(self.std)})"


def wsabi(
    P: MeasureLike, x: ArrayLike, y: ArrayLike, kernel: Kernel | None = None
) -> SquareRootPosterior:
    """The linearised posterior (WSABI-L) of ∫f dP, for an integrand that is not negative.

    The prior is f = 0.8 min(y) + g²/2, for a zero-mean Gaussian process g.

    Args:
        P: A Gaussian or a box.
        x: The nodes, of shape (n,) or (n, d).
        y: The values, of shape (n,).
        kernel: The covariance of g: an ExpQuad, or a multiple of one. It is used as given, and
            fitted if left out.

    Returns:
        The posterior of the integral, and that of g.

    Raises:
        ValueError: If a value is negative, the shapes do not match, or a box is more than 150
            lengthscales wide.
        NoClosedForm: For any other kernel or measure.

    Examples:
        >>> x = jnp.linspace(-4, 4, 9)
        >>> post = bq.wsabi(measures.Gaussian(0, std=1), x, jnp.exp(-(x**2)), kernels.ExpQuad(1.0))
        >>> print(f"{post.mean:.3f}")  # 1 / √3
        0.577
    """
    P, data = checked_measure(P), observe(kernel, x, y)
    if data.y.ndim != 1:
        raise ValueError(f"y must have shape (n,), got {data.y.shape}")
    NonNegative().check("y", data.y, {})
    check_points_of(P, data.x)
    # The result is linear in y, so it is found for values near 1, whose roots scale exactly.
    root_unit = binary_scale(namespace(values := to_host(data.y)).sqrt(detached(values)))
    values = values / root_unit / root_unit
    floor = _FLOOR_SHARE * values.min()
    roots = rebuilt(data, y=safe_sqrt(2 * (values - floor)))
    if kernel is None:
        start = ExpQuad(measure_spread(P, data.x) / 2)
        # At long lengthscales the jitter acts as noise, and gives the likelihood a second peak.
        kernel = fit(start, *detached((roots.x, roots.y)), restarts=4).model
        kernel_unit = root_unit
    else:
        kernel_unit = root_unit.dtype.type(1)
    mean, variance, integral, factor = to_host(_wsabi(kernel, P, roots, floor))
    with nans_allowed():
        process = Process.given(kernel, rebuilt(roots, y=roots.y * root_unit), factor)
        integral = integral._replace(mean=integral.mean * root_unit, std=integral.std * kernel_unit)
        root = assemble(rebuilt(process, unit=kernel_unit[None]), P, integral, 0 * integral.jitter)
        mean, floor = mean * root_unit * root_unit, floor * root_unit * root_unit
        found = SquareRootPosterior(mean, variance, floor, root)
        return to_device(found.with_std(safe_sqrt(variance) * root_unit * kernel_unit))


def _triple_means(k: ExpQuad, P: Measure, x: Array) -> Array:
    """∫∫K(x_i, s) K(s, t) K(t, x_j) dP(s) dP(t)."""
    if isinstance(P, Gaussian):  # K(x_i, ·) times P is a Gaussian again
        matrix, heights = k.as_matrix(P.event_size), kernel_mean(k, P, x)
        gain = jnp.linalg.solve(matrix + P.covariance, P.covariance)
        tilted = matmul(matrix, gain)
        widened = matrix + tilted + tilted.T
        log_ratio = jnp.linalg.slogdet(matrix)[1] - jnp.linalg.slogdet(widened)[1]
        between = gram(ExpQuad(matrix=(widened + widened.T) / 2), matmul(x, gain))
        return jnp.exp(log_ratio / 2) * jnp.outer(heights, heights) * between
    if not isinstance(P, Box):
        raise no_closed_form(k, P, reason="wsabi takes a Gaussian or a box.")
    nodes, weights = legendre_rule(_NODES, x.dtype)

    def coordinate(column: Array, a: Array, b: Array, lengthscale: Array) -> Array:
        expquad, z = ExpQuad(lengthscale), a + (b - a) * nodes
        reach = gram(expquad, column, z) * weights[None]
        return matmul(reach, matmul(gram(expquad, z), reach.T))

    (a, b), lengthscales = box_ends(P), axis_lengthscales(k, P)
    value = P.mass**2 * jnp.prod(jax.vmap(coordinate)(x.T, a, b, lengthscales), axis=0)
    message = f"wsabi needs a box at most {_WIDEST} lengthscales wide."
    return require(jnp.all(b - a <= _WIDEST * lengthscales), value, ValueError, message)


@padded(CUBIC, "data", result=("", "", *INTEGRAL_AND_FACTOR))
@compiled
def _wsabi(
    k: Kernel, P: Measure, data: Observations, floor: Num
) -> tuple[Array, Array, Integral, Num]:
    """The mean and the variance for f, then what `condition` gives for g. `data` are of g."""
    (expquad, amplitude), x = split_amplitude(k, P), as_point_set(data.x, "x")
    eps = float(jnp.finfo(x.dtype).eps)
    # Rounding enters through the square of the coefficients, so they need a larger jitter.
    root, factor = condition(k, P, data, 0.0, least_jitter=eps**0.5 / 10)
    alpha = solve_upper(factor, solve_lower(factor, data.values[:, 0]))
    pairs, triples = product_mean(k, P, x), amplitude**3 * _triple_means(expquad, P, x)

    def form(matrix: Array, vector: Num) -> Array:
        return matmul(vector, matmul(matrix, vector))

    variance = form(triples, alpha) - jnp.sum(
        solve_lower(factor, data.masked(matmul(pairs, alpha))) ** 2
    )
    rounding = eps * form(triples, jnp.abs(alpha)) + (eps * form(pairs, jnp.abs(alpha))) ** 2
    mean = form(pairs, alpha) / 2 + floor * P.mass
    failed = 0 * variance  # so that a refusal is seen in the mean
    return mean + failed, jnp.maximum(variance, rounding), root, factor
