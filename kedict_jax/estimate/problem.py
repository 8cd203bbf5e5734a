"""What an estimator minimises: the weighted mean of a loss over the rows of the data."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_count
from kedict_jax.core.compiled import compiled, float_type, hosted
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.core.staging import cond
from kedict_jax.estimate.rows import Rows
from kedict_jax.kernels.base import Kernel
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Bounds, Fixed, Parameters, as_patterns
from kedict_jax.optimize.search import Outcome, Settings, search

# A fit has reached the data if they attract the model by this share of its own repulsion.
_LEAST_OVERLAP = 1e-3


@jax.tree_util.register_static
@dataclass(frozen=True)
class Options:
    """The arguments that all estimators take, as `minimum_mmd` documents them."""

    fixed: tuple[str, ...]
    bounds: tuple[Any, ...]
    batch_size: int | None
    stderr: bool
    settings: Settings

    @classmethod
    def of(
        cls,
        fixed: Fixed,
        bounds: Bounds | None,
        batch_size: int | None,
        restarts: int,
        max_steps: int,
        stderr: bool,
        progress: bool,
    ) -> "Options":
        return cls(
            as_patterns(fixed),
            tuple((name, tuple(ends)) for name, ends in (bounds or {}).items()),
            None if batch_size is None else as_count(batch_size, "batch_size"),
            bool(stderr),
            Settings(max_steps, restarts=restarts, progress=bool(progress)),
        )

    def parameters(self, model: Any) -> Parameters:
        return Parameters.of(model, self.fixed, dict(self.bounds))


class Criterion(Pytree):
    """A row's loss is repulsion − 2 attraction: for the MMD, K_PP − 2 K_P(y)."""

    degree: ClassVar[int] = 1  # 2 if a row's loss is itself a mean over the data

    @property
    def is_random(self) -> bool:
        return False

    def terms(self, k: Kernel, model: Any, table: Any, key: Array | None) -> tuple[Array, Array]:
        """Repulsion and attraction, for the covariates and points in `table`."""
        raise NotImplementedError

    def losses(self, k: Kernel, model: Any, table: Any) -> Array:
        repulsion, attraction = self.terms(k, model, table, None)
        return repulsion - 2 * attraction


@compiled
def _mean_loss(
    model: Any,
    key: Array | None,
    kernel: Kernel,
    criterion: Criterion,
    rows: Rows,
    batch_size: int | None,
    pull: Array,
) -> Array:
    """`pull` is 2 for the loss itself, and 0 for its repulsion alone."""
    table, weights = rows.table()
    if batch_size is not None and key is not None:
        index = jax.random.randint(jax.random.fold_in(key, 1), (batch_size,), 0, rows.count)
        table, weights = jax.tree.map(lambda column: column[index], (table, weights))
        weights = weights * rows.count.astype(weights.dtype) / batch_size
    repulsion, attraction = criterion.terms(kernel, model, table, key)
    return jnp.sum(weights * (repulsion - pull * attraction))


_STOCHASTIC_LOSS = Loss(_mean_loss)
_EXACT_LOSS = Loss(lambda model, *args: _mean_loss(model, None, *args))


class Problem(Pytree):
    """An estimation problem, in one dtype and with its small arrays on the host."""

    criterion: Criterion
    parameters: Parameters
    kernel: Kernel
    rows: Rows
    key: Array
    options: Options

    @classmethod
    def of(
        cls,
        criterion: Criterion,
        parameters: Parameters,
        kernel: Kernel,
        rows: Rows,
        key: Array,
        options: Options,
    ) -> "Problem":
        if options.batch_size is not None and options.batch_size >= rows.count:
            options = rebuilt(options, batch_size=None)
        dtype = float_type((criterion, parameters, kernel, rows))
        parts = hosted((criterion, parameters.typed(dtype, everywhere=True), kernel, rows), dtype)
        return cls(*parts, key, options)

    @property
    def dtype(self) -> Any:
        return self.rows.sample.points.dtype

    @property
    def is_stochastic(self) -> bool:
        return self.criterion.is_random or self.options.batch_size is not None

    def at(self, values: Any, kernel: Kernel | None = None) -> "Problem":
        """The same problem from other values of the parameters, and perhaps with another kernel."""
        return rebuilt(self, parameters=self.parameters.at(values), kernel=kernel or self.kernel)

    def objective(self, pull: float = 2) -> Objective:
        args = self.kernel, self.criterion, self.rows, self.options.batch_size
        loss, key = (_STOCHASTIC_LOSS, self.key) if self.is_stochastic else (_EXACT_LOSS, None)
        return Objective(loss, self.parameters, (*args, self.dtype.type(pull)), key)

    def loss(self, pull: float = 2) -> Any:
        """At the present values, through the piece that the search compiles anyway."""
        return self.objective(pull).evaluator()(self.parameters.origin.astype(self.dtype)).loss

    def search(self) -> Outcome:
        return search(self.objective(), self.options.settings, self.key)

    def checked_for_overlap(self, outcome: Outcome) -> Outcome:
        """Far from the data the loss is flat, and that is no success."""

        def overlaps() -> Any:
            repulsion = self.at(outcome.values).loss(pull=0)
            return (repulsion - outcome.loss) / 2 > _LEAST_OVERLAP * repulsion

        # Only attraction can make the loss negative.
        has_reached = cond(outcome.loss < 0, lambda: np.True_, overlaps)
        return outcome._replace(converged=outcome.converged & has_reached)

    def explain_nan(self) -> None:
        """Outside `jit`, the library can say why a loss is NaN."""
        _mean_loss(self.parameters.model, self.key, *self.objective().args)
