"""Another library's fitted model as a `GaussianProcess`, checked against the model itself."""

import importlib
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from kedict_jax.gp.functionals import Fitted, predictions
from kedict_jax.gp.process import GaussianProcess, solve
from kedict_jax.kernels.base import Constant, Kernel, Scaled
from kedict_jax.kernels.matrices import gram
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.widening import in_parts, widely

if TYPE_CHECKING:
    from kedict_jax.gp.readers.reading import Reading

# The reader for each package that defines a model's class, or a base of it.
_READERS = {
    "sklearn": "sklearn_models",
    "gpytorch": "gpytorch_models",
    "botorch": "gpytorch_models",
    "tinygp": "tinygp_models",
    "gpjax": "gpjax_models",
}


class _Check(NamedTuple):
    points: int = 24
    nearest: float = 1e-3  # of the data's spread, from a point to its site: for short lengthscales
    tolerance: float = 1e-6  # GPyTorch's distances keep only half of their digits
    rounding: float = 1e3  # in eps of the model's dtype, and of what it sums


_CHECK = _Check()


def from_model(model: object, data: object = None) -> GaussianProcess:
    """The Gaussian process of another library's fitted model, in the units of the user's data.

    It reads scikit-learn's `GaussianProcessRegressor`, also in a `Pipeline` behind affine scalers;
    the exact models of GPyTorch and BoTorch; tinygp; and GPJax. White noise becomes `noise`. The
    result is compared with the model's own Gram matrix and predictions.

    Args:
        model: A model of one output, with a constant mean and Gaussian noise. It is not changed.
        data: For tinygp, the observations y. For GPJax, the `Dataset`. Other models hold theirs.

    Returns:
        The process, which keeps the digits of a float64 model while JAX is in float32.

    Raises:
        TypeError: If the model is not of one of these libraries.
        ValueError: If a part of it has no counterpart, which the message names, or if the process
            would not predict as the model does.

    Examples:
        >>> from sklearn.gaussian_process import GaussianProcessRegressor  # doctest: +SKIP
        >>> model = GaussianProcessRegressor(optimizer=None).fit([[0.0]], [1.0])  # doctest: +SKIP
        >>> print(f"{gp.from_model(model).predict(1.0):.3f}")  # doctest: +SKIP
        0.607
    """
    packages = (base.__module__.partition(".")[0] for base in type(model).__mro__)
    if (package := next((name for name in packages if name in _READERS), None)) is None:
        raise TypeError(
            "from_model reads the models of scikit-learn, GPyTorch, BoTorch, tinygp and GPJax, got "
            f"{type(model).__name__}. For any other, give its kernel and data to gp.condition"
        )
    if data is not None and package not in ("tinygp", "gpjax"):
        raise ValueError(f"from_model: a model of {package} holds its own data, so leave data out")
    reader = importlib.import_module(f"kedict_jax.gp.readers.{_READERS[package]}")
    dtype = float_type(())
    return widely(lambda: _converted(reader.read(model, data), type(model).__name__, dtype))


def _converted(found: "Reading", name: str, dtype: np.dtype) -> GaussianProcess:
    from kedict_jax.gp.readers.reading import in_units, without_white

    own, white = without_white(found.kernel)
    own, inputs, output = own or Constant(0.0), found.inputs, found.output
    k = in_units(own, inputs) if output.unit == 1 else Scaled(in_units(own, inputs), output.unit**2)
    x, y = inputs.undo(found.x.astype(float)), output.undo(found.y.astype(float))
    fit = solve(k, x, y, (found.noise + white) * output.unit**2, output.undo(found.mean))
    _check(found, own, fit, name)
    return GaussianProcess(in_parts(fit, dtype), found.names)


def _check(found: "Reading", own: Kernel, fit: Fitted, name: str) -> None:
    """At points near some of the sites, and at several distances from them."""
    rng, x = np.random.default_rng(0), found.x.astype(float)
    sites, spread = x[rng.integers(len(x), size=_CHECK.points)], x.std(axis=0)
    reach = np.geomspace(_CHECK.nearest, 0.3, len(sites))[:, None] * np.where(spread > 0, spread, 1)
    points = sites + reach * rng.normal(size=sites.shape)
    rounding = _CHECK.rounding * float(np.finfo(np.result_type(found.x, np.float32)).eps)

    def compare(what: str, ours: np.ndarray, theirs: np.ndarray, allowed: float) -> None:
        if not (error := abs(ours - np.reshape(theirs, ours.shape)).max()) <= allowed:
            raise ValueError(
                f"from_model: what was read from this {name} misses its own {what} by {error:.2g}. "
                "It may have a step that was not seen, such as a map of the inputs in `forward`."
            )

    ours = np.asarray(gram(own, points, sites))
    compare(
        "kernel", ours, found.gram(points, sites), (_CHECK.tolerance + rounding) * abs(ours).max()
    )
    y, factor, weights = map(np.asarray, (fit.y, fit.factor, fit.weights))
    summands = abs(weights) @ (factor**2).sum(axis=1) + abs(y).max()
    points = found.inputs.undo(points)
    ours = np.asarray(predictions(fit, jnp.asarray(points), False)[0])
    allowed = _CHECK.tolerance * y.std() + rounding * summands
    compare("predictions", ours, found.predict(points), allowed)
