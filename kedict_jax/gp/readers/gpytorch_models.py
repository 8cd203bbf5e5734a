"""GPyTorch's exact models, and those of BoTorch with their affine transforms."""

import copy
import functools
import math
from collections.abc import Callable

import numpy as np

from kedict_jax import kernels as K
from kedict_jax.gp.readers import reading as R
from kedict_jax.gp.readers.reading import Foreign, Reading, Units


def _numbers(tensor: Foreign) -> np.ndarray:
    return R.numbers(tensor.detach().numpy())


def _kernel(k: Foreign, dim: int) -> K.Kernel:
    active = None if k.active_dims is None else k.active_dims.numpy()
    return R.on_columns(functools.partial(_on_all_columns, k), active, dim)


def _on_all_columns(k: Foreign, dim: int) -> K.Kernel:
    return R.entry(_KERNELS, k)(k, dim)


def _cosine(k: Foreign, dim: int) -> K.Kernel:
    R.on_the_line(k, dim)
    return R.cosine(2 * _numbers(k.period_length))


def _spectral(k: Foreign, dim: int) -> K.Kernel:
    weights = _numbers(k.mixture_weights).reshape(-1)
    scales, means = (_numbers(x).reshape(-1, dim).T for x in (k.mixture_scales, k.mixture_means))
    axes = zip(1 / (math.tau * scales), math.tau * means, strict=True)
    factors = [K.SpectralMixture(weights, lengths, waves) for lengths, waves in axes]
    return factors[0] if dim == 1 else K.TensorProduct(factors)


def _linear(k: Foreign, dim: int) -> K.Kernel:
    variance = _numbers(k.variance)
    if variance.ndim:
        return R.in_units(K.Linear(), Units(unit=variance**-0.5))
    return K.Scaled(K.Linear(), variance)


_KERNELS: dict[str, Callable[[Foreign, int], K.Kernel]] = {
    "RBFKernel": lambda k, d: K.ExpQuad(_numbers(k.lengthscale)),
    "MaternKernel": lambda k, d: R.matern(k.nu, _numbers(k.lengthscale)),
    "RQKernel": lambda k, d: R.rational_quadratic(_numbers(k.lengthscale), _numbers(k.alpha)),
    "PeriodicKernel": lambda k, d: R.periodic(
        np.sqrt(_numbers(k.lengthscale)), _numbers(k.period_length), d
    ),
    "CosineKernel": _cosine,
    "SpectralMixtureKernel": _spectral,
    "LinearKernel": _linear,
    "PolynomialKernel": lambda k, d: K.Polynomial(k.power, _numbers(k.offset)),
    "ConstantKernel": lambda k, d: K.Constant(_numbers(k.constant)),
    # It takes over the active dimensions of its base.
    "ScaleKernel": lambda k, d: K.Scaled(
        _on_all_columns(k.base_kernel, d), _numbers(k.outputscale)
    ),
    "AdditiveKernel": lambda k, d: K.Sum(_kernel(part, d) for part in k.kernels),
    "ProductKernel": lambda k, d: R.times(_kernel(part, d) for part in k.kernels),
}
_MEANS: dict[str, Callable[[Foreign], float]] = {
    "ZeroMean": lambda m: 0.0,
    "ConstantMean": lambda m: float(_numbers(m.constant)),
}
_NOISES: dict[str, Callable[[Foreign], np.ndarray]] = dict.fromkeys(
    ("GaussianLikelihood", "FixedNoiseGaussianLikelihood"), lambda part: _numbers(part.noise)
)


def _affine(t: Foreign, dim: int) -> Units:
    origin, unit = np.zeros(dim), np.ones(dim)
    columns = t.indices.numpy() if hasattr(t, "indices") else slice(None)
    origin[columns], unit[columns] = _numbers(t.offset), _numbers(t.coefficient)
    return Units(-origin / unit, 1 / unit) if t.reverse else Units(origin, unit)


def _units(t: Foreign, dim: int) -> Units:
    return Units() if t is None else R.entry(_TRANSFORMS, t)(t, dim)


_TRANSFORMS: dict[str, Callable[[Foreign, int], Units]] = {
    **dict.fromkeys(("Normalize", "InputStandardize", "AffineInputTransform"), _affine),
    "Standardize": lambda t, d: Units(_numbers(t.means), _numbers(t.stdvs)),
    **dict.fromkeys(
        ("ChainedInputTransform", "ChainedOutcomeTransform"),
        lambda t, d: functools.reduce(Units.then, (_units(part, d) for part in t.values())),
    ),
}


def _only(model: Foreign, kind: type, name: str) -> Foreign:
    """The model's one child of this class, whatever its author called it."""
    found = [child for child in model.children() if isinstance(child, kind)]
    if len(found) != 1:
        raise R.no_counterpart(model, f"It must have one {name} module, but has {len(found)}.")
    return found[0]


def read(model: Foreign, data: Foreign) -> Reading:
    import gpytorch
    import torch

    if not isinstance(model, gpytorch.models.ExactGP) or not model.train_inputs:
        raise R.no_counterpart(model, "The model must be an ExactGP that holds its data.")
    # A copy leaves the user's model in its mode. BoTorch transforms its data in `eval`.
    model = copy.deepcopy(model).train().cpu().double().eval()
    x, y = model.train_inputs[0].detach().numpy(), model.train_targets.detach().numpy()
    if len(model.train_inputs) > 1 or x.ndim > 2 or y.ndim > 1:
        raise R.no_counterpart(model, f"It must have one output and no batch, but y is {y.shape}.")
    theirs, mean = (
        _only(model, gpytorch.kernels.Kernel, "kernel"),
        _only(model, gpytorch.means.Mean, "mean"),
    )

    def gram(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return theirs(torch.tensor(a), torch.tensor(b)).to_dense().detach().numpy()

    posterior: Foreign = getattr(model, "posterior", model)

    def predict(points: np.ndarray) -> np.ndarray:
        with torch.no_grad(), gpytorch.settings.max_cholesky_size(len(y) + len(points)):
            return posterior(torch.tensor(points)).mean.numpy()

    dim = x.shape[1]
    inputs, output = (
        _units(getattr(model, f"{s}_transform", None), dim) for s in ("input", "outcome")
    )
    noise, level = R.entry(_NOISES, model.likelihood)(model.likelihood), R.entry(_MEANS, mean)(mean)
    return Reading(_kernel(theirs, dim), x, y, noise, level, gram, predict, inputs, output)
