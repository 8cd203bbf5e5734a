"""Kernels that are polynomials in both points."""

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_count, to_numpy
from kedict_jax.core.fields import nonnegative, static
from kedict_jax.core.types import ArrayLike, Converted, Count, Parameter
from kedict_jax.integrals.moments import Exponents, pick_products, powers
from kedict_jax.kernels.base import Kernel, check_scalar
from kedict_jax.kernels.checks import check_dimension
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.special.elementary import sum_over_coordinates


class PowerSeries(Kernel):
    """Σ_α c_α x^α y^α, over m multi-indices α.

    Args:
        coefficients: The c_α, of shape (m,) and not negative.
        exponents: The static α: whole numbers of shape (m, d), or (m,) on the line.

    Raises:
        ValueError: If the shapes disagree, an entry is negative, or `exponents` is traced.

    Examples:
        >>> print(f"{PowerSeries([1.0, 0.5], [0, 2])(1.0, 3.0):.4f}")
        5.5000
    """

    coefficients: Parameter = nonnegative()
    exponents: Converted[Exponents, ArrayLike] = static()

    def validate(self) -> dict[str, object]:
        if is_traced(self.exponents):
            raise ValueError("PowerSeries: exponents must be concrete")
        table = to_numpy(self.exponents, "exponents")
        if table.ndim not in (1, 2) or not table.size or self.coefficients.shape != table.shape[:1]:
            raise ValueError(
                f"PowerSeries: coefficients has shape {self.coefficients.shape} and exponents has "
                f"shape {table.shape}: expected (m,), and (m,) or (m, d)"
            )
        rows = table.reshape(len(table), -1).tolist()
        return {"exponents": tuple(tuple(as_count(e, "exponents", 0) for e in r) for r in rows)}

    @property
    def top_degree(self) -> int:
        """The highest power of any one coordinate."""
        return max(map(max, self.exponents))

    def check_points(self, shape: Shape) -> None:
        check_dimension(self, len(self.exponents[0]), shape)

    def features(self, x: Array) -> Array:
        return pick_products(powers(x, self.top_degree), self.exponents)

    def evaluate(self, x: Array, y: Array) -> Array:
        return sum_over_coordinates(lambda c, a, b: c * (a * b), self.coefficients, x, y)


class Polynomial(Kernel):
    """(x·y + offset)^degree.

    Args:
        degree: A static whole number from 0.
        offset: A scalar that is not negative.

    Raises:
        ValueError: If a parameter is out of range.

    Examples:
        >>> print(f"{Polynomial(2)([1, 2], [3, 4]):.4f}")
        144.0000
    """

    degree: Count = static()
    offset: Parameter = nonnegative(default=1.0)

    def validate(self) -> dict[str, object]:
        check_scalar(self, "offset")
        return {"degree": as_count(self.degree, "Polynomial: degree", least=0)}

    def increments(self, centre: Array) -> Kernel:
        if self.degree == 1:
            return Linear()
        return PolynomialIncrements(self.degree, self.offset, centre)

    def evaluate(self, x: Array, y: Array) -> Array:
        return (sum_over_coordinates(jnp.multiply, x, y) + self.offset) ** self.degree


class PolynomialIncrements(Kernel):
    """(A + a + b + e)ⁿ − (A + a)ⁿ − (A + b)ⁿ + Aⁿ, by a recurrence in n that subtracts nothing.

    For the offsets s and t from the centre c, A = c·c + offset, a = c·s, b = c·t and e = s·t.
    """

    degree: int = static()
    offset: Array
    centre: Array

    def features(self, x: Array) -> tuple[Array, Array]:
        return x, sum_over_coordinates(jnp.multiply, x, self.centre)

    def evaluate(self, x: tuple[Array, Array], y: tuple[Array, Array]) -> Array:
        a, b, e = x[1], y[1], sum_over_coordinates(jnp.multiply, x[0], y[0])
        base = jnp.sum(self.centre**2) + self.offset
        rise_x = rise_y = value = 0 * e  # rise_x is (A + a)ⁿ − Aⁿ
        for n in range(self.degree):
            value = value * (base + a + b + e) + base**n * e + rise_x * (b + e) + rise_y * (a + e)
            rise_x, rise_y = rise_x * (base + a) + base**n * a, rise_y * (base + b) + base**n * b
        return value


class Linear(Kernel):
    """The dot product x·y.

    Examples:
        >>> print(f"{Linear()([1, 2], [3, 4]):.4f}")
        11.0000
    """

    def increments(self, centre: Array) -> Kernel:
        return self

    def evaluate(self, x: Array, y: Array) -> Array:
        return sum_over_coordinates(jnp.multiply, x, y)
