"""What is known of the evidence, and of expectations under the posterior."""

from typing import NamedTuple

import numpy as np
from jax import Array

from kedict_jax.bq.automatic import from_data
from kedict_jax.bq.evaluations import Evaluations, Integrand
from kedict_jax.bq.evidence.sample import Sample
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import brief
from kedict_jax.gp.posterior import MeanAndVariance
from kedict_jax.measures import Gaussian
from kedict_jax.runtime.staging import to_device


class Expectation(MeanAndVariance):
    """A posterior expectation: its `mean`, `std` and `interval(level)`."""

    _quantity = "expectation"

    def __repr__(self) -> str:
        return f"Expectation(mean={brief(self.mean)}, std={brief(self.std)})"


class Part(NamedTuple):
    """What a result stored by an earlier release holds for each mode, in place of a `Sample`.

    These are normal scores, the nodes for them, and ratios of the posterior to the proposal.
    """

    scores: np.ndarray
    nodes: np.ndarray
    ratios: np.ndarray
    plain: np.ndarray | None


def _expect_from_parts(
    parts: tuple[Part, ...], calls: Evaluations
) -> tuple[np.ndarray, np.ndarray]:
    ratios = np.concatenate([part.ratios for part in parts])
    found = calls.evaluate(np.concatenate([part.nodes for part in parts])[ratios > 0])
    # About a rough mean, an error in Z hardly matters.
    centre = np.average(found.astype(float), axis=0, weights=ratios[ratios > 0])
    terms = np.zeros((len(ratios), found.shape[1]))
    terms[ratios > 0] = ratios[ratios > 0, None] * (found - centre[None])
    values = np.split(terms, np.cumsum([len(part.ratios) for part in parts])[:-1])
    normal = Gaussian(np.zeros(parts[0].scores.shape[1]), std=1.0)
    each = [from_data(normal, p.scores, v) for p, v in zip(parts, values, strict=True)]
    shifts, stds = np.array([(post.mean, post.std) for post in each], float).swapaxes(0, 1)
    return centre + shifts.sum(axis=0), np.linalg.norm(stds, axis=0)


class LogEvidence(MeanAndVariance):
    """What is known of log Z, for Z = ∫ likelihood d(prior).

    Attributes:
        mean: The estimate of log Z.
        variance: That of Z over the square of its estimate.
        nodes: Every point at which the log-likelihood was evaluated.
        values: Its values there.
        converged: False if the search for the mass did not settle. The interval may then be wrong.

    Examples:
        >>> found = bq.log_evidence(lambda t: -50 * (t - 1) ** 2, measures.Gaussian(0, std=1), 64)
        >>> print(f"{found.expect(lambda t: t).mean:.3f}")
        0.990
    """

    nodes: Array
    values: Array
    _parts: Sample | tuple[Part, ...]
    converged: bool = static(default=True)

    _quantity = "log Z"

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The logarithms of the ends of Z's credible interval.

        Args:
            level: The probability inside it, between 0 and 1.

        Returns:
            The lower end, which is −∞ if Z could be zero, and the upper end.
        """
        mean, half_width = self.half_width(level)
        with np.errstate(divide="ignore"):
            return to_device(
                (mean + np.log1p(-np.minimum(half_width, 1)), mean + np.log1p(half_width))
            )

    def expect(self, g: Integrand, *, vectorized: bool = False) -> Expectation:
        """E g under the posterior, with no new call of the log-likelihood.

        Args:
            g: Maps one point, a NumPy value, to a number or an array.
            vectorized: Whether g takes a batch of points instead.

        Returns:
            The `mean`, `std` and `interval(level)`, shaped like g's value.

        Raises:
            ValueError: If g is not finite where the posterior has mass.
        """
        shapes = []

        def flattened(x: np.ndarray) -> np.ndarray:
            value = np.asarray(g(x))
            shapes.append(value.shape[vectorized:])
            return value.reshape(len(x), -1) if vectorized else value.ravel()

        calls = Evaluations(flattened, "g", vectorized)
        if isinstance(sample := self._parts, Sample):
            found = sample.expect(np.asarray(calls.evaluate(sample.nodes[sample.is_inside]), float))
        else:
            found = _expect_from_parts(sample, calls)
        mean, std = (v.reshape(shapes[0]).astype(self.mean.dtype) for v in found)
        return to_device(Expectation(to_device(mean), std**2, dof=self.dof).with_std(std))

    def __repr__(self) -> str:
        shown = f"mean={brief(self.mean)}, std={brief(self.std)}, n={len(self.nodes)}"
        return f"LogEvidence({shown}{'' if self.converged else ', converged=False'})"
