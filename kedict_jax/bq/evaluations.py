"""Calls of an expensive function, none of whose values is ever lost."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from kedict_jax.core.arrays import to_numpy
from kedict_jax.core.types import ArrayLike
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Num

# The argument is a NumPy value or a tracer, and users annotate it as they please.
Integrand = Callable[..., ArrayLike]

# A failed call of f loses at most one batch, and single values are stored in blocks.
_LARGEST_BATCH, _BLOCK = 2**16, 1024


class Evaluations:
    """The nodes at which `f` has been evaluated, and its values in the precision that it gave."""

    def __init__(
        self,
        f: Integrand,
        name: str,
        vectorized: bool,
        advance: Callable[[int], object] = lambda count: None,
        is_logarithm: bool = False,
    ) -> None:
        self._f, self._name, self._vectorized, self._advance = f, name, vectorized, advance
        self._lowest = -np.inf if is_logarithm else -np.finfo(float).max
        self._batches: list[tuple[Num, Num]] = []
        self.count = 0

    @property
    def nodes(self) -> Num:
        return self._joined(0)

    @property
    def values(self) -> Num:
        return self._joined(1)

    def _joined(self, column: int) -> Num:
        parts = [batch[column] for batch in self._batches] or [np.zeros(0)]
        return namespace(*parts).concatenate(parts)

    def evaluate(self, nodes: Num) -> Num:
        """Call f at these nodes and return its values. One that is not finite stops it at once."""
        before = len(self._batches)
        if is_traced(nodes):
            self.record(nodes, (self._f if self._vectorized else jax.vmap(self._f))(nodes.copy()))
        elif self._vectorized:
            for batch in np.split(nodes, range(_LARGEST_BATCH, len(nodes), _LARGEST_BATCH)):
                self.record(batch, self._f(batch.copy()))
        else:
            for count, node in enumerate(nodes, 1):
                self.record(node[None], [self._f(node.copy())])
                if count % _BLOCK == 0:
                    columns = zip(*self._batches[-_BLOCK:], strict=True)
                    x, y = (namespace(*parts).concatenate(parts) for parts in columns)
                    self._batches[-_BLOCK:] = [(x, y)]
        parts = [values for _, values in self._batches[before:]]
        return namespace(*parts).concatenate(parts)

    def record(self, nodes: Num, values: ArrayLike) -> None:
        values = jnp.asarray(values) if is_traced(values) else to_numpy(values, f"{self._name}(x)")
        row = self._batches[0][1].shape[1:] if self._batches else values.shape[1:]
        if values.shape != (len(nodes), *row):
            raise ValueError(
                f"{self._name} must give a number, or an array of one shape, for each of "
                f"{len(nodes)} nodes, but the values have shape {values.shape}"
            )
        bad = []
        if not is_traced((nodes, values)):
            values = values if values.dtype.kind == "f" else values.astype(float)
            wide = values.astype(float).reshape(len(nodes), -1)
            is_good = ((wide >= self._lowest) & (wide < np.inf)).all(axis=1)
            bad = [(values[i], nodes[i]) for i in np.flatnonzero(~is_good)[:1]]
            nodes, values = nodes[is_good], values[is_good]
        self._batches.append((nodes, values))
        self.count += len(nodes)
        self._advance(len(nodes))
        for value, node in bad:
            raise ValueError(f"{self._name} is {value} at the node {node}")

    @contextlib.contextmanager
    def kept_on_failure(self) -> Iterator[None]:
        """Gives any exception, Ctrl-C too, the `nodes` and `values` so far."""
        try:
            yield
        except BaseException as error:
            vars(error).update(nodes=self.nodes, values=self.values)
            note = f"The {self.count} values so far are in this exception's .nodes and .values."
            vars(error).setdefault("__notes__", []).append(note)
            raise
