"""Importance sampling on fresh nodes, with the surrogate as a control variate.

The nodes had no part in the surrogate or the proposal. So the estimate of Z is unbiased however
poor those are, and the scatter of the residuals shows its error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kedict_jax.bq.evidence.approximation import Approximation, as_mixture
from kedict_jax.bq.evidence.surrogate import polynomials
from kedict_jax.bq.evidence.target import Target


@dataclass(frozen=True)
class Sampling:
    replicates: int = 8  # of the surrogate's own integral, whose scatter gives its error
    draws: int = 2048  # in each: that error is then about 1e-4
    most_control: float = 10.0  # unless it is sure: fresh nodes cannot check what they seldom hit
    safety: float = 1.5  # residuals are heavy-tailed, so a sample mostly shows too small a std
    least_ratio: float = 1e-12  # of the largest: below it `expect` does not call g
    degree: int = 4  # of the polynomials that stand in for g
    most_features: int = 300  # bounds their time and memory


SAMPLING = Sampling()


class Sample(NamedTuple):
    """The nodes with mass, of which the last are the fresh ones. All is in units of Z's estimate.

    Attributes:
        nodes: The user's points.
        is_inside: Whether the posterior has mass there.
        features: Polynomials at the nodes, by rising degree.
        sizes: How many of them there are up to each degree.
        ratios: The posterior over the proposal, at the fresh nodes.
        controls: The surrogate over the proposal, there.
        moments: Independent estimates of the features' integrals under the surrogate, as rows.
    """

    nodes: np.ndarray
    is_inside: np.ndarray
    features: np.ndarray
    sizes: np.ndarray
    ratios: np.ndarray
    controls: np.ndarray
    moments: np.ndarray

    def integral(
        self, values: np.ndarray, coefficients: np.ndarray, fitted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance for values at the fresh nodes, with a polynomial as control."""
        residuals = self.ratios[:, None] * values - self.controls[:, None] * fitted
        known = self.moments @ coefficients
        variance = np.sum([x.var(axis=0, ddof=1) / len(x) for x in (residuals, known)], axis=0)
        return residuals.mean(axis=0) + known.mean(axis=0), SAMPLING.safety**2 * variance

    def total(self) -> tuple[float, float]:
        """The mean and variance of Z."""
        one = np.ones((len(self.ratios), 1))
        (mean,), (variance,) = self.integral(one, np.eye(self.features.shape[1], 1), one)
        return mean, variance

    def expect(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and std of each column of values, which are given at the nodes inside.

        The control is the surrogate times a polynomial, of the degree that leaves least variance.
        """
        fresh, inside = slice(-len(self.ratios), None), self.is_inside
        unit = np.maximum(np.ptp(values, axis=0), np.finfo(float).tiny)
        origin = np.median(values, axis=0)
        scaled = np.zeros((len(inside), values.shape[1]))
        scaled[inside] = (values - origin) / unit
        found = []
        for size in self.sizes:
            inverse = np.linalg.pinv(self.features[inside, :size])
            coefficients = np.zeros((self.features.shape[1], values.shape[1]))
            coefficients[:size] = inverse @ scaled[inside]
            fitted = self.features @ coefficients
            # Each node is judged by the polynomial that the others give.
            leverages = np.einsum("ij,ji->i", self.features[inside, :size], inverse)[:, None]
            misses = (scaled - fitted)[inside] / np.maximum(1 - leverages, 1e-8)
            fitted[inside] = scaled[inside] - misses
            mean = self.integral(scaled[fresh], coefficients, fitted[fresh])[0]
            coefficients[0] -= mean  # about the mean, the error of Z cancels
            variance = self.integral(scaled[fresh] - mean, coefficients, fitted[fresh] - mean)[1]
            found.append((mean, variance))
        means, variances = np.stack(found, axis=1)
        best = variances.argmin(axis=0), np.arange(values.shape[1])
        return origin + unit * means[best], unit * np.sqrt(variances[best])


def _controls(model: Approximation, points: np.ndarray, log_proposal: np.ndarray) -> np.ndarray:
    """The surrogate over the proposal, in units of the surrogate's mass."""
    unit = model.log_mass + log_proposal
    return np.exp(model(points, unit + np.log(SAMPLING.most_control)) - unit)


def _moments(
    model: Approximation, features_at: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Independent estimates of the features' integrals under the surrogate, as rows.

    Gaussians near the surrogate have known masses, and so serve as its own control variates.
    """
    proposal, frames = model.proposal, as_mixture([basin.frame for basin in model.basins])
    near, terms, excesses = (model.peaks, frames, proposal), [], []
    for _ in range(SAMPLING.replicates):
        points = proposal.draw(SAMPLING.draws, rng)
        logs = proposal.log_density(points)
        terms.append(_controls(model, points, logs)[:, None] * features_at(points))
        gaussians = np.vstack([each.log_terms(points, np.inf) for each in near])
        excesses.append(np.exp(gaussians - logs).T - np.hstack([m.shares for m in near]))
    centred = np.vstack(excesses) - np.mean(excesses, axis=(0, 1))
    slopes = np.linalg.pinv(centred.T @ centred) @ (centred.T @ np.vstack(terms))
    return np.mean(terms, axis=1) - np.mean(excesses, axis=1) @ slopes


def draw_sample(
    target: Target, model: Approximation, count: int, rng: np.random.Generator
) -> tuple[Sample, float]:
    """A sample with `count` fresh nodes, and the logarithm of its estimate of Z."""
    earlier = target.points[target.heights >= min(basin.level for basin in model.basins)]
    fresh = model.proposal.draw(count, rng)
    log_proposal = model.proposal.log_density(fresh)
    logs = target(fresh) - log_proposal
    if (top := logs.max()) == -np.inf:
        raise ValueError("log_likelihood is −inf at every node around its own maximum")
    ratios, points = np.exp(logs - top), np.vstack([earlier, fresh])
    is_inside = np.append(np.ones(len(earlier), bool), ratios > SAMPLING.least_ratio)

    dim = points.shape[1]
    sizes = np.array([math.comb(dim + order, dim) for order in range(SAMPLING.degree + 1)])
    sizes = sizes[sizes <= np.clip(is_inside.sum() / 3, 1, SAMPLING.most_features)]
    centre, spread = points[is_inside].mean(axis=0), points[is_inside].std(axis=0)

    def features_at(points: np.ndarray) -> np.ndarray:
        return polynomials((points - centre) / np.where(spread > 0, spread, 1), len(sizes) - 1)

    controls, moments = _controls(model, fresh, log_proposal), _moments(model, features_at, rng)
    nodes, features = target.nodes_at(points), features_at(points)
    plain = Sample(nodes, is_inside, features, sizes, ratios, 0 * controls, 0 * moments)
    unit = np.exp(min(model.log_mass - top, 100))
    helped = plain._replace(controls=unit * controls, moments=unit * moments)
    # The surrogate is dropped only if it clearly harms, since a close choice would bias the mean.
    total, variance = helped.total()
    sample = helped if total > 0 and variance < 2 * plain.total()[1] else plain
    total = sample.total()[0]
    scaled = sample._replace(
        ratios=ratios / total, controls=sample.controls / total, moments=sample.moments / total
    )
    return scaled, top + np.log(total)
