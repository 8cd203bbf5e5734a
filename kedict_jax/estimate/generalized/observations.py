"""The arguments of `glm` as checked float64 arrays, without the rows that are to be left out."""

from typing import NamedTuple

import numpy as np

from kedict_jax.core.tables import Tabular, check_same_index
from kedict_jax.estimate.generalized.columns import (
    Term,
    check_complete,
    encoded,
    finite_numbers,
    read_covariates,
    read_vector,
    terms_of,
)
from kedict_jax.estimate.generalized.families import ResponseFamily
from kedict_jax.estimate.generalized.responses import Response


class Observations(NamedTuple):
    """The arrays hold the rows in the family's support. The `weights` of all `rows` sum to 1."""

    terms: tuple[Term, ...]
    covariates: np.ndarray
    response: Response
    offset: np.ndarray
    weights: np.ndarray
    rows: int
    incomplete: int

    @property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]


def observe(
    kind: ResponseFamily, x: Tabular, y: Tabular, missing: str, **optional: Tabular
) -> Observations:
    """The `optional` arguments are trials, offset and weights, each of which may be None."""
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be 'raise' or 'drop', got {missing!r:.80}")
    check_same_index(x=x, y=y, **optional)
    columns, count = read_covariates(x)
    vectors = {"y": read_vector(y, "y", count)} | {
        name: read_vector(value, name, count, may_be_scalar=name != "weights")
        for name, value in optional.items()
        if value is not None
    }
    is_complete = np.ones(count, bool)
    for column in (*columns.values(), *vectors.values()):
        if missing == "raise":
            check_complete(column, "fill them, or pass missing='drop'")
        if not is_complete.size or not (is_complete := is_complete & ~column.is_missing).any():
            raise ValueError(f"no complete row is left after reading {column.label}")

    kept, weights = np.flatnonzero(is_complete), np.ones(is_complete.sum())
    if "weights" in vectors:
        weights = finite_numbers(vectors["weights"].rows(kept))
        if weights.min() < 0 or not weights.any():
            raise ValueError(f"weights must not be negative or all zero, got {weights.min():g}")
        kept, weights = kept[weights > 0], weights[weights > 0] / weights.max()
    trials = vectors["trials"].rows(kept) if "trials" in vectors else None
    response = kind.read(vectors["y"].rows(kept), trials)

    used = kept[response.is_supported]
    columns = {name: column.rows(used) for name, column in columns.items()}
    terms = terms_of(columns)
    return Observations(
        terms,
        encoded(terms, list(columns.values()), len(used)),
        response.supported(),
        finite_numbers(vectors["offset"].rows(used))
        if "offset" in vectors
        else np.zeros(len(used)),
        weights[response.is_supported] / weights.sum(),
        len(kept),
        int(count - is_complete.sum()),
    )
