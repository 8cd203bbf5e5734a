"""Importance sampling on fresh nodes, with the surrogate as a control variate.

The nodes had no part in the surrogate or the proposal. So the estimate of Z is unbiased however
poor those are, and the scatter of the residuals shows its error.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy

from kedict_jax.bq.evidence.approximation import Approximation, as_mixture
from kedict_jax.bq.evidence.target import Target
from kedict_jax.bq.evidence.tuning import TUNING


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

    def integral(self, values: np.ndarray, coefficients: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance for values at the fresh nodes, and a polynomial `fitted` to them."""
        residuals = self.ratios[:, None] * values - self.controls[:, None] * fitted
        known = self.moments @ coefficients
        variance = sum(terms.var(axis=0, ddof=1) / len(terms) for terms in (residuals, known))
        return residuals.mean(axis=0) + known.mean(axis=0), TUNING.safety**2 * variance

    def total(self) -> tuple[float, float]:
        one = np.ones((len(self.ratios), 1))
        (mean,), (variance,) = self.integral(one, np.eye(self.features.shape[1], 1), one)
        return mean, variance

    def expect(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and std of each column of values, which are given at the nodes inside."""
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
            fitted[inside] = scaled[inside] - (scaled - fitted)[inside] / np.maximum(1 - leverages, 1e-8)
            mean = self.integral(scaled[fresh], coefficients, fitted[fresh])[0]
            coefficients[0] -= mean  # about the mean, the error of Z cancels
            variance = self.integral(scaled[fresh] - mean, coefficients, fitted[fresh] - mean)[1]
            found.append((mean, variance))
        means, variances = np.stack(found, axis=1)
        best = variances.argmin(axis=0), np.arange(values.shape[1])
        return origin + unit * means[best], unit * np.sqrt(variances[best])


def _polynomials(u: np.ndarray, degree: int) -> np.ndarray:
    columns = {(): np.ones(len(u))}
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(u.shape[1]), order):
            columns[axes] = columns[axes[:-1]] * u[:, axes[-1]]
    return np.array(list(columns.values())).T


def draw_sample(
    target: Target, model: Approximation, count: int, rng: np.random.Generator
) -> tuple[Sample, float]:
    """A sample with `count` fresh nodes, and the logarithm of its estimate of Z."""
    proposal = model.proposal
    shift = model.log_mass

    def controls_at(points: np.ndarray, densities: np.ndarray) -> np.ndarray:
        """Capped, since the fresh nodes could not check a mass that they are unlikely to hit."""
        return np.exp(np.minimum(model(points) - densities - shift, np.log(TUNING.most_ratio)))

    is_bulk = target.heights >= min(basin.level for basin in model.basins)
    earlier = target.points[is_bulk][-TUNING.most_nodes :]
    fresh = proposal.draw(count, rng)
    heights, densities = target(fresh), proposal.log_density(fresh)
    if not np.isfinite(heights).any():
        raise ValueError("log_likelihood is −inf at every node around its own maximum")
    excess = (heights - densities).max() - shift
    lift = np.exp(min(-excess, 100))
    ratios = np.exp(heights - densities - shift - excess)
    points = np.vstack([earlier, fresh])
    is_inside = np.append(np.ones(len(earlier), bool), ratios > 1e-12 * ratios.max())

    dim = points.shape[1]
    sizes = np.array([math.comb(dim + order, dim) for order in range(TUNING.degree + 1)])
    sizes = sizes[sizes <= max(is_inside.sum() / 3, 1)]
    centre, spread = points[is_inside].mean(axis=0), points[is_inside].std(axis=0) + 1e-300

    def features_at(points: np.ndarray) -> np.ndarray:
        return _polynomials((points - centre) / spread, len(sizes) - 1)

    gaussians = as_mixture([basin.frame for basin in model.basins])
    moments = []
    for _ in range(TUNING.replicates):
        cheap = proposal.draw(TUNING.draws, rng)
        logs = proposal.log_density(cheap)
        known = np.vstack([gaussians.log_terms(cheap, np.inf), proposal.log_terms(cheap, np.inf)])
        known = np.exp(known - logs) - np.append(gaussians.shares, proposal.shares)[:, None]
        moments.append((known.T, controls_at(cheap, logs)[:, None] * features_at(cheap)))
    known, terms = map(np.array, zip(*moments, strict=True))
    flat = known.reshape(-1, known.shape[-1])
    flat = flat - flat.mean(axis=0)
    slopes = np.linalg.pinv(flat.T @ flat) @ (flat.T @ terms.reshape(len(flat), -1))
    moments = (terms.mean(axis=1) - known.mean(axis=1) @ slopes) * lift

    controls = controls_at(fresh, densities) * lift
    nodes = target.locate(points)[0]
    sample = Sample(nodes, is_inside, features_at(points), sizes, ratios, controls, moments)
    total = sample.total()[0]
    plain = sample._replace(controls=0 * controls, moments=0 * moments)
    if not total > 0 or plain.total()[1] < sample.total()[1] / 2:
        sample, total, lift = plain, ratios.mean(), lift
    before = controls_at(cheap, logs)
    model.learn(target.points, target.heights)
    unseen = np.var((controls_at(cheap, logs) - before) * lift / total) / count
    scaled = {name: getattr(sample, name) / total for name in ("ratios", "controls", "moments")}
    return sample._replace(**scaled), shift + excess + np.log(total), unseen
