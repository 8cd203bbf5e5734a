"""The error and the 95% interval of Bayesian quadrature against n, beside Monte Carlo and Sobol."""

import jax
import numpy as np
from plotting import plt, save
from scipy import special

from kedict_jax import bq, kernels, measures, plot

jax.config.update("jax_enable_x64", True)

rates, centre = np.array([4.0, 1.5]), np.array([0.3, 0.6])
exact = np.prod(
    np.sqrt(np.pi) / (2 * rates) * (special.erf(rates * (1 - centre)) + special.erf(rates * centre))
)
square, sizes = measures.Uniform([0, 0], [1, 1]), [8, 16, 32, 64]
figure, (left, axes) = plt.subplots(1, 2, figsize=(10, 4))


def f(x):
    return np.exp(-np.sum((rates * (np.asarray(x) - centre)) ** 2, axis=-1))


def trial(seed):
    """For each n: the errors of Monte Carlo, Sobol and BQ, and BQ's half-width."""
    key = jax.random.key(seed)
    nodes, sample = np.array(bq.sobol_nodes(square, sizes[-1], key)), square.sample(key, sizes[-1])
    for n in sizes:
        post = bq.from_data(square, nodes[:n], f(nodes[:n]), kernels.ExpQuad([1.0, 1.0]))
        estimates = np.array([f(sample)[:n].mean(), post.values.mean(), post.mean])
        yield *np.abs(estimates - exact), post.interval()[1] - post.mean
    if seed == 0:
        print(f"exact {exact:.8f}, estimate {post.mean:.8f} ± {post.std:.1e}\n{post.kernel}")
        plot.posterior(post, ax=left)


medians = np.median([list(trial(seed)) for seed in range(9)], axis=0)
labels = ["Monte Carlo", "scrambled Sobol", "Bayesian quadrature", "its 95% half-width"]
for errors, label, style in zip(medians.T, labels, ["C7o-", "C1o-", "C0o-", "C0--"], strict=True):
    axes.loglog(sizes, errors, style, label=label)
axes.set_xticks(sizes, sizes)
axes.set_xticks([], minor=True)
axes.set(xlabel="evaluations", ylabel="absolute error, median of 9 runs")
axes.legend()
save(figure, "quadrature")
