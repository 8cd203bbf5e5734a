"""The table of families."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.core.tables import Column
from kedict_jax.estimate.generalized import laws, pilots
from kedict_jax.estimate.generalized.design import Design
from kedict_jax.estimate.generalized.repulsion import Law, Shapes
from kedict_jax.estimate.generalized.responses import (
    Response,
    read_counts,
    read_labels,
    read_positives,
    read_proportions,
    read_reals,
)


class ResponseFamily(NamedTuple):
    """The stages of a fit that differ by family, and the names that its summary shows.

    The `dispersion` is proportional to the noise's variance raised to `variance_power`. Without
    `has_far_responses`, no outlier can be told from chance, so the inliers' share is not fitted.
    """

    read: Callable[[Column, Column | None], Response]
    pilot: Callable[[Design, Response], pilots.Pilot]
    law: Law
    link: str
    dispersion: str | None = None
    variance_power: float = 0
    is_discrete: bool = False
    has_far_responses: bool = True
    shapes: Shapes | None = None


INVERSE_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": np.asarray,
    "log": np.exp,
    "logit": lambda eta: scipy.special.expit(eta),
}
FAMILIES = {
    "gaussian": ResponseFamily(read_reals, pilots.gaussian, laws.gaussian, "identity", "std", 0.5),
    "logistic": ResponseFamily(
        read_labels,
        pilots.logistic,
        laws.logistic,
        "logit",
        is_discrete=True,
        has_far_responses=False,
        shapes=Shapes(laws.logistic_spread, laws.odds_row),
    ),
    "binomial": ResponseFamily(
        read_counts,
        pilots.binomial,
        laws.binomial,
        "logit",
        is_discrete=True,
        shapes=Shapes(laws.binomial_spread, laws.count_row, trials_differ=True),
    ),
    "poisson": ResponseFamily(
        read_counts,
        pilots.poisson,
        laws.poisson,
        "log",
        is_discrete=True,
        shapes=Shapes(laws.poisson_spread, laws.count_row),
    ),
    "gamma": ResponseFamily(read_positives, pilots.gamma, laws.gamma, "log", "shape", -1),
    "exponential": ResponseFamily(read_positives, pilots.exponential, laws.exponential, "log"),
    "beta": ResponseFamily(
        read_proportions,
        pilots.beta,
        laws.beta,
        "logit",
        "precision",
        -1,
        shapes=Shapes(laws.beta_spread, laws.odds_row, halfway=2),
    ),
}


def family_named(name: str, trials: object) -> ResponseFamily:
    if not isinstance(name, str) or name not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(FAMILIES)}, got {name!r:.80}")
    if name == "binomial" and trials is None:
        raise ValueError("the binomial family needs trials=, one number or one for each row")
    if name != "binomial" and trials is not None:
        raise ValueError(f"trials is for the binomial family only, got family={name!r}")
    return FAMILIES[name]
