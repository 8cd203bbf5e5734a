"""From an integrand to its integral, in one call."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from kedict_jax.bq.automatic import from_data
from kedict_jax.bq.conditioning import Posterior
from kedict_jax.bq.nodes import sobol_nodes
from kedict_jax.bq.observations import check_size
from kedict_jax.core.arrays import TURN_ON_X64, as_count, as_float, to_numpy
from kedict_jax.core.progress import counting_bar
from kedict_jax.core.staging import is_traced, namespace, to_host
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure
from kedict_jax.measures.numerical import check_measure, reweight
from kedict_jax.measures.unnormalized import Unnormalized

_BUDGET_WITH_TOLERANCE = 1024


def _distinct(nodes: Array) -> Any:
    """The nodes on the host and in order, without the repeats that a discrete measure gives."""
    if is_traced(nodes):
        return nodes
    host = np.array(nodes)
    return host[np.sort(np.unique(host, axis=0, return_index=True)[1])]


def _evaluate(f: Callable[[Any], Any], nodes: Any, vectorized: bool, advance: Any) -> Any:
    if vectorized or is_traced(nodes):
        found = (f if vectorized else jax.vmap(f))(nodes.copy())
        advance(len(nodes))
    else:
        found = []
        for node in nodes:
            found.append(f(node.copy()))
            advance(1)
    values = to_host(as_float(found if is_traced(found) else to_numpy(found, "f(x)"), "f(x)"))
    if values.ndim not in (1, 2) or len(values) != len(nodes):
        raise ValueError(
            f"f must give a number or a vector for each of {len(nodes)} nodes, but the values have "
            f"shape {values.shape}"
        )
    if not is_traced(values) and len(bad := np.argwhere(~np.isfinite(values))):
        raise ValueError(f"f is {values[bad[0, 0]]} at the node {nodes[bad[0, 0]]}")
    return values.astype(nodes.dtype)


def integrate(
    f: Callable[[Any], Any],
    P: Measure,
    n: int | None = None,
    tol: float | None = None,
    kernel: Kernel | None = None,
    key: Array | int | None = None,
    *,
    proposal: Measure | None = None,
    vectorized: bool = False,
    progress: bool = False,
) -> Posterior:
    """The posterior of ∫f dP from scrambled Sobol nodes, with all fitting done by `from_data`.

    Args:
        f: Gets one point, as a NumPy value, and may use JAX or plain NumPy. It returns a number, or
            a vector for several integrands.
        P: A measure that `discretize` can place Sobol points in.
        n: The budget of evaluations. The default is 64 for each dimension up to 1,024, or 1,024
            with `tol`.
        tol: The nodes double until the 95% interval is within ±tol, or the budget is spent.
        kernel: The form of the prior, as in `from_data`.
        key: A random key or a seed, for the scrambling.
        proposal: A measure Q with a density. The integral is then taken as ∫f p / q dQ.
        vectorized: Whether `f` takes a batch of points.
        progress: Whether to show a bar.

    Returns:
        The posterior. If `tol` is missed, `converged` is false and a `RuntimeWarning` is given.

    Raises:
        ValueError: If P is `Unnormalized`, `tol` is not positive, n exceeds 8,192, or a value of
            `f` is not finite or has the wrong shape.
        NoClosedForm: If the kernel, or every default kernel, has no formula under P.

    Examples:
        >>> post = bq.integrate(lambda x: x**2, measures.Uniform(0, 1), n=16)
        >>> print(f"{post.mean:.4f}")
        0.3333
    """
    check_measure(P)
    if isinstance(P, Unnormalized):
        raise ValueError("integrate needs a normalised measure: use bq.expectation with a sample")
    if tol is not None and not tol > 0:
        raise ValueError(f"tol must be positive, got {tol}")
    if proposal is not None:
        f, P = reweight(f, P, proposal), proposal
    if n is None:
        n = _BUDGET_WITH_TOLERANCE if tol else min(64 * P.event_size, _BUDGET_WITH_TOLERANCE)
    check_size(n := as_count(n, "n"))
    nodes = _distinct(sobol_nodes(P, n, key))
    count = min(len(nodes), 2 ** (16 * P.event_size).bit_length()) if tol else len(nodes)
    with counting_bar(progress, len(nodes), desc="integrate", unit="node") as advance:
        values = _evaluate(f, nodes[:count], vectorized, advance)
        while True:
            result = from_data(P, nodes[:count], values, kernel)
            if tol is None:
                return result
            half_width = np.max(np.subtract(*to_host((result.interval()[1], result.mean))))
            if half_width <= tol:
                return result
            if count == len(nodes):
                break
            fresh = nodes[count : 2 * count]
            values = namespace(values).concatenate(
                [values, _evaluate(f, fresh, vectorized, advance)]
            )
            count += len(fresh)
    message = f"integrate reached ±{half_width:.2g} with {count} nodes, short of tol={tol:g}"
    message += f". {TURN_ON_X64}" * (nodes.dtype == np.float32)
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result.replace(converged=False)
