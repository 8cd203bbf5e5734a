"""GPJax's conjugate models, before or after they are conditioned on a Dataset."""

from collections.abc import Callable

import numpy as np

from kedict_jax import kernels as K
from kedict_jax.gp.readers import reading as R
from kedict_jax.gp.readers.reading import Foreign, Reading, numbers

Row = Callable[[Foreign, int], K.Kernel]


def _kernel(k: Foreign, dim: int) -> K.Kernel:
    return R.on_columns(lambda count: R.entry(_KERNELS, k)(k, count), k.active_dims, dim)


def _scaled(build: Callable[[Foreign, np.ndarray, int], K.Kernel]) -> Row:
    return lambda k, dim: K.Scaled(build(k, numbers(k.lengthscale), dim), numbers(k.variance))


def _polynomial(k: Foreign, dim: int) -> K.Kernel:
    variance = numbers(k.variance)
    return K.Scaled(K.Polynomial(k.degree, numbers(k.shift) / variance), variance**k.degree)


_KERNELS: dict[str, Row] = {
    "RBF": _scaled(lambda k, length, d: K.ExpQuad(length)),
    "Matern12": _scaled(lambda k, length, d: K.Matern(0.5, length)),
    "Matern32": _scaled(lambda k, length, d: K.Matern(1.5, length)),
    "Matern52": _scaled(lambda k, length, d: K.Matern(2.5, length)),
    "RationalQuadratic": _scaled(
        lambda k, length, d: R.rational_quadratic(length, numbers(k.alpha))
    ),
    "Periodic": _scaled(lambda k, length, d: R.periodic(2 * length, numbers(k.period), d)),
    "Linear": lambda k, d: K.Scaled(K.Linear(), numbers(k.variance)),
    "Polynomial": _polynomial,
    "Constant": lambda k, d: K.Constant(numbers(k.constant)),
    "White": lambda k, d: R.White(numbers(k.variance)),
    "SumKernel": lambda k, d: K.Sum(_kernel(part, d) for part in k.kernels),
    "ProductKernel": lambda k, d: R.times(_kernel(part, d) for part in k.kernels),
}
_MEANS: dict[str, Callable[[Foreign], float]] = dict.fromkeys(
    ("Zero", "Constant"), lambda m: float(numbers(m.constant))
)
_NOISES: dict[str, Callable[[Foreign], np.ndarray]] = {
    "Gaussian": lambda likelihood: numbers(likelihood.obs_stddev) ** 2
}


def read(model: Foreign, data: Foreign) -> Reading:
    import paramax

    if type(model).__name__ not in ("ConjugateModel", "ConjugatePosterior", "ExactPosterior"):
        raise R.no_counterpart(model, "The model must be a prior times a Gaussian likelihood.")
    data = getattr(model, "train_data", data)
    if not hasattr(data, "X") or not hasattr(data, "y"):
        raise ValueError("from_model: this GPJax model does not hold its data: give data=Dataset")
    prior, likelihood = paramax.unwrap((model.prior, model.likelihood))
    x, y = np.asarray(data.X), R.one_output(np.asarray(data.y))

    def gram(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.asarray(model.prior.kernel.cross_covariance(a.astype(x.dtype), b.astype(x.dtype)))

    def predict(points: np.ndarray) -> np.ndarray:
        return np.asarray(model.predict(points.astype(x.dtype), data).loc)

    noise = R.entry(_NOISES, likelihood)(likelihood) + prior.jitter
    mean = R.entry(_MEANS, prior.mean_function)(prior.mean_function)
    return Reading(_kernel(prior.kernel, x.shape[1]), x, y, noise, mean, gram, predict)
