"""What a reader finds in a model, and the pieces that its table of kernels is made of."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from kedict_jax import kernels as K
from kedict_jax.core.columns import Names
from kedict_jax.core.fields import nonnegative
from kedict_jax.core.pytree import nodes
from kedict_jax.core.types import Parameter
from kedict_jax.transforms import Affine

Foreign: TypeAlias = Any  # an object of a library that is not installed where types are checked
T = TypeVar("T")

_UNDAMPED = 1e12  # in periods: a bell so long is 1 to rounding


class Units(NamedTuple):
    """The model sees (value − origin) / unit."""

    origin: np.ndarray | float = 0.0
    unit: np.ndarray | float = 1.0

    def then(self, inner: "Units") -> "Units":
        return Units(self.origin + self.unit * inner.origin, self.unit * inner.unit)

    def undo(self, values: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.origin + self.unit * values)


class Reading(NamedTuple):
    """A model in its own units, with two of its own functions to check the reading by."""

    kernel: K.Kernel
    x: np.ndarray  # (n, d)
    y: np.ndarray
    noise: np.ndarray
    mean: float
    gram: Callable[[np.ndarray, np.ndarray], np.ndarray]
    predict: Callable[[np.ndarray], np.ndarray]  # in the user's units
    inputs: Units = Units()
    output: Units = Units()
    names: Names | None = None


class White(K.Kernel):
    """White noise in another library's kernel, until `without_white` takes it out."""

    variance: Parameter = nonnegative()


def no_counterpart(thing: Foreign, reason: str = "") -> ValueError:
    name = thing if isinstance(thing, str) else type(thing).__name__
    return ValueError(f"from_model: {name} has no counterpart here. {reason}".strip())


def entry(table: Mapping[str, T], thing: Foreign) -> T:
    """That of the object's own class. A subclass may mean something else, and has its own name."""
    if (name := type(thing).__name__) not in table:
        raise no_counterpart(thing, f"In its place, these can be read: {', '.join(table)}.")
    return table[name]


def numbers(value: Foreign) -> np.ndarray:
    """A scalar or a vector, in float64."""
    return np.squeeze(np.asarray(value, float))


def one_output(y: np.ndarray) -> np.ndarray:
    if y.size != len(y):
        raise ValueError(f"from_model takes a model of one output, but y has shape {y.shape}")
    return y.ravel()


def matern(nu: float, lengthscale: np.ndarray) -> K.Kernel:
    return K.ExpQuad(lengthscale) if nu == math.inf else K.Matern(float(nu), lengthscale)


def rational_quadratic(lengthscale: np.ndarray, alpha: np.ndarray) -> K.Kernel:
    return K.IMQ(lengthscale * np.sqrt(2 * alpha), alpha)


def periodic(lengthscale: np.ndarray, period: np.ndarray, dim: int) -> K.Kernel:
    k = K.ExpSineSquared(lengthscale, period)
    return k if dim == 1 else K.Separable(k)


def cosine(period: np.ndarray) -> K.Kernel:
    return K.SpectralMixture([1.0], [_UNDAMPED * period], [2 * math.pi / period])


def on_the_line(theirs: Foreign, dim: int) -> None:
    if dim > 1:
        raise no_counterpart(f"{type(theirs).__name__} of a distance in {dim} dimensions")


def times(factors: Iterable[K.Kernel]) -> K.Kernel:
    """A constant factor becomes an amplitude."""

    def product(a: K.Kernel, b: K.Kernel) -> K.Kernel:
        a, b = (b, a) if isinstance(b, K.Constant) else (a, b)
        return K.Scaled(b, a.value) if isinstance(a, K.Constant) else K.Times(a, b)

    return functools.reduce(product, factors)


def power(k: K.Kernel, exponent: Foreign, theirs: Foreign) -> K.Kernel:
    if (count := float(exponent)) < 1 or not count.is_integer():
        raise no_counterpart(f"{type(theirs).__name__} to the power {count:g}")
    return times([k] * int(count))


def on_columns(build: Callable[[int], K.Kernel], active: Foreign, dim: int) -> K.Kernel:
    """`build(number of columns)` on the columns that `active` indexes; None is all."""
    columns = np.arange(dim) if active is None else np.atleast_1d(np.arange(dim)[active])
    k = build(len(columns))
    return k if columns.tolist() == list(range(dim)) else K.OnColumns(k, columns)


def without_white(k: K.Kernel) -> tuple[K.Kernel | None, float]:
    """The kernel of f itself, if anything is left, and the variance of the white noise."""
    if not any(isinstance(node, White) for node in nodes(k)):
        return k, 0.0
    if isinstance(k, White):
        return None, float(k.variance)
    if isinstance(k, K.Sum):
        terms, noises = zip(*map(without_white, k.terms), strict=True)
        kept = [term for term in terms if term is not None]
        return (K.Sum(kept) if len(kept) > 1 else next(iter(kept), None)), sum(noises)
    if isinstance(k, K.Scaled | K.OnColumns):
        inner, noise = without_white(k.kernel)
        return inner and k.replace(kernel=inner), noise * float(getattr(k, "amplitude", 1))
    raise no_counterpart("White noise as a factor of another kernel")


def in_units(k: K.Kernel, units: Units) -> K.Kernel:
    """K((x − origin) / unit, (y − origin) / unit), by the kernel's own parameters if it can."""
    origin, unit = (np.squeeze(part) for part in units)

    def on(part: K.Kernel, columns: np.ndarray) -> K.Kernel:
        return in_units(part, Units(*(x[columns] if x.ndim else x for x in (origin, unit))))

    if isinstance(k, K.Constant) or (np.all(unit == 1) and (k.is_stationary or not origin.any())):
        return k
    if isinstance(k, K.Sum):
        return K.Sum(in_units(term, units) for term in k.terms)
    if isinstance(k, K.Times):
        return K.Times(in_units(k.first, units), in_units(k.second, units))
    if isinstance(k, K.Scaled | K.Separable):
        return k.replace(kernel=in_units(k.kernel, units))
    if isinstance(k, K.OnColumns):
        return k.replace(kernel=on(k.kernel, np.array(k.columns)))
    if isinstance(k, K.TensorProduct):
        blocks = np.split(np.arange(sum(k.dims)), np.cumsum(k.dims)[:-1])
        return k.replace(kernels=list(map(on, k.kernels, blocks)))
    if isinstance(k, K.ExpQuad) and k.matrix is not None:
        return K.ExpQuad(matrix=np.asarray(k.matrix) * np.outer(unit, unit))
    if isinstance(k, K.ExpQuad | K.Matern | K.IMQ):
        return k.replace(lengthscale=np.asarray(k.radial_scale) * unit)
    if isinstance(k, K.ExpSineSquared):
        return k.replace(period=np.asarray(k.period) * unit)
    if isinstance(k, K.SpectralMixture):
        lengths, waves = np.asarray(k.lengthscales), np.asarray(k.frequencies)
        return k.replace(lengthscales=lengths * unit, frequencies=waves / unit)
    return K.Warped(k, Affine(-origin / unit, 1 / unit))
