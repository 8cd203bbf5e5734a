"""Products of kernels over blocks of coordinates."""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.arrays import Shape, as_count
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import map_per_coordinate
from kedict_jax.core.stacks import Group, Members, as_members, block_indices, examples, grouped
from kedict_jax.core.types import ArrayLike, Converted
from kedict_jax.kernels.base import Features, Kernel, Wrapper, check_is_kernel
from kedict_jax.kernels.checks import check_dimension

# Up to this many factors, a product written out term by term beats a reduction on the CPU.
_UNROLL_LIMIT = 8


class Separable(Wrapper):
    """Π_i K(x_i, y_i), over all the coordinates.

    Args:
        kernel: A scalar-valued kernel K on the line. Its lengthscale may have a value for each i.

    Raises:
        ValueError: If `kernel` is matrix-valued.

    Examples:
        >>> print(f"{Separable(kernels.Brownian())([0.2, 0.9], [0.6, 0.5]):.4f}")
        0.1000
    """

    def validate(self) -> None:
        check_is_kernel(self.kernel, scalar_for="Separable")

    @property
    def is_stationary(self) -> bool:
        return self.kernel.is_stationary

    def corners(self, x: Array) -> Array:
        return self.factor_at(0).corners(x)

    def factor_at(self, i: Array | int) -> Kernel:
        """The kernel of coordinate i, with scalar parameters."""
        return map_per_coordinate(lambda leaf: leaf[i], self.kernel)

    def check_points(self, shape: Shape) -> None:
        def check(leaf: Array) -> Array:
            if leaf.shape != shape:
                raise ValueError(
                    f"Separable: a parameter such as the lengthscale has shape {leaf.shape}, but "
                    f"the points have shape {shape}"
                )
            return leaf[0]

        map_per_coordinate(check, self.kernel).check_points((1,))

    def features(self, x: Array) -> Features:
        if len(x) <= _UNROLL_LIMIT:
            return tuple(self.factor_at(i).features(x[i : i + 1]) for i in range(len(x)))
        return [
            jax.vmap(lambda i, v: self.factor_at(i).features(v))(jnp.arange(len(x)), x[:, None])
        ]

    def evaluate(self, x: Features, y: Features) -> Array:
        def factor(i: Array | int, a: Features, b: Features) -> Array:
            return self.factor_at(i).evaluate(a, b)

        if isinstance(x, tuple):
            return functools.reduce(jnp.multiply, map(factor, range(len(x)), x, y))
        dim = len(jax.tree.leaves(x)[0])
        return jnp.prod(jax.vmap(factor)(jnp.arange(dim), x[0], y[0]))


class TensorProduct(Kernel):
    """Π_j K_j(x_j, y_j), where the x_j are consecutive blocks of coordinates.

    Args:
        kernels: A sequence of scalar-valued kernels, or one kernel stacked by `jax.vmap`.
        dims: The static size of each block; by default all 1.

    Raises:
        TypeError: If a factor is not a kernel.
        ValueError: If there are no kernels, one is matrix-valued, or `dims` has another length.

    Examples:
        >>> k = TensorProduct([kernels.Linear(), kernels.Brownian()], dims=[2, 1])
        >>> print(f"{k([1, 2, 0.5], [3, 4, 0.9]):.4f}")
        5.5000
    """

    kernels: Converted[Members, Iterable[Kernel] | Kernel]
    dims: Converted[tuple[int, ...], ArrayLike | None] = static(default=None)

    def validate(self) -> dict[str, object]:
        kernels = as_members(self.kernels, Kernel, "TensorProduct: kernels")
        for kernel in examples(kernels):
            check_is_kernel(kernel, scalar_for="TensorProduct")
        dims = (1,) * len(kernels) if self.dims is None else self.dims
        if not hasattr(dims, "__len__") or len(dims) != len(kernels):
            raise ValueError(
                f"TensorProduct: dims must give a block size for each of the {len(kernels)} "
                f"kernels, got {dims!r:.80}"
            )
        return {"kernels": kernels, "dims": tuple(as_count(d, "each of dims") for d in dims)}

    @property
    def is_differentiable(self) -> bool:
        return all(kernel.is_differentiable for kernel in examples(self.kernels))

    @property
    def is_stationary(self) -> bool:
        return all(kernel.is_stationary for kernel in examples(self.kernels))

    def corners(self, x: Array) -> Array:
        return self.kernels[0].corners(x)

    def block_groups(self) -> list[Group]:
        """The factors, in groups of like kernels on blocks of one size."""
        return [part for g in grouped(self.kernels) for part in g.split(lambda j: self.dims[j])]

    def check_points(self, shape: Shape) -> None:
        check_dimension(self, sum(self.dims), shape)
        for group in self.block_groups():
            group.member(0).check_points((self.dims[group.places[0]],))

    def features(self, x: Array) -> list[Features]:
        return [
            group.map(lambda k, v: k.features(v), x[block_indices(self.dims, group.places)])
            for group in self.block_groups()
        ]

    def evaluate(self, x: list[Features], y: list[Features]) -> Array:
        factors = (
            jnp.prod(group.map(lambda k, u, v: k.evaluate(u, v), a, b))
            for group, a, b in zip(self.block_groups(), x, y, strict=True)
        )
        return functools.reduce(jnp.multiply, factors)
