"""What every kernel provides, and the kernels that its operators + and * make."""

from collections.abc import Iterable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_float
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import nonnegative
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.types import ArrayLike, Converted, Parameter
from kedict_jax.runtime.per_device import varied_like
from kedict_jax.runtime.types import Tree

Features: TypeAlias = Tree
"""What a kernel keeps of one point: a pytree of arrays, whose structure is that kernel's own."""


class Kernel(Pytree):
    """A symmetric, positive semi-definite function of two points.

    A subclass declares its parameters as fields and overrides `evaluate`. Where the defaults do not
    hold, it overrides `check_points`, `output_shape`, `is_differentiable`, `is_stationary`,
    `corners` and `per_coordinate`. For speed alone it may override `features`, which runs once for
    each point and not once for each pair, `gram_block` and `stein_value`. All of these see a point
    as a vector of shape (d,), also on the line.

    Kernels add and multiply, with one another and with numbers that are not negative.

    Examples:
        >>> class Cosine(kernels.Kernel):
        ...     frequency: core.Parameter = core.positive()
        ...     def evaluate(self, x, y):
        ...         return jnp.cos(self.frequency * (x[0] - y[0]))
        >>> print(f"{Cosine(2.0)(0.0, 0.5):.4f}")
        0.5403
    """

    per_coordinate: ClassVar[tuple[str, ...]] = ("lengthscale",)
    __array_ufunc__ = None  # so that a NumPy number times a kernel comes to __rmul__

    @property
    def output_shape(self) -> Shape:
        """The shape of one value: (), or (T, T) for a matrix-valued kernel."""
        return ()

    @property
    def is_differentiable(self) -> bool:
        """Whether ∇x∇y K exists at x = y, as the base of a Stein kernel needs."""
        return True

    @property
    def is_stationary(self) -> bool:
        """Whether K is known to depend on x − y alone, so that both may be shifted."""
        return False

    def corners(self, x: Array) -> Array:
        """On the line, a vector of every y at which K(x, y) may not be smooth: by default, x."""
        return x

    def increments(self, centre: Array) -> "Kernel":
        """K(x, y) − K(x, c) − K(c, y) + K(c, c), as a kernel of x − c and y − c.

        A kernel that grows away from the origin overrides this with a form that does not cancel.
        Its MMD then keeps its digits on distant data.
        """
        raise NotImplementedError

    def features(self, x: Array) -> Features:
        """What `evaluate` needs to know of the point x, of shape (d,): by default, x."""
        return x

    def evaluate(self, x: Features, y: Features) -> Array:
        """K at one pair of points, given their features."""
        raise NotImplementedError(f"{type(self).__name__} must override evaluate(x, y)")

    def check_points(self, shape: Shape) -> None:
        """Raise a ValueError unless the kernel accepts points of this shape, which is (d,)."""

    def gram_block(self, rows: Features, columns: Features) -> Array:
        """The (n, m) matrix of K between n and m points, given their stacked features."""
        return jax.vmap(jax.vmap(self.evaluate, (None, 0)), (0, None))(rows, columns)

    def stein_value(self, x: Array, y: Array, score_x: Array, score_y: Array) -> Array:
        """∇x·∇y K + s(x)·∇y K + s(y)·∇x K + s(x)·s(y) K, by automatic differentiation.

        x and y are points, not features, and the scores s have their shape (d,).
        """

        def value(a: Array, b: Array) -> Array:
            return self.evaluate(self.features(a), self.features(b))

        x = varied_like(lambda a: value(a, y), x)

        def stein_in_x(b: Array) -> Array:
            kernel_value, gradient = jax.value_and_grad(value)(x, b)
            return gradient + kernel_value * score_x

        return jnp.trace(jax.jacfwd(stein_in_x)(y)) + jnp.sum(stein_in_x(y) * score_y)

    def __add__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return _sum(self, other)

    def __radd__(self, other: ArrayLike) -> "Kernel":
        return self if type(other) is int and other == 0 else _sum(other, self)

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        return Times(self, other) if isinstance(other, Kernel) else Scaled(self, other)

    __rmul__ = __mul__

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Array:
        """K(x, y) at one pair of points; `gram` takes batches.

        Args:
            x: A scalar, or a vector of shape (d,).
            y: A point with as many coordinates.

        Returns:
            An array of shape `output_shape`: a scalar, unless the kernel is matrix-valued.

        Raises:
            ValueError: If the points differ in size, or do not suit the kernel.

        Examples:
            >>> print(f"{kernels.Linear()([1, 2], [3, 4]):.4f}")
            11.0000
        """
        return _at_pair(self, as_float(x, "x"), as_float(y, "y"))


def check_is_kernel(kernel: object, scalar_for: str = "") -> None:
    """Raise unless this is a kernel, and a scalar-valued one if `scalar_for` names a use."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"expected a kernel, such as kernels.ExpQuad(1.0), got {kernel!r:.80}")
    if scalar_for and kernel.output_shape:
        raise ValueError(f"{scalar_for} needs a scalar-valued kernel, got {kernel!r:.80}")


def check_kernel(kernel: Kernel, dim: int) -> None:
    """Raise unless this is a kernel that accepts points with `dim` coordinates."""
    check_is_kernel(kernel)
    kernel.check_points((dim,))


def check_scalar(kernel: Kernel, *names: str) -> None:
    """Raise a ValueError unless each named parameter has shape ()."""
    for name in names:
        if (shape := getattr(kernel, name).shape) != ():
            raise ValueError(f"{type(kernel).__name__}: {name} must be a scalar, got shape {shape}")


class Wrapper(Kernel):
    """A kernel that is built on one other, and by default takes the same points and features.

    A subclass overrides `evaluate`.
    """

    kernel: Kernel

    def validate(self) -> dict[str, object] | None:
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

    def corners(self, x: Array) -> Array:
        return self.kernel.corners(x)

    def features(self, x: Array) -> Features:
        return self.kernel.features(x)


@compiled
def _at_pair(kernel: Kernel, x: Array, y: Array) -> Array:
    if x.ndim > 1 or y.ndim > 1 or x.size != y.size or x.size == 0:
        raise ValueError(
            f"a kernel takes two points of one shape, () or (d,), got {x.shape} and {y.shape}; "
            "use gram for batches"
        )
    check_kernel(kernel, x.size)
    return kernel.evaluate(kernel.features(jnp.ravel(x)), kernel.features(jnp.ravel(y)))


class Constant(Kernel):
    """K(x, y) = value; `k + c` makes one.

    Args:
        value: A scalar that is not negative.

    Raises:
        ValueError: If `value` is negative or not a scalar.

    Examples:
        >>> print(f"{Constant(2.0)(0.0, 1.0):.4f}")
        2.0000
    """

    value: Parameter = nonnegative()

    is_stationary = True

    def validate(self) -> None:
        check_scalar(self, "value")

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.value


class Scaled(Wrapper):
    """amplitude K(x, y); `c * k` makes one.

    Args:
        kernel: The kernel K.
        amplitude: A scalar that is not negative. It is a variance, and is not squared.

    Raises:
        TypeError: If `kernel` is not a kernel.
        ValueError: If `amplitude` is negative or not a scalar.

    Examples:
        >>> print(f"{Scaled(kernels.Linear(), 2.0)(1.0, 3.0):.4f}")
        6.0000
    """

    amplitude: Parameter = nonnegative()

    def validate(self) -> None:
        super().validate()
        check_scalar(self, "amplitude")

    @property
    def is_stationary(self) -> bool:
        return self.kernel.is_stationary

    def evaluate(self, x: Features, y: Features) -> Array:
        return self.amplitude * self.kernel.evaluate(x, y)

    def gram_block(self, rows: Features, columns: Features) -> Array:
        return self.amplitude * self.kernel.gram_block(rows, columns)

    def stein_value(self, x: Array, y: Array, score_x: Array, score_y: Array) -> Array:
        return self.amplitude * self.kernel.stein_value(x, y, score_x, score_y)


class Combination(Kernel):
    """Kernels at the same pair of points. A subclass overrides `_operands` and `evaluate`."""

    @property
    def _operands(self) -> tuple[Kernel, ...]:
        raise NotImplementedError

    @property
    def output_shape(self) -> Shape:
        return max(k.output_shape for k in self._operands)

    @property
    def is_differentiable(self) -> bool:
        return all(k.is_differentiable for k in self._operands)

    @property
    def is_stationary(self) -> bool:
        return all(k.is_stationary for k in self._operands)

    def corners(self, x: Array) -> Array:
        return jnp.concatenate([k.corners(x) for k in self._operands])

    def check_points(self, shape: Shape) -> None:
        for k in self._operands:
            k.check_points(shape)

    def features(self, x: Array) -> list[Features]:
        return [k.features(x) for k in self._operands]

    def _values(self, x: list[Features], y: list[Features]) -> list[Array]:
        return [k.evaluate(a, b) for k, a, b in zip(self._operands, x, y, strict=True)]


class Sum(Combination):
    """Σ_j K_j(x, y); `k1 + k2` makes one.

    Args:
        terms: One or more kernels.

    Raises:
        TypeError: If a term is not a kernel.
        ValueError: If there are no terms, or their values differ in shape.

    Examples:
        >>> print(f"{Sum([kernels.Linear(), Constant(1.0)])(2.0, 3.0):.4f}")
        7.0000
    """

    terms: Converted[tuple[Kernel, ...], Iterable[Kernel]]

    @property
    def _operands(self) -> tuple[Kernel, ...]:
        return self.terms

    def validate(self) -> dict[str, object]:
        terms = tuple(self.terms)
        for term in terms:
            check_is_kernel(term)
        if len(shapes := {term.output_shape for term in terms}) != 1:
            raise ValueError(f"Sum needs terms whose values have one shape, got {sorted(shapes)}")
        return {"terms": terms}

    def evaluate(self, x: list[Features], y: list[Features]) -> Array:
        first, *rest = self._values(x, y)
        return sum(rest, first)

    def stein_value(self, x: Array, y: Array, score_x: Array, score_y: Array) -> Array:
        first, *rest = (term.stein_value(x, y, score_x, score_y) for term in self.terms)
        return sum(rest, first)


class Times(Combination):
    """K₁(x, y) K₂(x, y), both at the same pair of points; `k1 * k2` makes one.

    Args:
        first: The kernel K₁.
        second: The kernel K₂.

    Raises:
        TypeError: If a factor is not a kernel.
        ValueError: If both factors are matrix-valued.

    Examples:
        >>> print(f"{Times(kernels.Linear(), kernels.Linear())(2.0, 3.0):.4f}")
        36.0000
    """

    first: Kernel
    second: Kernel

    @property
    def _operands(self) -> tuple[Kernel, ...]:
        return self.first, self.second

    def validate(self) -> None:
        check_is_kernel(self.first)
        check_is_kernel(self.second, "a matrix-valued factor" if self.first.output_shape else "")

    def evaluate(self, x: list[Features], y: list[Features]) -> Array:
        return jnp.multiply(*self._values(x, y))


def _sum(first: Kernel | ArrayLike, second: Kernel | ArrayLike) -> Kernel:
    kernels = (k if isinstance(k, Kernel) else Constant(k) for k in (first, second))
    return Sum(tuple(term for k in kernels for term in (k.terms if isinstance(k, Sum) else [k])))
