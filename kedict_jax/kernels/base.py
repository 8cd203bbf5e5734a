"""What every kernel provides."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kedict_jax.core.arrays import Shape, as_float, as_point_set, point_size
from kedict_jax.core.compiled import compiled, require
from kedict_jax.core.padding import (
    CUBIC,
    padded,
    unpadded,
)
from kedict_jax.core.pytree import Pytree


class Kernel(Pytree):
    """A symmetric, positive semi-definite function of two points.

    A subclass declares its parameters and overrides `evaluate`. Work that depends on one point
    alone can go in `features`, which runs once for each point and not once for each pair.
    """

    _per_coordinate: ClassVar[tuple[str, ...]] = ("lengthscale",)
    __array_ufunc__ = None  # so that a NumPy number times a kernel comes to __rmul__

    @property
    def output_shape(self) -> Shape:
        """The shape of one value: (), or (T, T) for a matrix-valued kernel."""
        return ()

    @property
    def is_differentiable(self) -> bool:
        """Whether ∇x∇y K exists at x = y, as the base of a Stein kernel needs."""
        return True

    def features(self, x: Array) -> Any:
        """What `evaluate` needs to know of the point x, of shape (d,): by default, x."""
        return x

    def evaluate(self, x: Any, y: Any) -> Array:
        """K at one pair of points, given their features."""
        raise NotImplementedError(f"{type(self).__name__} must override evaluate(x, y)")

    def check_points(self, shape: Shape) -> None:
        """Raise a ValueError unless the kernel accepts points of this shape, which is (d,)."""

    def _block(self, rows: Any, columns: Any) -> Array:
        """K at every pair from two batches of features."""
        return jax.vmap(jax.vmap(self.evaluate, (None, 0)), (0, None))(rows, columns)

    def _stein(self, x: Array, y: Array, score_x: Array, score_y: Array) -> Array:
        """The Langevin Stein kernel on this base."""

        def value(a: Array, b: Array) -> Array:
            return self.evaluate(self.features(a), self.features(b))

        def once(b: Array) -> Array:
            height, slope = jax.value_and_grad(value)(x, b)
            return slope + height * score_x

        return jnp.trace(jax.jacfwd(once)(y)) + jnp.sum(once(y) * score_y)

    def __add__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return _algebra().add(self, other)

    def __radd__(self, other: ArrayLike) -> "Kernel":
        return self if type(other) is int and other == 0 else _algebra().add(other, self)

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return _algebra().multiply(self, other)

    __rmul__ = __mul__

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """K at one pair of points, each a scalar or a vector."""
        return _at_pair(self, as_float(x, "x"), as_float(y, "y"))


def _algebra() -> Any:
    from kedict_jax.kernels import algebra  # its classes derive from Kernel

    return algebra


def check_is_kernel(kernel: Any, scalar_for: str = "") -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"expected a kernel, such as kernels.ExpQuad(1.0), got {kernel!r:.80}")
    if scalar_for and kernel.output_shape:
        raise ValueError(f"{scalar_for} needs a scalar-valued kernel, got {kernel!r:.80}")


def check_kernel(kernel: Any, dim: int) -> None:
    check_is_kernel(kernel)
    kernel.check_points((dim,))


def check_per_coordinate(kernel: Kernel, name: str, shape: Shape) -> None:
    """For a parameter that is a scalar or has one value for each coordinate."""
    found = getattr(kernel, name).shape
    if found not in ((), shape):
        raise ValueError(
            f"{type(kernel).__name__}: {name} has shape {found}, but the points have shape {shape}"
        )


def check_dimension(kernel: Kernel, dim: int, shape: Shape, advice: str = "") -> None:
    if shape != (dim,):
        raise ValueError(
            f"{type(kernel).__name__} takes points of shape {(dim,)}, got shape {shape}{advice}"
        )


def check_scalar(kernel: Kernel, *names: str) -> None:
    for name in names:
        if (shape := getattr(kernel, name).shape) != ():
            raise ValueError(f"{type(kernel).__name__}: {name} must be a scalar, got shape {shape}")


def in_unit_cube(kernel: Kernel, x: Array) -> Array:
    message = f"{type(kernel).__name__}: points and boxes must lie in [0, 1]."
    return require(~jnp.any((x < 0) | (x > 1)), x, ValueError, message)


class Wrapper(Kernel):
    """A kernel that is built on one other, and by default takes the same points."""

    kernel: Kernel

    def validate(self) -> dict[str, Any] | None:
        check_is_kernel(self.kernel)
        return None

    @property
    def output_shape(self) -> Shape:
        return self.kernel.output_shape

    @property
    def is_differentiable(self) -> bool:
        return self.kernel.is_differentiable

    def check_points(self, shape: Shape) -> None:
        self.kernel.check_points(shape)

    def features(self, x: Array) -> Any:
        return self.kernel.features(x)


class OnLine(Kernel):
    """A kernel of scalar points."""

    def check_points(self, shape: Shape) -> None:
        check_dimension(self, 1, shape, f": use Separable({type(self).__name__}(...))")


@compiled
def _at_pair(kernel: Kernel, x: Array, y: Array) -> Array:
    if x.ndim > 1 or y.ndim > 1 or x.size != y.size or x.size == 0:
        raise ValueError(
            f"a kernel takes two points of one shape, () or (d,), got {x.shape} and {y.shape}; "
            "use gram for batches"
        )
    check_kernel(kernel, x.size)
    return kernel.evaluate(kernel.features(jnp.ravel(x)), kernel.features(jnp.ravel(y)))


def gram(k: Kernel, X: ArrayLike, Y: ArrayLike | None = None) -> Array:
    """The matrix K(X_i, Y_j) for point sets of shape (n,) or (n, d); Y defaults to X.

    >>> gram(kernels.ExpQuad(1.0), [0.0, 1.0]).shape
    (2, 2)
    """
    sets = [as_float(X, "X")] + ([] if Y is None else [as_float(Y, "Y")])
    if point_size(sets[0], "X") != point_size(sets[-1], "Y"):
        shapes = [points.shape for points in sets]
        raise ValueError(
            f"X has shape {shapes[0]} and Y has shape {shapes[1]}: the dimensions differ"
        )
    if max(map(len, sets)) > CUBIC:
        return _gram(k, *sets)
    return unpadded(_gram(k, *(padded(s, CUBIC) for s in sets)), len(sets[0]), len(sets[-1]))


@compiled
def _gram(kernel: Kernel, X: Array, Y: Array | None = None) -> Array:
    check_kernel(kernel, point_size(X, "X"))
    rows = jax.vmap(kernel.features)(as_point_set(X, "X"))
    columns = rows if Y is None else jax.vmap(kernel.features)(as_point_set(Y, "Y"))
    return kernel._block(rows, columns)
