"""Any kernel of the dictionary as a prior whose hyperparameters can be fitted."""

from typing import Literal, Self

import jax
import jax.numpy as jnp
from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.core.fields import positive, static
from kedict_jax.core.pytree import Pytree, owners, rebuilt
from kedict_jax.core.types import OptionalParameter
from kedict_jax.gp.fitting import BELIEFS
from kedict_jax.gp.likelihood import (
    Evidence,
    factored,
    leave_one_out,
    likelihood,
    restricted_likelihood,
)
from kedict_jax.gp.observations import Observations
from kedict_jax.kernels.base import Kernel, Scaled
from kedict_jax.kernels.lengths import lengths, stretched
from kedict_jax.kernels.stein import Stein
from kedict_jax.kernels.warped import Warped
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Bounds, Parameters, dotted, flattened
from kedict_jax.optimize.search import Outcome, Settings, search
from kedict_jax.runtime.padding import pad
from kedict_jax.runtime.staging import to_host
from kedict_jax.runtime.types import Num, Scalar

_RATINGS = {"likelihood": likelihood, "loo": leave_one_out, "restricted": restricted_likelihood}
_MANY_ROWS = 256  # beyond them an unused gradient costs more than compiling the loss alone


class Hyperparameters(Pytree):
    """`amplitude` is None where it has a closed form, and `noise` is then a ratio to it."""

    kernel: Kernel
    amplitude: OptionalParameter = positive(default=None)
    noise: OptionalParameter = positive(default=None)


class Score(Pytree):
    """How hyperparameters are rated.

    A "profiled" amplitude takes its best value, which known noise forbids. With `spreads`, the
    lengthscales have a prior in those units.
    """

    data: Observations
    known_noise: Scalar
    jitter: Num
    spreads: Num | None
    objective: Literal["likelihood", "loo", "restricted"] = static()
    amplitude: Literal["fixed", "searched", "profiled"] = static()
    fits_noise: bool = static()

    def evidence(self, model: Hyperparameters) -> tuple[Evidence, Num]:
        """The evidence at amplitude 1, and the amplitudes that it is rated at."""
        k = model.kernel if model.amplitude is None else Scaled(model.kernel, model.amplitude)
        matrix = self.data.covariance(k, self.known_noise if model.noise is None else model.noise)
        evidence = _RATINGS[self.objective](factored(matrix, self.data, self.jitter), self.data)
        if self.amplitude != "profiled":
            return evidence, jnp.ones_like(self.jitter)
        # Only under an unknown mean does each integrand have an amplitude of its own.
        each = evidence.amplitudes
        return evidence, each if self.objective == "restricted" else jnp.mean(each)


@pad.register
def _(score: Score, limit: int) -> Score:
    return rebuilt(score, data=pad(score.data, limit), known_noise=pad(score.known_noise, limit))


@Loss
@compiled
def _loss(model: Hyperparameters, score: Score) -> Num:
    evidence, amplitudes = score.evidence(model)
    if score.spreads is None:
        return evidence.loss(amplitudes)
    logs = jnp.log(flattened(lengths(model.kernel)).astype(score.jitter.dtype) / score.spreads)
    z_scores = (logs - BELIEFS.log_length_mean) / BELIEFS.log_length_std
    return evidence.loss(amplitudes) + jnp.sum(z_scores**2) / 2


@compiled
def _amplitude(model: Hyperparameters, score: Score) -> Num:
    return score.evidence(model)[1]


@compiled
def _mean_squares(k: Kernel, data: Observations) -> tuple[Num, Num]:
    """Of the values: as the kernel expects it, and as they have it."""
    diagonal = jnp.diagonal(data.covariance(k, 0.0))
    count = jnp.sum(data.used, dtype=diagonal.dtype)
    return jnp.sum(diagonal) / count, jnp.mean(jnp.sum(data.values**2, axis=0)) / count


class KernelPrior(Pytree):
    """A `Prior` whose gradient comes from JAX. `fixed` holds paths into the kernel."""

    parameters: Parameters
    score: Score
    fixed: tuple[str, ...] = static()

    @classmethod
    def starting_at(
        cls, k: Kernel, score: Score, fixed: tuple[str, ...], bounds: Bounds | None = None
    ) -> Self:
        amplitude = noise = None
        if score.fits_noise or score.amplitude == "searched":
            expected, seen = to_host(_mean_squares(k, score.data))
            if score.amplitude == "searched":
                amplitude = 1 / expected
            if score.fits_noise:
                level = expected if score.amplitude == "profiled" else seen
                noise = BELIEFS.first_noise_share * level
        parameters = Parameters.of(
            Hyperparameters(k, amplitude, noise),
            [f"kernel.{path}" for path in fixed],
            {f"kernel.{path}": ends for path, ends in (bounds or {}).items()},
        )
        return cls(parameters.typed(score.jitter.dtype), score, fixed)

    @property
    def model(self) -> Hyperparameters:
        return self.parameters.model

    @property
    def jitter(self) -> Num:
        return self.score.jitter

    @property
    def objective(self) -> Objective:
        return Objective(_loss, self.parameters, (self.score,))

    def profiled_amplitude(self) -> Num:
        return to_host(_amplitude(self.model, self.score))

    def loss(self) -> Num:
        if len(self.score.data) > _MANY_ROWS:
            return to_host(_loss.function(self.model, self.score))
        return self.objective.evaluator()(self.parameters.origin).loss

    def at(self, values: Num) -> Self:
        return rebuilt(self, parameters=self.parameters.at(values))

    def stretched(self, factor: Num) -> Self:
        return self.starting_at(stretched(self.model.kernel, factor), self.score, self.fixed)

    def with_jitter(self, jitter: Num) -> Self:
        return rebuilt(self, score=rebuilt(self.score, jitter=jitter))

    def searched(self, settings: Settings, key: Array | None) -> tuple[Self, Outcome]:
        outcome = search(self.objective, settings, key)
        return self.at(outcome.values), outcome


def tied_paths(k: Kernel, *, warps: bool) -> tuple[str, ...]:
    """The parameters that belong to the measure: Stein targets and, on request, warps."""
    fields: dict[type, str] = {Stein: "target"} | ({Warped: "transform"} if warps else {})
    return tuple(
        dotted((*path, jax.tree_util.GetAttrKey(name)))
        for path, node in owners(k)
        if (name := fields.get(type(node))) and Parameters.of(getattr(node, name)).slots
    )
