"""What the methods of a `GaussianProcess` return."""

import itertools
from typing import ClassVar

import numpy as np
from jax import Array

from kedict_jax.core.fields import static
from kedict_jax.core.pytree import Pytree
from kedict_jax.core.summary import Summary
from kedict_jax.gp.posterior import MeanAndVariance

_SHOWN_INTERACTIONS, _LEAST_INTERACTION = 5, 1e-3


class Integral(MeanAndVariance):
    """The Gaussian posterior of ∫f dP, with `std`, `interval` and `summary`.

    Attributes:
        mean: One number, or one for each measure of a list.
        variance: Likewise. It is never below the rounding error.
        covariance: Between the integrals of a list, or else None.

    Examples:
        >>> process = gp.condition(kernels.ExpQuad(1.0), [0.0], [1.0])
        >>> found = process.integral(measures.Gaussian(0, std=1))
        >>> print(f"{found.mean:.3f} ± {found.std:.3f}")
        0.707 ± 0.278
    """

    covariance: Array | None


class MainEffect(MeanAndVariance):
    """The Gaussian posterior of f averaged over all inputs but one, with `std` and `interval`.

    Attributes:
        mean: One number for each value of that input.
        variance: Likewise.

    Examples:
        >>> process = gp.condition(kernels.Linear(), [[1, 0], [0, 1]], [2, 4])
        >>> print(f"{process.main_effect(measures.Uniform([0, 0], [1, 1]), 0, 3.0).mean:.3f}")
        8.000
    """

    _quantity: ClassVar[str] = "effect"


class UncertainPrediction(MeanAndVariance):
    """The moments of f(X) over both X and f. Its `interval` is that of a Gaussian with these.

    Attributes:
        mean: E f(X).
        variance: That of the posterior mean over X, plus the mean of the posterior variance.
        input_covariance: Cov(X, f(X)), shaped like a point. It is NaN if X has no mean.

    Examples:
        >>> process = gp.condition(kernels.Linear(), [1.0], [2.0])
        >>> found = process.predict_uncertain(measures.Gaussian(1, std=0.5))
        >>> print(f"{found.mean:.3f} ± {found.std:.3f}, {found.input_covariance:.3f}")
        2.000 ± 1.000, 0.500
    """

    input_covariance: Array

    _quantity: ClassVar[str] = "f(X)"


class SobolIndices(Pytree):
    """The shares of the posterior mean's variance that are due to each input.

    Attributes:
        first: The (d,) shares of each input by itself.
        total: The (d,) shares of each input with all its interactions.
        second: The (d, d) symmetric shares of each pair's interaction, with zeros on the diagonal.
        variance: The variance of the posterior mean under P.
        names: Those of the inputs.

    Examples:
        >>> process = gp.condition(kernels.Linear(), [[1, 0], [0, 1]], [1, 2])
        >>> print(process.sobol(measures.Uniform([0, 0], [1, 1])).first.round(3))
        [0.2 0.8]
    """

    first: Array
    total: Array
    second: Array
    variance: Array
    names: tuple[str, ...] = static()

    def summary(self) -> Summary:
        """A table of each input's indices, with the largest interactions below it.

        Returns:
            A table that prints in a terminal and in a notebook.

        Examples:
            >>> process = gp.condition(kernels.Linear(), [[1, 0], [0, 1]], [1, 2])
            >>> process.sobol(measures.Uniform([0, 0], [1, 1])).summary()
            Sobol indices
            input   first   total
            -----  ------  ------
            x[0]   0.2000  0.2000
            x[1]   0.8000  0.8000
            Variance: 0.4167.
        """
        names, second = self.names, np.asarray(self.second)
        pairs = sorted(itertools.combinations(range(len(names)), 2), key=lambda p: -second[p])
        notes = [f"Variance: {float(self.variance):.4g}."] + [
            f"Interaction of {names[i]} and {names[j]}: {second[i, j]:.4f}."
            for i, j in pairs[:_SHOWN_INTERACTIONS]
            if second[i, j] >= _LEAST_INTERACTION
        ]
        rows = zip(names, np.asarray(self.first), np.asarray(self.total), strict=True)
        return Summary("Sobol indices", ("input", "first", "total"), rows, notes)
