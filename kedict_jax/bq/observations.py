"""Nodes and values, checked and laid out as the rows of one linear system."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import Shape, as_float, as_point_set, point_size, to_numpy
from kedict_jax.core.constraints import NonNegative, as_finite
from kedict_jax.core.fields import real, static
from kedict_jax.core.pytree import Pytree, rebuilt, unchecked
from kedict_jax.core.types import Parameter
from kedict_jax.kernels.base import Kernel, check_is_kernel
from kedict_jax.kernels.matrices import gram
from kedict_jax.measures.base import Measure
from kedict_jax.runtime.padding import CUBIC, pad_rows, padded_size
from kedict_jax.runtime.staging import namespace, row_of, to_device
from kedict_jax.runtime.tracing import is_traced

# The Gram matrix of this many rows takes 512 MiB, and a fit holds several arrays of its size.
MAX_NODES = 8192


class Observations(Pytree):
    """x and y as given. `outputs` says which output of a matrix-valued kernel each row observes."""

    x: Parameter = real()
    y: Parameter = real()
    outputs: Any
    output_count: int = static()  # 0 for a scalar-valued kernel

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
    def used(self) -> Any:
        """For each row, whether it holds an observation."""
        return np.ones(self.y.size if self._observes_all else len(self.y), bool)

    @property
    def basis(self) -> Any:
        """For each row, the indicator of its output."""
        identity = np.eye(max(self.output_count, 1), dtype=self.y.dtype)
        if self.outputs is None:
            return self.masked(np.tile(identity, (len(self.y), 1)))
        return self.masked(row_of(identity, self.outputs))

    def masked(self, rows: Any) -> Any:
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

    def covariance(self, k: Kernel, noise: Array | float) -> Array:
        matrix = self.rows(gram(k, self.x))
        if self.outputs is None:
            matrix = matrix.reshape(len(matrix), -1)
        else:
            matrix = matrix[:, jnp.arange(len(matrix)), self.outputs]
        return matrix + jnp.diag(jnp.broadcast_to(jnp.ravel(noise), len(matrix)))

    def first_occurrences(self) -> Any:
        """False for a row that repeats an earlier one, and so adds nothing without noise."""
        xp = namespace(self.x, self.y, self.outputs)
        points = xp.repeat(as_point_set(self.x, "x"), len(self.values) // len(self.x), axis=0)
        table = xp.hstack([points, self.values, self.basis])
        order = xp.lexsort(table.T)
        differs = (table[order][1:] != table[order][:-1]).any(axis=1)
        return xp.concatenate([np.ones(1, bool), differs])[xp.argsort(order)]

    def using(self, used: Any) -> "Observations":
        """The same observations, of which only these rows count."""
        return unchecked(MaskedObservations, vars(self) | {"is_used": used})

    def padded(self) -> "Observations":
        """At a size that small problems share."""
        size = padded_size(self.x, CUBIC * len(self.x) // len(self.used))
        x, y, outputs = jax.tree.map(lambda a: pad_rows(a, size), (self.x, self.y, self.outputs))
        used = pad_rows(self.used, len(y) * len(self.used) // len(self.y), zeros=True)
        return rebuilt(self, x=x, y=y, outputs=outputs).using(used)

    def padded_noise(self, noise: Any) -> Any:
        """A variance for each row, at the size of these observations."""
        return pad_rows(noise, len(self.y)) if np.ndim(noise) else noise


class MaskedObservations(Observations):
    """Rows that are not `used` are padding or repeats, and drop out of every sum."""

    is_used: Any

    @property
    def used(self) -> Any:
        return self.is_used

    def masked(self, rows: Any) -> Any:
        shape = (-1,) + (1,) * (rows.ndim - 1)
        return namespace(rows, self.used).where(self.used.reshape(shape), rows, 0)


def check_size(rows: int) -> None:
    if rows > MAX_NODES:
        raise ValueError(
            f"Bayesian quadrature takes at most {MAX_NODES:,} values, got {rows:,}: its time is "
            "cubic. Pick a subset with bq.greedy_nodes or select.stein_thin. Only bq.integrate "
            "goes further, on its own nodes or with those of bq.next_nodes as known="
        )


def check_points_of(P: Measure, x: Any) -> None:
    if point_size(x, "x") != P.event_size:
        raise ValueError(f"x has shape {x.shape}, but a point of P has shape {P.event_shape}")


def observe(k: Kernel | None, x: Any, y: Any, outputs: Any = None) -> Observations:
    if k is not None:
        check_is_kernel(k)
    x, y = as_finite(x, "x"), as_finite(y, "y")
    if x.ndim not in (1, 2) or y.ndim not in (1, 2) or len(x) != len(y) or 0 in (x.size, y.size):
        raise ValueError(
            f"x has shape {x.shape} and y has shape {y.shape}: expected (n,) or (n, d), and (n,) "
            "or (n, m), with n > 0"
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


def _as_outputs(outputs: Any, count: int, n: int) -> Array:
    if not is_traced(outputs):
        outputs = to_numpy(outputs, "outputs")
        if not np.isin(outputs, np.arange(count)).all():
            raise ValueError(f"outputs must be indices below the kernel's {count} matrix outputs")
    if outputs.shape != (n,):
        raise ValueError(f"outputs has shape {outputs.shape}, but there are {n} nodes")
    return to_device(outputs.astype(np.int32))


def as_noise(noise: Any, data: Observations) -> Array:
    """A variance that all rows share, or one for each row."""
    noise = as_float(noise, "noise")
    shape = data.y.shape if data._observes_all else data.y.shape[:1]
    if noise.shape not in ((), shape):
        raise ValueError(f"noise has shape {noise.shape}: expected () or {shape}")
    NonNegative().check("noise", noise, {})
    return noise
