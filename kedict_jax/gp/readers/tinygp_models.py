"""tinygp's GaussianProcess, with its dense and its quasiseparable kernels."""

from collections.abc import Callable

import numpy as np

from kedict_jax import kernels as K
from kedict_jax.gp.readers import reading as R
from kedict_jax.gp.readers.reading import Foreign, Reading, Units, numbers

Row = Callable[[Foreign, int], K.Kernel]


def _kernel(k: Foreign, dim: int) -> K.Kernel:
    return R.entry(_KERNELS, k)(k, dim)


def _stationary(build: Callable[[Foreign, np.ndarray], K.Kernel], norm: str | None) -> Row:
    """In several dimensions `build` needs the distance `norm`; None stands for the line only."""

    def row(k: Foreign, dim: int) -> K.Kernel:
        ours = build(k, numbers(k.scale))
        if hasattr(k, "sigma"):  # it is quasiseparable, and so on the line
            return K.Scaled(ours, numbers(k.sigma) ** 2)
        distance = type(k.distance).__name__
        if (dim == 1 and distance in ("L1Distance", "L2Distance")) or distance == norm:
            return ours
        if type(k).__name__ == "Exp" and distance == "L1Distance":
            return K.Separable(ours)
        advice = f"Give it distance={norm}()." if norm else ""
        raise R.no_counterpart(f"{type(k).__name__} of {distance} in {dim} dimensions", advice)

    return row


def _mapped(k: Foreign, dim: int, matrix: np.ndarray) -> K.Kernel:
    """The inner kernel at matrix @ x; a vector or a scalar stands for a diagonal matrix."""
    if matrix.ndim < 2:
        return R.in_units(_kernel(k.kernel, dim), Units(unit=1 / abs(matrix)))
    inner = _kernel(k.kernel, len(matrix))
    if not isinstance(inner, K.ExpQuad) or inner.matrix is not None or len(matrix) < dim:
        raise R.no_counterpart(k, "With a full matrix, it can be read around ExpSquared only.")
    root = np.linalg.pinv(matrix / np.reshape(inner.lengthscale, (-1, 1)))
    return K.ExpQuad(matrix=root @ root.T)


def _inverse(factor: np.ndarray) -> np.ndarray:
    return 1 / factor if factor.ndim < 2 else np.linalg.inv(np.tril(factor))


def _polynomial(k: Foreign, dim: int) -> K.Kernel:
    base = R.in_units(K.Polynomial(1, numbers(k.sigma) ** 2), Units(unit=numbers(k.scale)))
    return R.power(base, k.order, k)


_KERNELS: dict[str, Row] = {
    "ExpSquared": _stationary(lambda k, scale: K.ExpQuad(scale), "L2Distance"),
    "Exp": _stationary(lambda k, scale: K.Matern(0.5, scale), "L2Distance"),
    "Matern32": _stationary(lambda k, scale: K.Matern(1.5, scale), "L2Distance"),
    "Matern52": _stationary(lambda k, scale: K.Matern(2.5, scale), "L2Distance"),
    "RationalQuadratic": _stationary(
        lambda k, scale: R.rational_quadratic(scale, numbers(k.alpha)), "L2Distance"
    ),
    "ExpSineSquared": _stationary(
        lambda k, scale: R.periodic(np.sqrt(2 / numbers(k.gamma)), scale, 1), None
    ),
    "Cosine": _stationary(lambda k, scale: R.cosine(scale), None),
    "DotProduct": lambda k, d: K.Linear(),
    "Polynomial": _polynomial,
    "Constant": lambda k, d: K.Constant(numbers(k.value)),
    "Scale": lambda k, d: K.Scaled(_kernel(k.kernel, d), numbers(k.scale)),
    "Sum": lambda k, d: _kernel(k.kernel1, d) + _kernel(k.kernel2, d),
    "Product": lambda k, d: R.times([_kernel(k.kernel1, d), _kernel(k.kernel2, d)]),
    "Linear": lambda k, d: _mapped(k, d, numbers(k.scale)),
    "Cholesky": lambda k, d: _mapped(k, d, _inverse(numbers(k.factor))),
    "Subspace": lambda k, d: R.on_columns(lambda m: _kernel(k.kernel, m), np.array(k.axis), d),
}
_NOISES: dict[str, Callable[[Foreign], np.ndarray]] = {"Diagonal": lambda n: numbers(n.diag)}


def read(model: Foreign, data: Foreign) -> Reading:
    import tinygp

    if not isinstance(model, tinygp.GaussianProcess) or not hasattr(model.X, "shape"):
        raise R.no_counterpart(model, "The model must be a GaussianProcess on an array of points.")
    if data is None:
        raise ValueError("from_model: a tinygp model does not hold y, so give it as data=y")
    x, y = np.asarray(model.X), R.one_output(np.asarray(data))
    kernel, means = _kernel(model.kernel, x[0].size), np.asarray(model.mean)
    if len(y) != len(x):
        raise ValueError(f"from_model: data has {len(y)} values, but the model has {len(x)} points")
    if np.ptp(means) > 0:
        raise R.no_counterpart("A mean function that is not constant")

    def own(points: np.ndarray) -> np.ndarray:
        return points.reshape(-1, *x.shape[1:]).astype(x.dtype)

    def gram(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray(model.kernel(own(a), own(b)))

    def predict(points: np.ndarray) -> np.ndarray:
        return np.asarray(model.predict(y.astype(means.dtype), own(points)))

    noise = R.entry(_NOISES, model.noise)(model.noise)
    return Reading(kernel, x.reshape(len(x), -1), y, noise, float(means[0]), gram, predict)
