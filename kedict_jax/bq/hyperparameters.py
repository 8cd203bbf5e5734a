"""Fitting a given kernel to the values."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.bq.likelihood import (
    FIRST_NOISE_SHARE,
    Evidence,
    factored,
    leave_one_out,
    likelihood,
    search_jitter,
)
from kedict_jax.bq.observations import Observations, as_noise, observe
from kedict_jax.bq.values import root_mean_square
from kedict_jax.core.arrays import default_key
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import positive, static
from kedict_jax.core.pytree import Pytree, owners, rebuilt
from kedict_jax.core.types import ArrayLike, OptionalParameter
from kedict_jax.kernels.base import Kernel, Scaled
from kedict_jax.kernels.stein import Stein
from kedict_jax.kernels.warped import Warped
from kedict_jax.optimize.fitting import FitResult, search_record
from kedict_jax.optimize.implicit import differentiable
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Bounds, Fixed, Parameters, as_patterns, dotted
from kedict_jax.optimize.search import Settings, search
from kedict_jax.runtime.precision import float_type, hosted
from kedict_jax.runtime.progress import search_bar
from kedict_jax.runtime.staging import namespace, nans_allowed, to_device, to_host
from kedict_jax.runtime.tracing import is_traced

Noise = ArrayLike | Literal["fit"]


class KernelFit(FitResult[Scaled]):
    """What `bq.fit` returns: a `FitResult` with the noise beside the kernel.

    Attributes:
        model: The fitted kernel, times its amplitude.
        loss: The negative log marginal likelihood, or the negative log leave-one-out density.
        noise: The variance of the values, as given or fitted.

    Examples:
        >>> result = bq.fit(kernels.ExpQuad(1.0), [0, 10], [2, -2], fixed="lengthscale")
        >>> print(f"{result.model.amplitude:.2f} {result.noise:.2f}")
        4.00 0.00
    """

    noise: Array


class Hyperparameters(Pytree):
    """`amplitude` is None where it has a closed form, and `noise` is then a ratio to it."""

    kernel: Kernel
    amplitude: OptionalParameter = positive(default=None)
    noise: OptionalParameter = positive(default=None)

    def covariance(self, data: Observations, known_noise: Array | float) -> Array:
        k = self.kernel if self.amplitude is None else Scaled(self.kernel, self.amplitude)
        return data.covariance(k, known_noise if self.noise is None else self.noise)


def read_noise(noise: Any, data: Observations) -> tuple[Array | None, bool]:
    """The known noise, which is None if there is none, and whether to fit it instead."""
    if isinstance(noise, str):
        if noise != "fit":
            raise ValueError(f"noise must be a variance or 'fit', got {noise!r}")
        return None, True
    known = as_noise(noise, data)
    return known if is_traced(known) or jax.device_get(known).any() else None, False


def tied_paths(k: Kernel, warps: bool) -> tuple[str, ...]:
    """The parameters that belong to the measure: Stein targets and, on request, warps."""
    fields: dict[type, str] = {Stein: "target"} | ({Warped: "transform"} if warps else {})
    return tuple(
        dotted((*path, jax.tree_util.GetAttrKey(name)))
        for path, node in owners(k)
        if (name := fields.get(type(node))) and Parameters.of(getattr(node, name)).slots
    )


@compiled
def mean_variance(k: Kernel, data: Observations) -> Array:
    """The mean of the kernel's diagonal."""
    diagonal = jnp.diagonal(data.covariance(k, 0.0))
    return jnp.sum(diagonal) / jnp.sum(data.used, dtype=diagonal.dtype)


class Score(Pytree):
    """How `fit` rates hyperparameters. If it `profiles`, the amplitude takes its best value."""

    data: Observations
    known_noise: Any
    jitter: Any
    objective: str = static()
    profiles: bool = static()

    def evidence(self, model: Hyperparameters) -> tuple[Evidence, Array]:
        rate = likelihood if self.objective == "likelihood" else leave_one_out
        matrix = model.covariance(self.data, self.known_noise)
        evidence = rate(factored(matrix, self.data, self.jitter), self.data)
        return evidence, jnp.mean(evidence.amplitudes) if self.profiles else jnp.ones_like(
            self.jitter
        )


@Loss
@compiled
def _loss(model: Hyperparameters, score: Score) -> Array:
    evidence, amplitude = score.evidence(model)
    return evidence.loss(amplitude)


@compiled
def _profiled_amplitude(model: Hyperparameters, score: Score) -> Array:
    return score.evidence(model)[1]


def fit(
    k: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    noise: Noise = 0.0,
    *,
    objective: Literal["likelihood", "loo"] = "likelihood",
    fixed: Fixed = (),
    bounds: Bounds | None = None,
    restarts: int = 0,
    key: Array | int | None = None,
    outputs: ArrayLike | None = None,
    max_steps: int = 200,
    progress: bool = False,
) -> KernelFit:
    """Fit the parameters of `k` and an amplitude, for the zero-mean prior of `posterior`.

    Args:
        k: The start. The target of a Stein kernel stays fixed.
        x: The nodes, of shape (n,) or (n, d).
        y: The values, shaped as for `posterior`.
        noise: The known variance of the values, or "fit".
        objective: "likelihood" maximises log p(y), and "loo" Σ log p(yᵢ | the other values).
        fixed: Paths into `k` of the parameters to leave alone, as in `kedict_jax.fit`.
        bounds: Maps paths into `k` to (low, high), with None for no limit.
        restarts: The number of further searches, from random starts.
        key: For the restarts.
        outputs: For a matrix-valued kernel, the output that each row observes.
        max_steps: The most steps of one search.
        progress: Whether to show a bar.

    Returns:
        The fit, whose `model` and `noise` are ready for `posterior`.

    Raises:
        ValueError: If the data are malformed, `objective` or `noise` is an unknown word, or a path
            matches no parameter.

    Examples:
        >>> result = bq.fit(kernels.ExpQuad(1.0), [0, 10], [3, -3], fixed="lengthscale")
        >>> print(f"{result.model.amplitude:.2f}")
        9.00
    """
    if objective not in ("likelihood", "loo"):
        raise ValueError(f"objective must be 'likelihood' or 'loo', got {objective!r}")
    data = observe(k, x, y, outputs)
    known, fit_noise = read_noise(noise, data)
    fixed = as_patterns(fixed) + tied_paths(k, warps=False)
    settings = Settings(max_steps, restarts=restarts, progress=bool(progress))
    # A free amplitude is fitted outside the kernel, in the units of the values.
    slots = Parameters.of(k, fixed, bounds).slots
    is_free = not isinstance(k, Scaled) or any(
        slot.name == "amplitude" and slot.constraint is k.field_constraints["amplitude"]
        for slot in slots
    )
    fixed += ("amplitude",) * (is_free and isinstance(k, Scaled))
    dtype = float_type((k, data, known))
    k, data, known = hosted((k, data, known), dtype)

    unit = root_mean_square(data.values.reshape(-1, 1))[0] if is_free else dtype.type(1)
    scaled = rebuilt(data, y=data.y / unit)
    shared = scaled.padded()
    known_noise = dtype.type(0) if known is None else shared.padded_noise(known / unit**2)
    jitter = dtype.type(search_jitter(len(data.values), dtype))
    score = Score(shared, known_noise, jitter, objective, is_free and known is None)

    start = Hyperparameters(k)
    if fit_noise or (is_free and not score.profiles):
        height = to_host(mean_variance(k, shared))
        level = height if score.profiles else (scaled.values**2).mean()
        amplitude = 1 / height if is_free and not score.profiles else None
        start = Hyperparameters(k, amplitude, FIRST_NOISE_SHARE * level if fit_noise else None)
    limits = {f"kernel.{path}": ends for path, ends in (bounds or {}).items()}
    parameters = Parameters.of(start, [f"kernel.{path}" for path in fixed], limits).typed(dtype)

    problem = Objective(_loss, parameters, (score,))
    with search_bar(settings.progress, settings.total_steps):
        outcome = differentiable(problem, search(problem, settings, default_key(key)))
    best = parameters.at(outcome.values).model
    scale = to_host(_profiled_amplitude(best, score)) * unit**2
    noise = scale * best.noise if fit_noise else 0 * scale if known is None else known
    with nans_allowed():
        shift = data.values.size * namespace(unit).log(unit)
        outcome = outcome._replace(loss=outcome.loss + shift, history=outcome.history + shift)
    return to_device(KernelFit(_with_amplitude(best, scale), *search_record(outcome), noise))


def _with_amplitude(best: Hyperparameters, scale: Any) -> Scaled:
    amplitude, k = scale if best.amplitude is None else scale * best.amplitude, best.kernel
    return (
        Scaled(k.kernel, k.amplitude * amplitude) if isinstance(k, Scaled) else Scaled(k, amplitude)
    )
