"""Batches that exceed one device: streaming, sharding, and the size of tiles."""

import contextlib

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from kedict_jax.core.arrays import as_count, batch_shape, to_numpy
from kedict_jax.core.columns import matched
from kedict_jax.core.tables import check_same_index
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.means import kernel_mean
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import MeasureLike
from kedict_jax.measures.empirical import Empirical, as_measure
from kedict_jax.runtime.precision import is_float_array
from kedict_jax.runtime.progress import counting_bar
from kedict_jax.sums.tiles import chosen_tile_size


def tile_size(size: int) -> contextlib.AbstractContextManager[object]:
    """Set the size of the tiles in which sums over pairs are taken.

    Results change by rounding only.

    Args:
        size: The most rows and columns of a tile. The default is 480 on a CPU and 4,096 elsewhere.

    Returns:
        A context manager, within which the size holds.

    Raises:
        ValueError: If `size` is below 1.

    Examples:
        >>> with tile_size(2):
        ...     print(f"{double_mean(kernels.ExpQuad(1.0), [0.0, 1.0, 2.0]):.3f}")
        0.633
    """
    return chosen_tile_size(as_count(size, "size"))


def stream_kernel_mean(
    k: Kernel,
    P: MeasureLike | ArrayLike,
    x: ArrayLike,
    *,
    chunk_size: int = 2**19,
    out: np.ndarray | None = None,
    progress: bool = False,
) -> np.ndarray:
    """`kernel_mean` at the rows of a NumPy array or memmap, a chunk at a time.

    The device holds two chunks at most, and compiles once.

    Args:
        k: The kernel.
        P: A measure, or an array of points.
        x: The points on the host, one in each row.
        chunk_size: The number of rows in a chunk.
        out: A float array or memmap that receives the values.
        progress: Whether to show a bar.

    Returns:
        The values as a NumPy array, which is `out` if that was given.

    Raises:
        ValueError: If `x` is not a batch of P's points, or `out` has the wrong shape or type or may
            share memory with `x`.
        NoClosedForm: If the pair has no formula.

    Examples:
        >>> k, P = kernels.ExpQuad(1.0), measures.Gaussian(0, std=1)
        >>> stream_kernel_mean(k, P, np.arange(3.0), chunk_size=2).round(3).tolist()
        [0.707, 0.551, 0.26]
    """
    P, x = as_measure(P), to_numpy(matched(P, x, "P and x"), "x", widen=False)
    if len(batch_shape(x.shape, P.event_shape, "x")) != 1:
        raise ValueError(f"x must hold one point in each row, got shape {x.shape}")
    size = min(as_count(chunk_size, "chunk_size"), max(len(x), 1))
    result = jax.eval_shape(kernel_mean, k, P, np.zeros((size, *x.shape[1:]), _float_type(x)))
    shape = (len(x), *result.shape[1:])
    out = np.empty(shape, result.dtype) if out is None else out
    if out.shape != shape or out.dtype.kind != "f" or np.may_share_memory(out, x):
        raise ValueError(
            f"out must be a float array of shape {shape} apart from x, got {out.dtype} {out.shape}"
        )

    def launch(start: int) -> jax.Array:
        chunk = np.asarray(x[start : start + size], _float_type(x))
        if len(chunk) < size:
            chunk = np.pad(chunk, [(0, size - len(chunk))] + [(0, 0)] * (x.ndim - 1), "edge")
        return kernel_mean(k, P, chunk)

    with counting_bar(progress, len(x), unit="point", unit_scale=True) as advance:
        running = launch(0) if len(x) else None
        for start in range(0, len(x), size):
            # The next chunk starts before this one is read, so that the device is never idle.
            values, running = running, launch(start + size) if start + size < len(x) else None
            count = min(size, len(x) - start)
            out[start : start + count] = np.asarray(values)[:count]
            advance(count)
    return out


def _float_type(x: np.ndarray) -> np.dtype:
    wanted = np.float32 if is_float_array(x) and x.dtype.itemsize <= 4 else float
    return jax.dtypes.canonicalize_dtype(wanted)


def shard(
    points: ArrayLike, weights: ArrayLike | None = None, mesh: Mesh | None = None
) -> Empirical:
    """`Empirical(points, weights)`, split by rows over devices.

    Every process passes the same array or memmap, and reads only the rows of its own devices.

    Args:
        points: An array on the host, of shape (n,) or (n, d).
        weights: One for each point, by default 1 / n.
        mesh: The devices, by default all of them.

    Returns:
        The measure. A count that does not divide evenly is padded with copies of the last point, of
            weight zero.

    Raises:
        ValueError: If there are no points, or the shapes are not as above.

    Examples:
        >>> P = shard(np.arange(3.0))
        >>> print(f"{double_mean(kernels.ExpQuad(1.0), P):.3f}")
        0.633
    """
    mesh = Mesh(np.array(jax.devices()), ("points",)) if mesh is None else mesh
    check_same_index(points=points, weights=weights)
    points = to_numpy(points, "points", widen=False)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"points must have shape (n,) or (n, d) with n > 0, got {points.shape}")
    n, dtype = len(points), _float_type(points)
    weights = np.broadcast_to(1 / n, n) if weights is None else to_numpy(weights, "weights")
    if weights.shape != (n,):
        raise ValueError(f"weights has shape {weights.shape}, but points has shape {points.shape}")
    total = n + -n % mesh.size  # the next multiple of the number of devices
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def split(source: np.ndarray, pad_with_zeros: bool) -> jax.Array:
        def read(index: tuple[slice, ...] | None) -> np.ndarray:
            assert index is not None
            start, stop, _ = index[0].indices(total)
            rows = np.asarray(source[np.minimum(np.arange(start, stop), n - 1)], dtype)
            return rows * (np.arange(start, stop) < n) if pad_with_zeros else rows

        return jax.make_array_from_callback((total, *source.shape[1:]), sharding, read)

    return Empirical(split(points, pad_with_zeros=False), split(weights, pad_with_zeros=True))
