"""`bq.fit`: a given kernel, fitted for a prior whose mean is zero."""

from typing import Literal

from jax import Array

from kedict_jax.core.arrays import default_key
from kedict_jax.core.pytree import rebuilt
from kedict_jax.core.types import ArrayLike
from kedict_jax.gp.fitting import Plan, fit_hyperparameters
from kedict_jax.gp.kernel_prior import Hyperparameters, KernelPrior, Score, tied_paths
from kedict_jax.gp.likelihood import search_jitter
from kedict_jax.gp.observations import Noise, observe, read_noise
from kedict_jax.gp.standardising import root_mean_square
from kedict_jax.kernels.base import Kernel, Scaled
from kedict_jax.optimize.fitting import FitResult, search_record
from kedict_jax.optimize.implicit import differentiable
from kedict_jax.optimize.parameters import Bounds, Fixed, Parameters, as_patterns
from kedict_jax.optimize.search import Outcome, Settings
from kedict_jax.runtime.padding import CUBIC, padded
from kedict_jax.runtime.precision import float_type, hosted
from kedict_jax.runtime.progress import search_bar
from kedict_jax.runtime.staging import namespace, nans_allowed, to_device
from kedict_jax.runtime.types import Num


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
    known_noise = dtype.type(0) if known is None else known / unit**2
    jitter = dtype.type(search_jitter(len(data), dtype))
    score = Score(
        rebuilt(data, y=data.y / unit),
        known_noise,
        jitter,
        spreads=None,
        objective=objective,
        amplitude="fixed" if not is_free else "profiled" if known is None else "searched",
        fits_noise=fit_noise,
    )
    with search_bar(settings.progress, settings.total_steps):
        best, amplitude, outcome = _fit(k, score, fixed, bounds, settings, default_key(key))
    scale = amplitude * unit**2
    noise = scale * best.noise if fit_noise else 0 * scale if known is None else known
    with nans_allowed():
        shift = data.values.size * namespace(unit).log(unit)
        outcome = outcome._replace(loss=outcome.loss + shift, history=outcome.history + shift)
    return to_device(KernelFit(_with_amplitude(best, scale), *search_record(outcome), noise))


@padded(CUBIC, "score")
def _fit(
    k: Kernel,
    score: Score,
    fixed: tuple[str, ...],
    bounds: Bounds | None,
    settings: Settings,
    key: Array,
) -> tuple[Hyperparameters, Num, Outcome]:
    """The best hyperparameters and their profiled amplitude, with derivatives in the data."""
    start = KernelPrior.starting_at(k, score, fixed, bounds)
    found = fit_hyperparameters(start, Plan(search=settings), key).outcome
    assert found is not None
    outcome = differentiable(start.objective, found)
    best = start.at(outcome.values)
    return best.model, best.profiled_amplitude(), outcome


def _with_amplitude(best: Hyperparameters, scale: Num) -> Scaled:
    amplitude, k = scale if best.amplitude is None else scale * best.amplitude, best.kernel
    return (
        Scaled(k.kernel, k.amplitude * amplitude) if isinstance(k, Scaled) else Scaled(k, amplitude)
    )
