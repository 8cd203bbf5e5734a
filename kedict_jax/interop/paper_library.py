"""The interface of kernel_embedding_dictionary, the library that accompanies the paper.

Like that library it takes and returns float64 NumPy arrays, whatever JAX's own setting.
"""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
import numpy as np

from kedict_jax.core.arrays import as_count, to_numpy
from kedict_jax.core.types import ArrayLike
from kedict_jax.embeddings.means import double_mean, kernel_mean
from kedict_jax.kernels import ExpQuad, Kernel, Matern, Separable, Wendland
from kedict_jax.kernels.matrices import gram
from kedict_jax.measures import Gaussian, Lebesgue, Measure, Uniform
from kedict_jax.runtime.releases import enable_x64
from kedict_jax.runtime.types import Scalar, Tree

Native = TypeVar("Native")
Law = TypeVar("Law", bound=Measure)
Config = Mapping[str, Tree]  # each entry is a number, or nested lists of them

_FACTORS: dict[str, Callable[..., Kernel]] = {
    **{f"matern{n}2": functools.partial(Matern, n / 2) for n in (1, 3, 5, 7)},
    **{f"wendland{n}": functools.partial(Wendland, n) for n in (0, 2, 4)},
}


def _points(x: ArrayLike, ndim: int, name: str) -> np.ndarray:
    points = to_numpy(x, name).astype(float)
    if points.ndim != 2 or points.shape[1] != ndim:
        raise ValueError(f"{name} must have shape (n, {ndim}), got {points.shape}")
    return points


@dataclass(frozen=True, repr=False)
class _View(Generic[Native]):
    name: str
    ndim: int
    native: Native

    def __repr__(self) -> str:
        return f"{self.name} in {self.ndim} dimension{'s' * (self.ndim > 1)}: {self.native!r}"


class KernelView(_View[Kernel]):
    @property
    def ell(self) -> list[float]:
        """The lengthscale of each coordinate."""
        return np.asarray(self._setting("lengthscale")).tolist()

    @property
    def nu(self) -> float:
        """The smoothness of a Matérn kernel."""
        return float(self._setting("nu"))

    @property
    def order(self) -> int:
        """The order of a Wendland kernel."""
        return int(self._setting("order"))

    def _setting(self, name: str) -> Scalar:
        """An AttributeError if this kind of kernel has none."""
        factor = self.native.kernel if isinstance(self.native, Separable) else self.native
        return getattr(factor, name)

    def get_param_dict_from_dim(self, dim: int) -> dict[str, float]:
        """The "ell" of one coordinate, with any "nu" or "order"."""
        shared = {name: getattr(self, name) for name in ("nu", "order") if hasattr(self, name)}
        return {"ell": self.ell[dim], **shared}

    def evaluate(self, x1: ArrayLike, x2: ArrayLike) -> np.ndarray:
        """The (n1, n2) matrix of kernel values."""
        with enable_x64(True):
            rows, columns = _points(x1, self.ndim, "x1"), _points(x2, self.ndim, "x2")
            return np.array(gram(self.native, rows, columns))


class MeasureView(_View[Law]):
    def sample(self, num_points: int) -> np.ndarray:
        """An (n, ndim) array. The draws follow `numpy.random.seed`."""
        with enable_x64(True):
            key = jax.random.key(np.random.randint(2**31 - 1))
            return np.array(self.native.sample(key, num_points))


class LebesgueView(MeasureView[Uniform | Lebesgue]):
    @property
    def lb(self) -> list[float]:
        return np.asarray(self.native.lower).tolist()

    @property
    def ub(self) -> list[float]:
        return np.asarray(self.native.upper).tolist()

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return list(zip(self.lb, self.ub, strict=True))

    @property
    def normalize(self) -> bool:
        return isinstance(self.native, Uniform)

    @property
    def density(self) -> float:
        """The density on the whole box, which is the product of those of the coordinates."""
        return math.prod(self.get_param_dict_from_dim(j)["density"] for j in range(self.ndim))

    def get_param_dict_from_dim(self, dim: int) -> dict[str, float]:
        """The "lb", "ub" and "density" of one coordinate."""
        lower, upper = self.bounds[dim]
        return {"lb": lower, "ub": upper, "density": 1 / (upper - lower) if self.normalize else 1.0}


@dataclass(frozen=True, repr=False)
class GaussianView(MeasureView[Gaussian]):
    _given_variances: tuple[float, ...]  # as given, since the square of their root may differ

    @property
    def means(self) -> list[float]:
        return np.asarray(self.native.mean).tolist()

    @property
    def variances(self) -> list[float]:
        return list(self._given_variances)

    def get_param_dict_from_dim(self, dim: int) -> dict[str, float]:
        """The "mean" and "variance" of one coordinate."""
        return {"mean": self.means[dim], "variance": self.variances[dim]}


@dataclass(frozen=True, repr=False)
class Embedding:
    """`kernel.native` and `measure.native` are the objects for the rest of this library."""

    kernel: KernelView
    measure: LebesgueView | GaussianView

    # Programs for that library reach the two parts by these names.
    _kernel = property(lambda self: self.kernel)
    _measure = property(lambda self: self.measure)

    @property
    def ndim(self) -> int:
        return self.kernel.ndim

    def mean(self, x: ArrayLike) -> np.ndarray:
        """K_P at the rows of an (n, ndim) array."""
        with enable_x64(True):
            points = _points(x, self.ndim, "x")
            return np.array(kernel_mean(self.kernel.native, self.measure.native, points))

    def variance(self) -> float:
        """K_PP, the integral of `mean` under the measure."""
        with enable_x64(True):
            return float(double_mean(self.kernel.native, self.measure.native))

    def __repr__(self) -> str:
        return f"Kernel embedding\n  kernel {self.kernel}\n  measure {self.measure}"


def _per_coordinate(
    config: Config, settings: tuple[str, ...], **defaults: float | tuple[float, float]
) -> list[np.ndarray]:
    """The entries named in `defaults`, each with one row for each of `ndim` coordinates."""
    if unused := sorted(set(config) - {"ndim", *settings, *defaults}):
        warnings.warn(f"get_embedding ignores the keys {unused}", stacklevel=4)
    given = {}
    for name, default in defaults.items():
        value = to_numpy(default if config.get(name) is None else config[name], name).astype(float)
        given[name] = value[None] if value.ndim == np.ndim(default) else value
        if given[name].shape[1:] != np.shape(default):
            raise ValueError(f"{name} must be a list of entries like {default}, got {config[name]}")
    ndim = config.get("ndim")
    ndim = as_count(max(map(len, given.values())) if ndim is None else ndim, "ndim")
    for name, value in given.items():
        if len(value) not in (1, ndim):
            raise ValueError(f"{name} has {len(value)} entries, but ndim is {ndim}")
    return [np.repeat(value, ndim // len(value), axis=0) for value in given.values()]


def _kernel(name: str, config: Config) -> KernelView:
    if name not in (names := ["expquad", "matern", *_FACTORS]):
        raise ValueError(f"unknown kernel {name!r}: choose from {', '.join(names)}")
    (lengthscales,) = _per_coordinate(config, ("nu",) * (name == "matern"), lengthscales=1.0)
    if name == "expquad":
        return KernelView(name, len(lengthscales), ExpQuad(lengthscales))
    factor = _FACTORS.get(name, functools.partial(Matern, config.get("nu", 2.5)))
    return KernelView(name, len(lengthscales), Separable(factor(lengthscales)))


def _measure(name: str, config: Config) -> LebesgueView | GaussianView:
    if name == "lebesgue":
        (bounds,) = _per_coordinate(config, ("normalize",), bounds=(0.0, 1.0))
        box = (Uniform if config.get("normalize") else Lebesgue)(*bounds.T)
        return LebesgueView(name, len(bounds), box)
    if name != "gaussian":
        raise ValueError(f"unknown measure {name!r}: choose from lebesgue, gaussian")
    means, variances = _per_coordinate(config, (), means=0.0, variances=1.0)
    if not np.all(variances > 0):
        raise ValueError(f"variances must be positive, got {variances}")
    native = Gaussian(means, std=np.sqrt(variances))
    return GaussianView(name, len(means), native, tuple(variances.tolist()))


def get_embedding(
    kernel_name: str,
    measure_name: str,
    kernel_config: Config | None = None,
    measure_config: Config | None = None,
) -> Embedding:
    """The embedding of a product kernel under a box or a diagonal Gaussian, chosen by name.

    This is the call of kernel_embedding_dictionary. A list in a config has one entry for each of
    its "ndim" coordinates, or one for all. Unknown keys give a warning.

    Args:
        kernel_name: "expquad", "matern", "matern12", "matern32", "matern52", "matern72",
            "wendland0", "wendland2" or "wendland4".
        measure_name: "lebesgue" or "gaussian".
        kernel_config: "ndim" and "lengthscales" (by default 1), and for "matern" also "nu" (2.5).
        measure_config: "ndim", with "bounds" (0 to 1) and "normalize" (false) for "lebesgue", or
            "means" (0) and "variances" (1) for "gaussian".

    Returns:
        An object with `mean(x)`, `variance()`, `kernel.evaluate(x1, x2)` and
            `measure.sample(num_points)`, all in float64 NumPy, and with the parameters under that
            library's names, such as `kernel.ell` and `measure.bounds`. `kernel.native` and
            `measure.native` are this library's own objects.

    Raises:
        ValueError: If a name is unknown, an entry is malformed, or the dimensions differ.

    Examples:
        >>> get_embedding("matern32", "gaussian").mean([[0.0]]).round(4)
        array([0.6356])
    """
    with enable_x64(True):
        kernel = _kernel(kernel_name, kernel_config or {})
        measure = _measure(measure_name, measure_config or {})
    if kernel.ndim != measure.ndim:
        raise ValueError(f"the kernel has ndim {kernel.ndim}, but the measure has {measure.ndim}")
    return Embedding(kernel, measure)
