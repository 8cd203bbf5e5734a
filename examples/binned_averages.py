"""A curve recovered from its averages over nine bins of unequal width.

Taking each average for the value at the middle of its bin would flatten the peaks.
"""

import numpy as np
from plotting import plt, save

from kedict_jax import gp, kernels, measures


def curve(t):
    return np.sin(1.5 * t) + 0.25 * t


edges = np.array([0, 1, 1.6, 3.4, 4.2, 6.2, 7, 8.4, 9.2, 10])
starts, ends, t = edges[:-1], edges[1:], np.linspace(0, 10, 301)
averages = np.diff(edges**2 / 8 - np.cos(1.5 * edges) / 1.5) / np.diff(edges)

k, bins = 2 * kernels.ExpQuad(1.4), list(map(measures.Uniform, starts, ends))
process = gp.condition(k, bins, averages, noise=1e-4, mean=averages.mean())
mean, std = process.predict(t, return_std=True)
naive = gp.condition(k, (starts + ends) / 2, averages, 1e-4, averages.mean()).predict(t)
for name, values in {"bins": mean, "midpoints": naive}.items():
    print(f"Largest error from the {name}: {abs(values - curve(t)).max():.3f}")
print(process.integral(measures.Uniform(4.7, 5.7)).summary())

figure, axes = plt.subplots(figsize=(8, 4))
axes.hlines(averages, starts, ends, color="C7", linewidth=3, label="observed averages")
axes.plot(t, curve(t), "k:", label="true curve")
axes.plot(t, mean, label="from the bins, with its 95% band")
axes.fill_between(t, mean - 1.96 * std, mean + 1.96 * std, alpha=0.25, linewidth=0)
axes.plot(t, naive, "C1--", label="from their midpoints")
axes.set(xlabel="t", ylabel="f(t)")
axes.legend()
save(figure, "binned_averages")
