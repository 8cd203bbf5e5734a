"""Nodes and values, checked and laid out as the rows of one linear system."""

from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape, as_float, as_point_set, point_size, to_numpy
from kedict_jax.core.constraints import NonNegative, as_finite
from kedict_jax.core.fields import real, static
from kedict_jax.core.pytree import Pytree, rebuilt, unchecked
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike, Parameter
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.padding import TooLarge, pad, pad_rows
from kedict_jax.runtime.staging import namespace, row_of, to_device
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num, Scalar

# The Gram matrix of this many rows takes 512 MiB, and a fit holds several arrays of its size.
MAX_NODES = 8192

A = TypeVar("A", bound=Num)
Noise = ArrayLike | Literal["fit"]


class Observations(Pytree):
    """x and y as given. `outputs` says which output of a matrix-valued kernel each row observes."""

    x: Parameter = real()
    y: Parameter = real()
    outputs: Num | None
    output_count: int = static()  # 0 for a scalar-valued kernel

    def __len__(self) -> int:
        """The number of rows."""
        return self.y.size if self._observes_all else len(self.y)

    @property
    def _observes_all(self) -> bool:
        return self.output_count > 0 and self.outputs is None

    @property
    def values(self) -> Array:
        """One row for each observation, and one column for each integrand."""
        return self.masked(self.y.reshape(len(self.used), -1))

    @property
    def integrand_shape(self) -> Shape:
        return () if self._observes_all else self.y.shape[1:]

    @property
    def result_shape(self) -> Shape:
        """That of an integral, or of a prediction at one point."""
        return ((self.output_count,) if self.output_count else ()) + self.integrand_shape

    @property
    def used(self) -> Num:
        """For each row, whether it holds an observation."""
        return np.ones(len(self), bool)

    @property
    def basis(self) -> Num:
        """For each row, the indicator of its output."""
        identity = np.eye(max(self.output_count, 1), dtype=self.y.dtype)
        if self.outputs is None:
            return self.masked(np.tile(identity, (len(self.y), 1)))
        return self.masked(row_of(identity, self.outputs))

    def masked(self, rows: A) -> A:
        """The array with zeros in the rows that are not used."""
        return rows

    def rows(self, blocks: Array) -> Array:
        """From (n, ..., T, T) or (n, ...) to (rows, ..., T), with T = 1 for a scalar kernel."""
        if not self.output_count:
            return self.masked(blocks[..., None])
        blocks = jnp.moveaxis(blocks, -2, 1)
        if self.outputs is None:
            return self.masked(blocks.reshape(-1, *blocks.shape[2:]))
        return self.masked(blocks[jnp.arange(len(blocks)), self.outputs])

    def covariance(self, k: Kernel, noise: Scalar) -> Array:
        matrix = self.rows(gram(k, self.x))
        if self.outputs is None:
            matrix = matrix.reshape(len(matrix), -1)
        else:
            matrix = matrix[:, jnp.arange(len(matrix)), self.outputs]
        return matrix + jnp.diag(jnp.broadcast_to(jnp.ravel(noise), len(matrix)))

    def repeats(self) -> Num:
        """The rows that repeat an earlier one, and so add nothing without noise.

        There are none if a node has two different values, since that shows noise.
        """
        xp = namespace(self.x, self.y, self.outputs)
        points = xp.repeat(as_point_set(self.x, "x"), len(self.values) // len(self.x), axis=0)
        table, count = xp.hstack([self.values, points, self.basis]), self.values.shape[1]
        order = xp.lexsort(table.T)
        agrees = table[order][1:] == table[order][:-1]
        same_node, same_row = agrees[:, count:].all(axis=1), agrees.all(axis=1)
        repeats = same_row & (same_node == same_row).all()
        return xp.concatenate([np.zeros(1, bool), repeats])[xp.argsort(order)]

    def using(self, used: Num) -> "Observations":
        """The same observations, of which only these rows count."""
        return unchecked(MaskedObservations, vars(self) | {"is_used": used})


class MaskedObservations(Observations):
    """Rows that are not `used`, such as repeats, drop out of every sum."""

    is_used: Num

    @property
    def used(self) -> Num:
        return self.is_used

    def masked(self, rows: A) -> A:
        shape = (-1,) + (1,) * (rows.ndim - 1)
        return namespace(rows, self.used).where(self.used.reshape(shape), rows, 0)


@pad.register
def _(data: Observations, limit: int) -> Observations:
    if len(data) > limit:
        raise TooLarge
    x, y, outputs = (pad(part, limit) for part in (data.x, data.y, data.outputs))
    shared = rebuilt(data, x=x, y=y, outputs=outputs)
    return shared.using(pad_rows(data.used, len(shared), zeros=True))


def check_size(rows: int) -> None:
    if rows > MAX_NODES:
        raise ValueError(
            f"Bayesian quadrature takes at most {MAX_NODES:,} values, got {rows:,}: its time is "
            "cubic. Pick a subset with bq.greedy_nodes or select.stein_thin. Only bq.integrate "
            "goes further, on its own nodes or with those of bq.next_nodes as known="
        )


def check_points_of(P: Measure, x: Num) -> None:
    if point_size(x, "x") != P.event_size:
        raise ValueError(f"x has shape {x.shape}, but a point of P has shape {P.event_shape}")


def observe(
    k: Kernel | None, x: ArrayLike, y: ArrayLike, outputs: ArrayLike | None = None
) -> Observations:
    if k is not None:
        check_is_kernel(k)
    check_same_index(x=x, y=y, outputs=outputs)
    x, y = as_finite(x, "x"), as_finite(y, "y")
    if x.ndim not in (1, 2) or not y.ndim or len(x) != len(y) or 0 in (x.size, y.size):
        raise ValueError(
            f"x has shape {x.shape} and y has shape {y.shape}: expected (n,) or (n, d), and (n,) "
            "or (n, ...), with n > 0"
        )
    count = k.output_shape[0] if k is not None and k.output_shape else 0
    if outputs is not None:
        outputs = _as_outputs(outputs, count, len(x))
    elif count and y.shape[1:] != (count,):
        raise ValueError(
            f"the kernel has {count} outputs, but y has shape {y.shape}: give outputs="
        )
    check_size(y.size if count and outputs is None else len(y))
    return Observations(x, y, outputs, count)


def _as_outputs(outputs: ArrayLike, count: int, n: int) -> Array:
    indices = jnp.asarray(outputs) if is_traced(outputs) else to_numpy(outputs, "outputs")
    if not is_traced(indices) and not np.isin(indices, np.arange(count)).all():
        raise ValueError(f"outputs must be indices below the kernel's {count} matrix outputs")
    if indices.shape != (n,):
        raise ValueError(f"outputs has shape {indices.shape}, but there are {n} nodes")
    return to_device(indices.astype(np.int32))


def as_noise(noise: ArrayLike, data: Observations) -> Array:
    """A variance that all rows share, or one for each row."""
    noise = as_float(noise, "noise")
    shape = data.y.shape if data._observes_all else data.y.shape[:1]
    if noise.shape not in ((), shape):
        raise ValueError(f"noise has shape {noise.shape}: expected () or {shape}")
    NonNegative().check("noise", noise, {})
    return noise


def read_noise(noise: Noise, data: Observations) -> tuple[Array | None, bool]:
    """The known noise, which is None if there is none, and whether to fit it instead."""
    if isinstance(noise, str):
        if noise != "fit":
            raise ValueError(f"noise must be a variance or 'fit', got {noise!r}")
        return None, True
    known = as_noise(noise, data)
    return known if is_traced(known) or jax.device_get(known).any() else None, False
