"""Fitting a given kernel to the values."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kedict_jax import fitting
from kedict_jax.bq.evidence import Evidence, Objective, leave_one_out, likelihood, search_jitter
from kedict_jax.bq.observations import Observations, as_noise, observe
from kedict_jax.core.arrays import default_key, is_traced
from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import positive
from kedict_jax.core.parameters import Bounds, Fixed, Parameters, as_patterns, dotted
from kedict_jax.core.progress import progress_bar
from kedict_jax.core.pytree import Pytree, owners
from kedict_jax.fitting import FitResult, trimmed
from kedict_jax.kernels.algebra import Scaled
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.stein import Stein
from kedict_jax.kernels.warped import Warped

Noise = ArrayLike | Literal["fit"]


class KernelFit(FitResult):
    """A `FitResult` whose `model` is the kernel with its amplitude, beside the `noise` variance."""

    noise: Array


class Hyperparameters(Pytree):
    """`amplitude` is None where it has a closed form, and `noise` is then a ratio to it."""

    kernel: Kernel
    amplitude: Array = positive(None)
    noise: Array = positive(None)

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
        if (name := fields.get(type(node))) and Parameters(getattr(node, name)).paths
    )


def size_of(values: Array) -> Array:
    """The root mean square of each column without overflow, or 1 where that is zero."""
    largest = jnp.max(jnp.abs(values), axis=0)
    unit = jnp.where(largest > 0, largest, 1)
    return jnp.where(largest > 0, unit * jnp.sqrt(jnp.mean((values / unit[None]) ** 2, 0)), 1)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    objective: Objective
    fit_noise: bool
    free_amplitude: bool
    fixed: tuple[str, ...]
    bounds: tuple[Any, ...]
    restarts: int
    max_steps: int
    progress: bool


def fit(
    k: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    noise: Noise = 0.0,
    *,
    objective: Objective = "likelihood",
    fixed: Fixed = (),
    bounds: Bounds | None = None,
    restarts: int = 0,
    key: Array | None = None,
    outputs: ArrayLike | None = None,
    max_steps: int = 200,
    progress: bool = False,
) -> KernelFit:
    """Fit the parameters of `k` and an amplitude, for the zero-mean prior of `posterior`.

    `objective` is the marginal "likelihood", or "loo" for leave-one-out. `noise` is a known
    variance, or "fit". `fixed`, `bounds` and `restarts` are those of `kedict_jax.fit`, with paths
    into `k`. The target of a Stein kernel stays fixed.
    """
    if objective not in ("likelihood", "loo"):
        raise ValueError(f"objective must be 'likelihood' or 'loo', got {objective!r}")
    data = observe(k, x, y, outputs)
    known, fit_noise = read_noise(noise, data)
    fixed = as_patterns(fixed) + tied_paths(k, warps=False)
    parameters = Parameters(k, fixed, bounds)
    free_amplitude = not isinstance(k, Scaled) or parameters.is_free("amplitude")
    limits = tuple((name, tuple(ends)) for name, ends in (bounds or {}).items())
    settings = Settings(
        objective, fit_noise, free_amplitude, fixed, limits, restarts, max_steps, progress
    )
    with progress_bar(progress, max_steps * (restarts + 1)):
        return trimmed(_fit(k, data, known, default_key(key), settings))


@compiled
def _fit(
    k: Kernel, data: Observations, known: Array | None, key: Array, settings: Settings
) -> KernelFit:
    free = settings.free_amplitude
    unit = size_of(data.values.reshape(-1, 1))[0] if free else jnp.ones((), data.y.dtype)
    values, known_noise = data.values / unit, 0.0 if known is None else known / unit**2
    height = jnp.mean(jnp.diagonal(data.covariance(k, 0.0)))
    closed_form = free and known is None
    level = height if closed_form else jnp.mean(values**2)
    start = Hyperparameters(
        k,
        amplitude=1 / height if free and not closed_form else None,
        noise=0.01 * level if settings.fit_noise else None,
    )
    measure = likelihood if settings.objective == "likelihood" else leave_one_out

    def judge(model: Hyperparameters) -> tuple[Evidence, Array]:
        jitter = search_jitter(len(values), values.dtype)
        evidence = measure(model.covariance(data, known_noise), values, jitter)
        return evidence, jnp.mean(evidence.amplitudes) if closed_form else jnp.ones_like(height)

    def loss(model: Hyperparameters) -> Array:
        evidence, amplitude = judge(model)
        return evidence.loss(amplitude)

    fixed = settings.fixed + ("amplitude",) * (free and isinstance(k, Scaled))
    result = fitting.fit(
        loss,
        start,
        [f"kernel.{path}" for path in fixed],
        max_steps=settings.max_steps,
        progress=settings.progress,
        bounds={f"kernel.{path}": ends for path, ends in settings.bounds},
        restarts=settings.restarts,
        key=key,
    )
    best = result.model
    scale = judge(best)[1] * unit**2
    amplitude = scale if best.amplitude is None else scale * best.amplitude
    inner = best.kernel
    model = (
        Scaled(inner.kernel, inner.amplitude * amplitude)
        if isinstance(inner, Scaled)
        else Scaled(inner, amplitude)
    )
    noise = scale * best.noise if settings.fit_noise else 0 * scale if known is None else known
    shift = values.size * jnp.log(unit)
    return KernelFit(
        model, result.loss + shift, result.converged, result.steps, result.history + shift, noise
    )
