"""Whether a posterior may be called converged, and if not, why."""

import warnings
from typing import NamedTuple

import numpy as np

from kedict_jax.core.arrays import TURN_ON_X64, to_numpy
from kedict_jax.core.types import ArrayLike
from kedict_jax.gp.posterior import Posterior
from kedict_jax.runtime.staging import detached, to_host
from kedict_jax.runtime.tracing import is_traced


class Tolerance(NamedTuple):
    """For each output, the 95% interval must be within the larger of the two."""

    absolute: np.ndarray
    relative: np.ndarray

    @classmethod
    def of(cls, tol: ArrayLike | None, rtol: ArrayLike | None) -> "Tolerance | None":
        limits = []
        for name, value in (("tol", tol), ("rtol", rtol)):
            limits.append(to_numpy(0.0 if value is None else value, name).astype(float))
            if value is not None and not np.all(limits[-1] > 0):
                raise ValueError(
                    f"{name} must be a positive number, or one for each output, got {value}"
                )
        return None if tol is None and rtol is None else cls(*limits)

    def limits(self, mean: np.ndarray) -> np.ndarray:
        """One for each entry of the mean."""
        if any(limit.shape not in ((), mean.shape, (mean.size,)) for limit in self):
            raise ValueError(
                f"tol and rtol have shapes {self.absolute.shape} and {self.relative.shape}, but f "
                f"has {mean.size} outputs, of shape {mean.shape}"
            )
        with np.errstate(invalid="ignore"):
            return np.fmax(self.absolute.ravel(), self.relative.ravel() * abs(mean.ravel()))


def shortfall(result: Posterior, tolerance: Tolerance | None = None) -> str:
    """Why the result cannot be called converged, if there is a reason."""
    if tolerance is None and is_traced(detached(result.values)):
        return ""
    values = np.asarray(detached(result.values)).reshape(len(result.nodes), -1)
    is_flat = np.all(values == values[:1], axis=0) & (len(values) > 1)
    unseen = (
        f"saw the same value at all {len(values)} nodes, and its error bar cannot know what lies "
        "between them"
    )
    if tolerance is None:
        return unseen if is_flat.all() else ""
    mean, half_width = to_host(detached(result.half_width(0.95)))
    limits, half_width = tolerance.limits(np.asarray(mean)), np.ravel(half_width)
    if np.any(is_flat & (limits < np.inf)):
        return f"{unseen}. If an output is constant, give it an infinite tolerance"
    if np.all(half_width <= limits):
        return ""
    worst = np.argmax(half_width - limits)
    advice = ". A larger n allows more" + f". {TURN_ON_X64}" * (values.dtype == np.float32)
    return (
        f"reached ±{half_width[worst]:.2g} with {len(values)} nodes, short of "
        f"tol={limits[worst]:.2g}{advice}"
    )


def flagged(result: Posterior, caller: str, reason: str) -> Posterior:
    """If there is a reason, the result is not converged, and the user's call gets a warning."""
    if not reason:
        return result
    warnings.warn(f"{caller} {reason}", RuntimeWarning, stacklevel=3)
    return result.replace(converged=False)
