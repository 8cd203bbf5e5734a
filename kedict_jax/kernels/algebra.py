"""Sums and products of kernels on the same points."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape
from kedict_jax.core.fields import nonnegative, positive_semi_definite
from kedict_jax.kernels.base import Kernel, Wrapper, check_is_kernel, check_scalar


class Constant(Kernel):
    """The same value at every pair; `k + c` makes one."""

    value: Array = nonnegative()

    def validate(self) -> None:
        check_scalar(self, "value")

    def evaluate(self, x: Array, y: Array) -> Array:
        return self.value


class Scaled(Wrapper):
    """amplitude K(x, y); `c * k` makes one. The amplitude is a variance, and is not squared."""

    amplitude: Array = nonnegative()

    def validate(self) -> None:
        super().validate()
        check_scalar(self, "amplitude")

    def evaluate(self, x: Any, y: Any) -> Array:
        return self.amplitude * self.kernel.evaluate(x, y)

    def _block(self, rows: Any, columns: Any) -> Array:
        return self.amplitude * self.kernel._block(rows, columns)

    def _stein(self, x: Array, y: Array, score_x: Array, score_y: Array) -> Array:
        return self.amplitude * self.kernel._stein(x, y, score_x, score_y)


class Coregional(Wrapper):
    """The matrix-valued kernel K(x, y) B, for T outputs with a (T, T) covariance B.

    Every result gains two last axes of length T.
    """

    B: Array = positive_semi_definite()

    def validate(self) -> None:
        check_is_kernel(self.kernel, scalar_for="Coregional")

    @property
    def output_shape(self) -> Shape:
        return self.B.shape

    def evaluate(self, x: Any, y: Any) -> Array:
        return self.kernel.evaluate(x, y) * self.B


class Combination(Kernel):
    @property
    def _parts(self) -> tuple[Kernel, ...]:
        raise NotImplementedError

    @property
    def output_shape(self) -> Shape:
        return max(part.output_shape for part in self._parts)

    @property
    def is_differentiable(self) -> bool:
        return all(part.is_differentiable for part in self._parts)

    def check_points(self, shape: Shape) -> None:
        for part in self._parts:
            part.check_points(shape)

    def features(self, x: Array) -> list[Any]:
        return [part.features(x) for part in self._parts]

    def _values(self, x: list[Any], y: list[Any]) -> list[Array]:
        return [part.evaluate(a, b) for part, a, b in zip(self._parts, x, y, strict=True)]


class Sum(Combination):
    """The sum of its `terms`; `k1 + k2` makes one."""

    terms: tuple[Kernel, ...]

    @property
    def _parts(self) -> tuple[Kernel, ...]:
        return self.terms

    def validate(self) -> dict[str, Any]:
        terms = tuple(self.terms)
        for term in terms:
            check_is_kernel(term)
        if len(shapes := {term.output_shape for term in terms}) != 1:
            raise ValueError(f"Sum needs terms whose values have one shape, got {sorted(shapes)}")
        return {"terms": terms}

    def evaluate(self, x: list[Any], y: list[Any]) -> Array:
        first, *rest = self._values(x, y)
        return sum(rest, first)

    def _stein(self, x: Array, y: Array, score_x: Array, score_y: Array) -> Array:
        first, *rest = (term._stein(x, y, score_x, score_y) for term in self.terms)
        return sum(rest, first)


class Times(Combination):
    """The product of two kernels at the same pair of points; `k1 * k2` makes one."""

    first: Kernel
    second: Kernel

    @property
    def _parts(self) -> tuple[Kernel, ...]:
        return self.first, self.second

    def validate(self) -> None:
        check_is_kernel(self.first)
        check_is_kernel(self.second, "a matrix-valued factor" if self.first.output_shape else "")

    def evaluate(self, x: list[Any], y: list[Any]) -> Array:
        return jnp.multiply(*self._values(x, y))


def add(first: Any, second: Any) -> Kernel:
    kernels = (k if isinstance(k, Kernel) else Constant(k) for k in (first, second))
    return Sum(tuple(term for k in kernels for term in (k.terms if isinstance(k, Sum) else [k])))


def multiply(kernel: Kernel, other: Any) -> Kernel:
    return Times(kernel, other) if isinstance(other, Kernel) else Scaled(kernel, other)
