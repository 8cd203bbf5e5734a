"""scikit-learn's GaussianProcessRegressor, alone or in a Pipeline behind affine scalers."""

import functools
import warnings
from collections.abc import Callable

import numpy as np

from kedict_jax import kernels as K
from kedict_jax.gp.readers import reading as R
from kedict_jax.gp.readers.reading import Foreign, Reading, Units, numbers


def _kernel(k: Foreign, dim: int) -> K.Kernel:
    return R.entry(_KERNELS, k)(k, dim)


def _periodic(k: Foreign, dim: int) -> K.Kernel:
    R.on_the_line(k, dim)
    return R.periodic(numbers(k.length_scale), numbers(k.periodicity), dim)


_KERNELS: dict[str, Callable[[Foreign, int], K.Kernel]] = {
    "RBF": lambda k, d: K.ExpQuad(numbers(k.length_scale)),
    "Matern": lambda k, d: R.matern(k.nu, numbers(k.length_scale)),
    "RationalQuadratic": lambda k, d: R.rational_quadratic(
        *map(numbers, (k.length_scale, k.alpha))
    ),
    "ExpSineSquared": _periodic,
    "DotProduct": lambda k, d: K.Polynomial(1, numbers(k.sigma_0) ** 2),
    "ConstantKernel": lambda k, d: K.Constant(numbers(k.constant_value)),
    "WhiteKernel": lambda k, d: R.White(numbers(k.noise_level)),
    "Sum": lambda k, d: _kernel(k.k1, d) + _kernel(k.k2, d),
    "Product": lambda k, d: R.times([_kernel(k.k1, d), _kernel(k.k2, d)]),
    "Exponentiation": lambda k, d: R.power(_kernel(k.kernel, d), k.exponent, k),
}


def _units(origin: Foreign, unit: Foreign) -> Units:
    return Units(0.0 if origin is None else numbers(origin), 1.0 if unit is None else numbers(unit))


_SCALERS: dict[str, Callable[[Foreign], Units]] = {
    "StandardScaler": lambda s: _units(s.mean_ if s.with_mean else None, s.scale_),
    "RobustScaler": lambda s: _units(s.center_, s.scale_),
    "MinMaxScaler": lambda s: _units(-s.min_ / s.scale_, 1 / s.scale_),
    "MaxAbsScaler": lambda s: _units(None, s.scale_),
}


def _steps(model: Foreign) -> list[Foreign]:
    if type(model).__name__ != "Pipeline":
        return [] if model is None or model == "passthrough" else [model]
    return [step for _, part in model.steps for step in _steps(part)]


def read(model: Foreign, data: Foreign) -> Reading:
    from sklearn.gaussian_process import GaussianProcessRegressor

    *scalers, last = _steps(model)
    if not isinstance(last, GaussianProcessRegressor):
        raise R.no_counterpart(last, "The model must be, or end in, a GaussianProcessRegressor.")
    if not hasattr(last, "X_train_"):
        raise ValueError("from_model: the GaussianProcessRegressor is not fitted yet")
    for scaler in scalers:
        if getattr(scaler, "clip", False):
            raise R.no_counterpart(f"{type(scaler).__name__} with clip=True")
    inputs = functools.reduce(Units.then, (R.entry(_SCALERS, s)(s) for s in scalers), Units())

    def predict(x: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            return model.predict(x)

    x, y = np.asarray(last.X_train_), R.one_output(np.asarray(last.y_train_))
    # The class has no public name for the statistics of `normalize_y`.
    output = _units(vars(last)["_y_train_mean"], vars(last)["_y_train_std"])
    names = getattr([*scalers, last][0], "feature_names_in_", None)
    kernel, names = _kernel(last.kernel_, x.shape[1]), None if names is None else tuple(names)
    return Reading(
        kernel, x, y, numbers(last.alpha), 0.0, last.kernel_, predict, inputs, output, names
    )
