"""What an estimator minimises: the weighted mean of a loss over the rows of the data."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_count
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.estimate.rows import Rows
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.lengths import lengths
from kedict_jax.kernels.warped import Warped
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Bounds, Fixed, Parameters, as_patterns
from kedict_jax.optimize.preconditioning import MOST_PRECONDITIONED, whitening_basis
from kedict_jax.optimize.search import Outcome, Settings, search
from kedict_jax.runtime.functions import with_detached_functions
from kedict_jax.runtime.precision import float_type, hosted
from kedict_jax.runtime.staging import cond, detached, to_host

# A fit has reached the data if they attract the model by this share of its own repulsion.
_LEAST_OVERLAP = 1e-3
# A model that could explain less than half of the data might settle on the outliers.
LEAST_SHARE = 0.5


@jax.tree_util.register_static
@dataclass(frozen=True)
class Options:
    """The arguments that all estimators take, as `minimum_mmd` documents them."""

    fixed: tuple[str, ...]
    bounds: tuple[Any, ...]
    batch_size: int | None
    stderr: bool
    settings: Settings
    contaminated: bool = False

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
        contaminated: bool = False,
    ) -> "Options":
        return cls(
            as_patterns(fixed),
            tuple((name, tuple(ends)) for name, ends in (bounds or {}).items()),
            None if batch_size is None else as_count(batch_size, "batch_size"),
            bool(stderr),
            Settings(max_steps, restarts=restarts, progress=bool(progress)),
            bool(contaminated),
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

    def is_preconditioned(self, model: Any) -> bool:
        """Whether the model's own coordinates may have any units."""
        return False

    def slopes(self, problem: "Problem") -> Any:
        """If so, a Jacobian that says how far each coordinate moves the model's measures."""
        raise NotImplementedError

    def row_terms(
        self, k: Kernel, model: Any, table: Any, key: Array | None = None
    ) -> tuple[Array, Array]:
        """The `terms`, with no attraction from a point outside the domain of the kernel's warp."""
        if not isinstance(k, Warped):
            return self.terms(k, model, table, key)
        covariates, points = table
        inside = jnp.isfinite(jax.vmap(k.warp)(points)).all(axis=1)
        safe = jnp.where(inside[:, None], points, points[jnp.argmax(inside)][None])
        repulsion, attraction = self.terms(k, model, (covariates, safe), key)
        return repulsion, jnp.where(inside, attraction, 0)


@compiled
def _mean_loss(
    model: Any,
    key: Array | None,
    kernel: Kernel,
    criterion: Criterion,
    rows: Rows,
    options: tuple[int | None, bool],
    pull: Array,
) -> Array:
    """`pull` is 2 for the loss itself, and 0 for its repulsion alone."""
    (table, weights), (batch_size, contaminated) = rows.table(), options
    if batch_size is not None and key is not None:
        index = jax.random.randint(jax.random.fold_in(key, 1), (batch_size,), 0, rows.count)
        table, weights = jax.tree.map(lambda column: column[index], (table, weights))
        weights = weights * rows.count.astype(weights.dtype) / batch_size
    terms = criterion.row_terms(kernel, model, table, key)
    if not contaminated:
        return jnp.sum(weights * (terms[0] - pull * terms[1]))
    # The measure has the mass `share`, and the best one has a closed form.
    repulsion, attraction = (jnp.sum(weights * term) for term in terms)
    share = jnp.clip(attraction / repulsion, LEAST_SHARE, 1)
    return share * (share * repulsion - pull * attraction)


@compiled
def _explained_share(model: Any, kernel: Kernel, criterion: Criterion, rows: Rows) -> Array:
    table, weights = rows.table()
    repulsion, attraction = (
        jnp.sum(weights * t) for t in criterion.row_terms(kernel, model, table)
    )
    return jnp.minimum(attraction / repulsion, 1)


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
        if options.contaminated and not lengths(kernel):
            raise ValueError(
                "contaminated=True needs a kernel that fades with distance, as ExpQuad does"
            )
        dtype = float_type((criterion, parameters, kernel, rows))
        size = sum(leaf.size for leaf in parameters.start)
        if 0 < size <= MOST_PRECONDITIONED and criterion.is_preconditioned(parameters.model):
            parameters = parameters.with_basis(np.eye(size, dtype=dtype))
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

    def detached(self) -> "Problem":
        """Without derivatives, also in what its functions close over."""
        return detached(with_detached_functions(self))

    def preconditioned_like(self, other: "Problem") -> "Problem":
        """In coordinates that suit the values and the kernel of `other`."""
        if self.parameters.basis is None:
            return self
        plain = rebuilt(other, parameters=other.parameters.with_basis(None)).detached()
        try:
            basis = whitening_basis(self.criterion.slopes(plain))
        except NotImplementedError:  # the model cannot be sampled
            return self
        return rebuilt(self, parameters=self.parameters.with_basis(basis.astype(self.dtype)))

    def preconditioned(self) -> "Problem":
        return self.preconditioned_like(self)

    def explained_share(self) -> Any:
        return to_host(
            _explained_share(self.parameters.model, self.kernel, self.criterion, self.rows)
        )

    def objective(self, pull: float = 2) -> Objective:
        options = self.options.batch_size, self.options.contaminated
        args = self.kernel, self.criterion, self.rows, options
        loss, key = (_STOCHASTIC_LOSS, self.key) if self.is_stochastic else (_EXACT_LOSS, None)
        return Objective(loss, self.parameters, (*args, self.dtype.type(pull)), key)

    def loss(self, pull: float = 2) -> Any:
        """At the present values, through the piece that the search compiles anyway."""
        return self.objective(pull).evaluator()(self.parameters.origin.astype(self.dtype)).loss

    def search(self) -> Outcome:
        return search(self.objective(), self.options.settings, self.key)

    def overlaps(self, outcome: Outcome) -> Any:
        """Far from the data the loss is flat, and that is no success."""

        def is_attracted() -> Any:
            repulsion = self.at(outcome.values).loss(pull=0)
            return (repulsion - outcome.loss) / 2 > _LEAST_OVERLAP * repulsion

        # Only attraction can make the loss negative.
        return cond(outcome.loss < 0, lambda: np.True_, is_attracted)

    def checked_for_overlap(self, outcome: Outcome) -> Outcome:
        return outcome._replace(converged=outcome.converged & self.overlaps(outcome))

    def direct_loss(self, model: Any) -> Any:
        """Outside `jit`, the library can say why a loss is NaN."""
        return _mean_loss(model, self.key, *self.objective().args)
