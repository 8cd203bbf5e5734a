"""What `kd.gp` computes, by brute force: a model's own predictions on a tensor rule."""

import itertools

import numpy as np
from scipy import special


def panels(edges, order=12, density=np.ones_like):
    """Gauss panels between the sorted edges, with weights that sum to one."""
    t, w = special.roots_legendre(order)
    edges = np.unique(edges)
    widths = np.diff(edges)[:, None]
    z = (edges[:-1, None] + widths * (t + 1) / 2).ravel()
    weights = (widths * w).ravel() * density(z)
    return z, weights / weights.sum()


def of_law(law, count=12, corners=()):
    """For a frozen law of SciPy with light tails."""
    low, high = law.ppf(1e-15), law.isf(1e-15)
    edges = np.append(np.linspace(low, high, count + 1), np.clip(corners, low, high))
    return panels(edges, density=law.pdf)


def tensor(axes):
    """The points, of shape (N, d), and their weights."""
    nodes, weights = (np.meshgrid(*part, indexing="ij") for part in zip(*axes, strict=True))
    return np.stack(nodes, -1).reshape(-1, len(axes)), np.prod(weights, axis=0).ravel()


def normal(mean, cov, order=30):
    z, w = special.roots_hermitenorm(order)
    points, weights = tensor([(z, w / w.sum())] * len(mean))
    return mean + points @ np.linalg.cholesky(cov).T, weights


def sobol(predict, axes):
    """The first-order, the total and the second-order indices."""
    (points, weights), inputs = tensor(axes), range(len(axes))
    f, w = (x.reshape([len(z) for z, _ in axes]) for x in (predict(points), weights))
    f = f - (w * f).sum()

    def closed(*kept):
        rest = tuple(j for j in inputs if j not in kept)
        return ((w * f).sum(rest) ** 2 / w.sum(rest)).sum() / (w * f * f).sum()

    first, second = np.array([closed(i) for i in inputs]), np.zeros((len(axes),) * 2)
    for i, j in itertools.combinations(inputs, 2):
        second[i, j] = second[j, i] = closed(i, j) - first[i] - first[j]
    return first, [1 - closed(*(j for j in inputs if j != i)) for i in inputs], second


def moments(mean, variance, points, weights):
    """Of f(X): its mean, its variance, and its covariance with X."""
    rise = mean - weights @ mean
    return weights @ mean, weights @ (variance + rise**2), (weights * rise) @ points


class Dense:
    """The posterior for a kernel function of two arrays of points."""

    def __init__(self, kernel, x, y, noise, mean=0.0):
        self.kernel, self.x, self.level = kernel, x, mean
        self.matrix = kernel(x[:, None], x[None]) + noise * np.eye(len(x))
        self.weights = np.linalg.solve(self.matrix, y - mean)

    def mean(self, z):
        return self.level + self.kernel(z[:, None], self.x[None]) @ self.weights

    def variance(self, z):
        cross = self.kernel(self.x[:, None], z[None])
        return self.kernel(z, z) - np.sum(cross * np.linalg.solve(self.matrix, cross), axis=0)

    def covariance(self, z):
        cross = self.kernel(self.x[:, None], z[None])
        return self.kernel(z[:, None], z[None]) - cross.T @ np.linalg.solve(self.matrix, cross)
