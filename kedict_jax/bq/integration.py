"""From an integrand to its integral, in one call."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

from kedict_jax.bq.automatic import posterior_from
from kedict_jax.bq.convergence import Tolerance, flagged, shortfall
from kedict_jax.bq.design import Design, design_for, distinct, plain_weights, remaining
from kedict_jax.bq.evaluations import Evaluations, Integrand
from kedict_jax.bq.sequences.design import MOST_POINTS, LongDesign, reach
from kedict_jax.bq.sequences.posterior import long_posterior
from kedict_jax.bq.sequences.spectral import group_size
from kedict_jax.core.arrays import as_count, as_float, default_key, to_numpy
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.core.types import ArrayLike
from kedict_jax.gp.observations import MAX_NODES, Noise, check_points_of, observe, read_noise
from kedict_jax.gp.posterior import Posterior
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.measures.base import Measure, MeasureLike
from kedict_jax.measures.numerical import checked_measure, reweight
from kedict_jax.measures.unnormalized import Unnormalized
from kedict_jax.runtime.inspection import is_continuous
from kedict_jax.runtime.precision import float_type
from kedict_jax.runtime.progress import counting_bar
from kedict_jax.runtime.staging import detached, to_device, to_host
from kedict_jax.runtime.tracing import evaluated_now, is_traced
from kedict_jax.runtime.types import Num

_BUDGET_WITH_TOLERANCE = 1024
_DENSE_STAGE = 1024  # in a longer run, the most values that get the dense posterior
_FEWEST_POINTS = 64  # of a sequence, for its spectrum to give an error bar


def integrate(
    f: Integrand,
    P: MeasureLike,
    n: int | None = None,
    tol: ArrayLike | None = None,
    kernel: Kernel | None = None,
    key: Array | int | None = None,
    *,
    rtol: ArrayLike | None = None,
    noise: Noise | None = None,
    known: tuple[ArrayLike, ArrayLike] | None = None,
    proposal: MeasureLike | None = None,
    vectorized: bool = False,
    progress: bool = False,
) -> Posterior:
    """The posterior of ∫f dP from nodes of its own choice, with all fitting done by `from_data`.

    In up to three dimensions the nodes reach far into the tails and close to the ends. In more they
    are a lattice, or with a tolerance Sobol points. No value is lost: any exception, Ctrl-C too,
    carries the `nodes` and `values` so far, for `known`.

    With n above 8,192 the nodes are an extensible lattice, or above three dimensions Sobol points.
    Past 1,024 of them the kernel is `PeriodicSobolev` or `Walsh`, whose Gram matrix a fast
    transform diagonalises, so the time is O(n log n) and the memory O(nd).

    Args:
        f: Gets one point, as a NumPy value, and may use JAX or plain NumPy. It returns a number, or
            an array for several integrands.
        P: A measure that `discretize` can place Sobol points in.
        n: The budget of evaluations. The default is 64 for each dimension up to 1,024, or 1,024
            with a tolerance. The most is 2²⁴.
        tol: The nodes double until the 95% interval is within ±tol, or the budget is spent. It is
            a number, or one for each output.
        kernel: The form of the prior, as in `from_data`, for at most 8,192 nodes.
        key: A random key or a seed, which shifts the nodes.
        rtol: Like `tol`, as a share of the estimate. With both, the wider one holds.
        noise: The variance of each value, or "fit". By default it is fitted if a prior with noise
            explains the values best. Past 8,192 nodes the error bar finds any noise by itself.
        known: The `nodes` and `values` of an earlier posterior or exception. They count towards n.
        proposal: A measure Q with a density. The integral is then taken as ∫f p / q dQ.
        vectorized: Whether `f` takes a batch of points.
        progress: Whether to show a bar.

    Returns:
        The posterior. If the tolerance is missed, or an output has the same value at every node,
        `converged` is false and a `RuntimeWarning` is given.

    Raises:
        ValueError: If P is `Unnormalized`, `noise` is not one variance, `tol` is not positive, n
            exceeds 2²⁴, or a value of `f` is not finite or has the wrong shape. Past 8,192 nodes
            also if a kernel is given, P or the key is traced, or more than 8,192 `known` nodes are
            not of this key's sequence.
        NoClosedForm: If the kernel, or every default kernel, has no formula under P.

    Examples:
        >>> post = bq.integrate(lambda x: x**2, measures.Uniform(0, 1), n=16)
        >>> print(f"{post.mean:.4f}")
        0.3333
    """
    P = checked_measure(P)
    if isinstance(P, Unnormalized):
        raise ValueError("integrate needs a normalised measure: use bq.expectation with a sample")
    tolerance = Tolerance.of(tol, rtol)
    _check_noise(noise)
    if proposal is not None:
        proposal = checked_measure(proposal, "proposal")
        f, P = reweight(f, P, proposal), proposal
    if kernel is not None:
        check_kernel(kernel, P.event_size)
    if n is None:
        n = _BUDGET_WITH_TOLERANCE if tolerance else min(64 * P.event_size, _BUDGET_WITH_TOLERANCE)
    if (n := as_count(n, "n")) > MOST_POINTS:
        raise ValueError(f"integrate takes at most 2²⁴ = {MOST_POINTS:,} nodes, got n = {n:,}")

    with counting_bar(progress, n, desc="integrate", unit="node") as advance:
        calls = Evaluations(f, "f", vectorized, advance)
        if known is not None:
            _recall(calls, known, P)
        # The first round has 32 nodes for each dimension, and each later one doubles them.
        first = 2 ** (16 * P.event_size).bit_length() if tolerance else n
        if max(n, calls.count) <= MAX_NODES:
            is_fixed = is_traced(P) and not _nodes_may_move(f, P, vectorized)
            source = detached(P) if is_fixed else P
            design = design_for(source, n, default_key(key), extends=tolerance is not None)
            solve = functools.partial(
                posterior_from, P, kernel=kernel, noise=noise, nodes_are_fixed=is_fixed
            )
            rounds = _dense_rounds(calls, solve, kernel, design, first)
        elif kernel is None:
            rounds = _long_rounds(calls, P, noise, key, n, first)
        else:
            raise ValueError(
                f"with a kernel of your own, integrate takes at most {MAX_NODES:,} nodes, got "
                f"{max(n, calls.count):,}: its time is cubic. Leave the kernel out to go further"
            )
        with calls.kept_on_failure():
            for result in rounds:
                if not (reason := shortfall(result, tolerance)):
                    break
            return flagged(result, "integrate", reason)


def _check_noise(noise: Noise | None) -> None:
    """Before any evaluation is spent."""
    if noise is None:
        return
    if not isinstance(noise, str) and (shape := as_float(noise, "noise").shape):
        raise ValueError(
            f"noise has shape {shape}, but integrate takes one variance for all nodes. Give one "
            "for each node to from_data"
        )
    read_noise(noise, observe(None, [0.0], [0.0]))


def _nodes_may_move(f: Integrand, P: Measure, vectorized: bool) -> bool:
    """Whether a derivative in P may go through the nodes, which keeps the most digits.

    That misses any jump, and needs the slope of f. Otherwise it goes through the weights.
    """
    shape = (1, *P.event_shape) if vectorized else P.event_shape
    return is_continuous(f, jax.ShapeDtypeStruct(shape, float_type(P)))


def _dense_rounds(
    calls: Evaluations,
    solve: Callable[..., Posterior],
    kernel: Kernel | None,
    design: Design,
    goal: int,
) -> Iterator[Posterior]:
    """The posterior after each doubling, until the design is spent."""
    pending = distinct(design.points)
    if calls.count:
        pending = remaining(pending, calls.nodes)
    while True:
        if len(batch := pending[: max(goal - calls.count, 0)]):
            calls.evaluate(batch)
        pending, goal = pending[len(batch) :], 2 * calls.count
        nodes, values = _recorded(calls)
        yield solve(observe(kernel, nodes, values), plain=plain_weights(design, nodes))
        if not len(pending):
            return


def _long_design(P: Measure, n: int, key: Array | int | None) -> LongDesign:
    with evaluated_now():
        return LongDesign(P, n, default_key(key))


def _long_rounds(
    calls: Evaluations, P: Measure, noise: Noise | None, key: Array | int | None, n: int, goal: int
) -> Iterator[Posterior]:
    """The same past the dense limit. One sequence serves both posteriors, so all values count."""
    design = _long_design(P, max(n, reach(calls.count)), key)
    covered, others = design.covered(calls.nodes)
    last = n - others
    if calls.count >= n:  # all that is known counts, but a few far nodes must not prolong the run
        last = max(last, min(covered, 2 * (calls.count - others)))
    if others > MAX_NODES:
        raise ValueError(
            f"{others:,} known nodes are not of this run's sequence, and at most {MAX_NODES:,} may "
            "be. Keep the measure, the key and the precision of the run that made them"
        )
    if last < _FEWEST_POINTS:
        raise ValueError(
            f"beside {others:,} known nodes that are not of this run's sequence, n must be at most "
            f"{MAX_NODES:,} or at least {others + _FEWEST_POINTS:,}"
        )
    dense: dict[bytes, Posterior] = {}

    def from_rows(rows: np.ndarray) -> Posterior:
        if rows.tobytes() not in dense:
            data = observe(None, nodes[rows], values[rows])
            dense[rows.tobytes()] = posterior_from(P, data, None, noise)
        return dense[rows.tobytes()]

    size = min(max(goal - others, covered), last)
    while True:
        match, points = design.match(size, calls.nodes), design.points(size)
        if len(match.new):
            calls.evaluate(points.nodes[match.new])
        (nodes, values), result = _recorded(calls), None
        if size + others <= _DENSE_STAGE:
            with contextlib.suppress(NoClosedForm):  # the sequence's kernel needs none
                result = from_rows(np.arange(calls.count))
        if result is None and size >= _FEWEST_POINTS:
            rest = from_rows(match.others) if len(match.others) else None
            result = long_posterior(P, design.sequence, points, match, nodes, values, rest)
        if result is not None:
            yield result
        if size == last:
            return
        size = min(2 * group_size(max(size, _FEWEST_POINTS // 4)), last)


def _recall(calls: Evaluations, known: tuple[ArrayLike, ArrayLike], P: Measure) -> None:
    if not isinstance(known, tuple | list) or len(known) != 2:
        raise TypeError(f"known must be a pair (nodes, values), got {known!r:.80}")
    nodes = to_numpy(known[0], "the known nodes").astype(float_type(P))
    if len(nodes):
        check_points_of(P, nodes)
        if not np.isfinite(nodes).all():
            raise ValueError("the known nodes must be finite")
        calls.record(nodes.reshape(-1, *P.event_shape), known[1])


def _recorded(calls: Evaluations) -> tuple[Num, Num]:
    """The nodes, and the values in their precision."""
    nodes = calls.nodes
    return nodes, to_host(as_float(calls.values, "f(x)"), np.inf).astype(nodes.dtype)


def next_nodes(posterior: Posterior | MeasureLike, m: int, key: Array | int | None = None) -> Array:
    """The next m nodes, for an integrand that is evaluated elsewhere, as on a cluster.

    They come from the sequence that `integrate` follows with a tolerance, less the nearest point to
    each node so far. Pass all nodes and values to `from_data`. Past 8,192 in all they come from
    the sequence of a longer run: pass them to `integrate` as `known`, with n their number.

    Args:
        posterior: The posterior so far, or for the first nodes the measure.
        m: How many.
        key: A random key or a seed. Keep it the same from one batch to the next.

    Returns:
        m new and distinct nodes.

    Raises:
        ValueError: If the posterior holds no measure to draw from, or that has too few points.

    Examples:
        >>> P = measures.Uniform(0, 1)
        >>> x = bq.next_nodes(P, 8)
        >>> x = jnp.concatenate([x, bq.next_nodes(bq.from_data(P, x, jnp.exp(x)), 8)])
        >>> print(f"{bq.from_data(P, x, jnp.exp(x)).mean:.4f}")
        1.7183
    """
    P, m = posterior._measure if isinstance(posterior, Posterior) else posterior, as_count(m, "m")
    if P is None:
        raise ValueError("this posterior holds no measure: make it again with from_data")
    P = checked_measure(P, "posterior")
    seen: Num = np.asarray(posterior.nodes) if isinstance(posterior, Posterior) else np.zeros(0)
    seen = distinct(seen) if 0 < len(seen) <= MAX_NODES else seen
    if len(seen) + m > MAX_NODES:
        nodes = _next_of_long_run(P, seen, m, key)
    else:
        nodes = distinct(design_for(P, len(seen) + m, default_key(key), extends=True).points)
        nodes = remaining(nodes, seen) if len(seen) else nodes
    if len(nodes) < m:
        raise ValueError(f"{type(P).__name__} gives only {len(nodes)} new nodes, but m = {m}")
    return to_device(nodes)


def _next_of_long_run(P: Measure, seen: Num, m: int, key: Array | int | None) -> Num:
    size = min(reach(len(seen) + m), MOST_POINTS)
    design = _long_design(P, size, key)
    return design.points(size).nodes[design.match(size, seen).new[:m]]
