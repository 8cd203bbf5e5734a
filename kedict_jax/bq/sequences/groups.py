"""Point sequences whose first 2^m points are a group, each with kernels that respect the group.

The Gram matrix of such a kernel has one distinct column, and a fast transform diagonalises it.
A point is a row of 32-bit binary fractions. Everything here runs on the host.
"""

from typing import ClassVar

import numpy as np
import scipy
from jax import Array

from kedict_jax.bq.priors.views import LOW_DIMENSION
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import Pytree
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.periodic import PeriodicSobolev, Walsh
from kedict_jax.runtime.types import Num
from kedict_jax.special.cube_points import cell_centres, hashed_cube, scrambled_directions

LEVELS = 24
_GENERATING_VECTOR = (1, 2925401, 2658505)  # printed by tools/generating_vector.py
# A longer ramp suits smooth integrands, and a shorter one kinks and jumps. A simple fraction would
# let the nodes resonate with the spacing of floats.
_RAMP = 3 - 2 * 2**0.5
_HADAMARD_BLOCK = 32


class Sequence(Pytree):
    """A `shift` of shape (d,), and a generator for each doubling, as (levels, d).

    The kernels are Π_j (1 + γ_j η(x_j − y_j)), with one η for each of `orders`, roughest first.
    """

    generators: Num
    shift: Num

    orders: ClassVar[tuple[int, ...]]
    # The least variance of the error that is believed, over that of the finest frequencies.
    least_ratio: ClassVar[float] = 0.0
    add: ClassVar[np.ufunc]
    subtract: ClassVar[np.ufunc]

    def offsets(self, n: int) -> np.ndarray:
        """The first n points less the first, as (d, n)."""
        digits = np.zeros((len(self.shift), n), np.uint32)
        for level, generator in enumerate(np.asarray(self.generators)[: (n - 1).bit_length()]):
            added = digits[:, 2**level : 2 ** (level + 1)]
            self.add(digits[:, : added.shape[1]], generator[:, None], out=added)
        return digits

    def shifted(self, offsets: np.ndarray) -> np.ndarray:
        return self.add(offsets, np.asarray(self.shift)[:, None])

    def levels(self, digits: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The quantile levels (d, n) that these points stand for, and that map's Jacobian (n,)."""
        return cell_centres(digits, dtype), np.ones(digits.shape[1])

    def digits_at(self, levels: np.ndarray) -> np.ndarray:
        """The inverse of `levels`."""
        return np.clip(levels * 2.0**32, 0, 2**32 - 1).astype(np.uint32)

    def eta(self, order: int, offsets: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def kernel(self, order: int, weights: Num) -> Kernel:
        raise NotImplementedError

    def transform(self, values: np.ndarray) -> np.ndarray:
        """Along the last axis, of length n = 2^m. It is symmetric, and twice over it is n I."""
        raise NotImplementedError


class Lattice(Sequence):
    """A shifted rank-1 lattice, under a change of variables that makes the integrand periodic."""

    orders = (1, 2)
    least_ratio = 0.03  # a kink across the axes decays more slowly than these kernels expect
    add, subtract = np.add, np.subtract

    def _periodised(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The map and its slope, which rises like sin² at each end and is level between."""
        near = np.minimum(t, 1 - t)
        angle = np.pi * np.minimum(near / _RAMP, 1)
        area = _RAMP * (angle - np.sin(angle)) / (2 * np.pi) + np.maximum(near - _RAMP, 0)
        area /= 1 - _RAMP
        return np.where(t < 0.5, area, 1 - area), np.sin(angle / 2) ** 2 / (1 - _RAMP)

    def levels(self, digits: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        levels, slopes = self._periodised(cell_centres(digits, np.dtype(float)))
        edge = float(np.finfo(dtype).epsneg)
        return np.clip(levels, edge, 1 - edge).astype(dtype), slopes.prod(axis=0)

    def digits_at(self, levels: np.ndarray) -> np.ndarray:
        digits = np.zeros(levels.shape, np.uint32)
        for bit in range(31, -1, -1):
            trial = digits | np.uint32(1 << bit)
            digits = np.where(self._periodised(trial / 2.0**32)[0] <= levels, trial, digits)
        return digits

    def eta(self, order: int, offsets: np.ndarray) -> np.ndarray:
        t = offsets * 2.0**-32
        t *= 1 - t
        return 2 * np.pi**2 * (1 / 6 - t) if order == 1 else 2 / 3 * np.pi**4 * (1 / 30 - t * t)

    def kernel(self, order: int, weights: Num) -> Kernel:
        return PeriodicSobolev(order, weights)

    def transform(self, values: np.ndarray) -> np.ndarray:
        """Hartley's, which is Fourier's in real numbers, on indices with their bits reversed."""
        order = np.zeros(1, np.intp)
        while len(order) < values.shape[-1]:
            order = np.concatenate([2 * order, 2 * order + 1])
        half = scipy.fft.rfft(values.take(order, axis=-1))
        whole = np.concatenate([half.real - half.imag, (half.real + half.imag)[..., -2:0:-1]], -1)
        return whole.take(order, axis=-1)


class Net(Sequence):
    """The scrambled Sobol points of `sobol_cube`."""

    orders = (2, 3)  # the decay of Walsh coefficients at a jump, and of a smooth function's
    add = subtract = np.bitwise_xor

    def eta(self, order: int, offsets: np.ndarray) -> np.ndarray:
        ratio = 2.0 ** (1 - order)
        powers = np.append(0, ratio ** np.arange(31, -1, -1))  # to the number of shared digits
        return ((1 - powers) / (1 - ratio) - powers)[np.frexp(offsets)[1]]

    def kernel(self, order: int, weights: Num) -> Kernel:
        return Walsh(float(order), weights)

    def transform(self, values: np.ndarray) -> np.ndarray:
        """Walsh and Hadamard's, several digits at a time."""
        shape, done = values.shape, 1
        while done < shape[-1]:
            block = min(_HADAMARD_BLOCK, shape[-1] // done)
            matrix = scipy.linalg.hadamard(block, float)
            if done == 1:
                values = values.reshape(-1, block) @ matrix
            else:
                values = matrix @ values.reshape(-1, block, done)
            done *= block
        return values.reshape(shape)


_directions = compiled(scrambled_directions)


def sequence_for(dim: int, n: int, key: Array) -> Sequence:
    """In higher dimensions the Jacobian of a periodising map would cost more than it gains."""
    if dim > LOW_DIMENSION:
        directions, shift = map(np.array, _directions(key, (n - 1).bit_length(), dim))
        directions[1:] ^= directions[:-1].copy()  # the order of the Gray code
        return Net(directions, shift[0])
    steps = np.uint32(1) << np.arange(31, 31 - LEVELS, -1, dtype=np.uint32)
    shift, places, signs = hashed_cube(key, 3, dim, np.dtype(float))
    # A ridge along a short dual vector hides its error from the spectrum. The key also permutes and
    # reflects the coordinates, so that no integrand is unlucky for most keys.
    vector = np.array(_GENERATING_VECTOR)[np.argsort(places)] * np.where(signs < 0.5, 1, -1)
    return Lattice(np.outer(steps, vector.astype(np.uint32)), (shift * 2.0**32).astype(np.uint32))
