"""What an estimator minimises: the weighted mean of a loss over the rows of the data."""

from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_count
from kedict_jax.core.compiled import compiled
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.estimate.rows import Rows, Table
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.lengths import lengths, stretched
from kedict_jax.kernels.warped import Warped
from kedict_jax.optimize.objective import Loss, Objective
from kedict_jax.optimize.parameters import Bounds, Fixed, Parameters, as_patterns
from kedict_jax.optimize.search import Outcome, Settings
from kedict_jax.runtime.functions import with_detached_functions
from kedict_jax.runtime.precision import float_type, hosted
from kedict_jax.runtime.staging import cond, detached, to_host
from kedict_jax.runtime.types import Flag, Num, Tree


@dataclass(frozen=True)
class Verdict:
    """What a fit must achieve to count as converged."""

    small_step: float = 0.1  # the Newton step that remains, in standard errors
    longest_step: float = 0.01  # in the metric: a parameter that runs off has a longer one ahead
    least_overlap: float = 1e-3  # attraction over repulsion; with less it has not reached the data
    least_share: float = 0.5  # a model that explains less of the data might sit on the outliers
    curvature_power: float = 0.6  # a curvature below eps to this power is rounding, and so flat
    flat_share: float = 1e-4  # of its squared effects: with more where all is flat, it is unknown


VERDICT = Verdict()


@jax.tree_util.register_static
@dataclass(frozen=True)
class Options:
    """The arguments that all estimators take, as `minimum_mmd` documents them."""

    fixed: tuple[str, ...]
    bounds: tuple[tuple[str, tuple[float | None, float | None]], ...]
    batch_size: int | None
    stderr: bool
    settings: Settings
    contaminated: bool

    @classmethod
    def of(
        cls,
        *,
        fixed: Fixed = (),
        bounds: Bounds | None = None,
        batch_size: int | None = None,
        restarts: int = 0,
        max_steps: int,
        stderr: bool = True,
        progress: bool,
        contaminated: bool = False,
    ) -> "Options":
        return cls(
            as_patterns(fixed),
            tuple((name, (low, high)) for name, (low, high) in (bounds or {}).items()),
            None if batch_size is None else as_count(batch_size, "batch_size"),
            bool(stderr),
            Settings(max_steps, restarts=restarts, progress=bool(progress)),
            bool(contaminated),
        )

    def parameters(self, model: Tree) -> Parameters:
        return Parameters.of(model, self.fixed, dict(self.bounds))


class Terms(NamedTuple):
    """A row's loss is repulsion − 2 attraction: for the MMD, K_PP − 2 K_P(y)."""

    repulsion: Array
    attraction: Array


class Metric(NamedTuple):
    """The Gauss–Newton matrix in some basis. All but `rows` are weighted sums over the rows."""

    total: Num
    scales: Num  # the Gram matrix of the slopes of the measures' log scales
    size: Num  # K_PP
    rows: Num  # each row's diagonal, in a regression


class Criterion(Pytree):
    """How a model is compared with the rows."""

    degree: ClassVar[int] = 1  # 2 if a row's loss is itself a mean over the data
    has_leverage: ClassVar[bool] = False  # whether each row has a measure of its own
    most_coordinates: ClassVar[int] = 1024  # with more, a metric at each round costs too much

    @property
    def draws(self) -> int | None:
        """How many random draws stand for the model in a step."""
        return None

    def terms(self, k: Kernel, model: Tree, table: Table, key: Array | None) -> Terms:
        raise NotImplementedError

    def has_own_units(self, model: Tree) -> bool:
        """Whether the free coordinates are a measure's, which move in units of its spread."""
        return False

    def metric(self, problem: "Problem[Self]", factors: Num | None, counts_all: bool) -> Metric:
        raise NotImplementedError

    def row_terms(self, k: Kernel, model: Tree, table: Table, key: Array | None = None) -> Terms:
        """The `terms`, with no attraction from a point outside the domain of the kernel's warp."""
        if not isinstance(k, Warped):
            return self.terms(k, model, table, key)
        covariates, points = table
        inside = jnp.isfinite(jax.vmap(k.warp)(points)).all(axis=1)
        safe = jnp.where(inside[:, None], points, points[jnp.argmax(inside)][None])
        repulsion, attraction = self.terms(k, model, Table(covariates, safe), key)
        return Terms(repulsion, jnp.where(inside, attraction, 0))


@compiled
def _mean_loss(
    model: Tree,
    key: Array | None,
    kernel: Kernel,
    criterion: Criterion,
    rows: Rows,
    batch_size: int | None,
    contaminated: bool,
    pull: Array,
) -> Array:
    """`pull` is 2 for the loss itself, and 0 for its repulsion alone."""
    table, weights = rows.table()
    if batch_size is not None and key is not None:
        index = jax.random.randint(jax.random.fold_in(key, 1), (batch_size,), 0, rows.count)
        table, weights = jax.tree.map(lambda column: column[index], (table, weights))
        weights = weights * rows.count.astype(weights.dtype) / batch_size
    terms = criterion.row_terms(kernel, model, table, key)
    if not contaminated:
        return jnp.sum(weights * (terms.repulsion - pull * terms.attraction))
    # The measure has the mass `share`, and the best one has a closed form.
    repulsion, attraction = (jnp.sum(weights * term) for term in terms)
    share = jnp.clip(attraction / repulsion, VERDICT.least_share, 1)
    return share * (share * repulsion - pull * attraction)


@compiled
def _explained_share(model: Tree, kernel: Kernel, criterion: Criterion, rows: Rows) -> Array:
    table, weights = rows.table()
    repulsion, attraction = (
        jnp.sum(weights * t) for t in criterion.row_terms(kernel, model, table)
    )
    return jnp.minimum(attraction / repulsion, 1)


_STOCHASTIC_LOSS = Loss(_mean_loss)
_EXACT_LOSS = Loss(lambda model, *args: _mean_loss(model, None, *args))


C = TypeVar("C", bound=Criterion)


class Problem(Pytree, Generic[C]):
    """An estimation problem, in one dtype and with its small arrays on the host."""

    criterion: C
    parameters: Parameters
    kernel: Kernel
    rows: Rows
    key: Array
    options: Options

    @classmethod
    def of(
        cls,
        criterion: C,
        parameters: Parameters,
        kernel: Kernel,
        rows: Rows,
        key: Array,
        options: Options,
    ) -> Self:
        if options.batch_size is not None and options.batch_size >= rows.count:
            options = rebuilt(options, batch_size=None)
        if options.contaminated and not lengths(kernel):
            raise ValueError(
                "contaminated=True needs a kernel that fades with distance, as ExpQuad does"
            )
        dtype = float_type((criterion, parameters, kernel, rows))
        if 0 < (size := sum(leaf.size for leaf in parameters.start)) <= criterion.most_coordinates:
            parameters = parameters.with_basis(np.eye(size, dtype=dtype))
        parts = hosted((criterion, parameters.typed(dtype, everywhere=True), kernel, rows), dtype)
        return cls(*parts, key, options)

    @property
    def dtype(self) -> np.dtype:
        return self.rows.sample.points.dtype

    @property
    def is_stochastic(self) -> bool:
        return self.criterion.draws is not None or self.options.batch_size is not None

    @property
    def noise_of_averaging(self) -> float:
        """The variance that a stochastic search adds to a fit, over that of one row's influence."""
        counts = self.criterion.draws, self.options.batch_size
        return sum(2 / (count * (self.options.settings.max_steps + 1)) for count in counts if count)

    @property
    def basis(self) -> Num:
        """For a problem that is known to have one."""
        assert self.parameters.basis is not None
        return self.parameters.basis

    def typical_error(self) -> Num:
        """In the metric, no ordinary standard error is much less."""
        return (10 * self.rows.count.astype(self.dtype)) ** -0.5

    def at(self, values: Num, kernel: Kernel | None = None) -> Self:
        """The same problem from other values of the parameters, and perhaps with another kernel."""
        return rebuilt(self, parameters=self.parameters.at(values), kernel=kernel or self.kernel)

    def kernel_at(self, stretch: Num) -> Kernel:
        """The kernel with its lengthscales times `stretch`."""
        return stretched(self.kernel, cast(Array, stretch))

    def detached(self) -> Self:
        """Without derivatives, also in what its functions close over."""
        return detached(with_detached_functions(self))

    def in_basis(self, basis: Num | None) -> Self:
        basis = None if basis is None else basis.astype(self.dtype)
        return rebuilt(self, parameters=self.parameters.with_basis(basis))

    def metric(self, factors: Num | None = None, *, counts_all: bool = False) -> Metric:
        """With `factors` for the weights, over the rows that the model explains or over all."""
        return to_host(self.criterion.metric(self, factors, counts_all), np.inf)

    def explained_share(self) -> Num:
        return to_host(
            _explained_share(self.parameters.model, self.kernel, self.criterion, self.rows)
        )

    def objective(self, pull: float = 2) -> Objective:
        options = self.options.batch_size, self.options.contaminated
        args = self.kernel, self.criterion, self.rows, *options
        loss, key = (_STOCHASTIC_LOSS, self.key) if self.is_stochastic else (_EXACT_LOSS, None)
        return Objective(loss, self.parameters, (*args, self.dtype.type(pull)), key)

    def loss(self, pull: float = 2) -> Num:
        """At the present values, through the piece that the search compiles anyway."""
        return self.objective(pull).evaluator()(self.parameters.origin.astype(self.dtype)).loss

    def overlaps(self, outcome: Outcome) -> Flag:
        """Far from the data the loss is flat, and that is no success."""

        def is_attracted() -> Flag:
            repulsion = self.at(outcome.values).loss(pull=0)
            return (repulsion - outcome.loss) / 2 > VERDICT.least_overlap * repulsion

        # Only attraction can make the loss negative.
        return cond(outcome.loss < 0, lambda: np.True_, is_attracted)

    def checked_for_overlap(self, outcome: Outcome) -> Outcome:
        return outcome._replace(converged=outcome.converged & self.overlaps(outcome))

    def direct_loss(self, model: Tree) -> Array:
        """Outside `jit`, the library can say why a loss is NaN."""
        return _mean_loss(model, self.key, *self.objective().args)
