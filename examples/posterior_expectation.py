"""The posterior mean of a scale from a short chain: a Stein kernel beside the chain's average."""

import jax
import light
import numpy as np
from plotting import plt, save

from kedict_jax import bq

jax.config.update("jax_enable_x64", True)

grid, mass = light.on_grid()
reference = np.sum(mass * np.exp(grid[..., 1]))
chain = light.metropolis(jax.random.key(0), [27.0, 1.4], 320)[::5]
scales, sizes = np.exp(chain[:, 1]), [12, 24, 40, 64]
posts = [bq.expectation(light.TARGET, chain[:n], scales[:n]) for n in sizes]
print(f"grid {reference:.6f}, chain {scales.mean():.6f}, Stein {posts[-1]}")

figure, axes = plt.subplots(figsize=(6, 4))
axes.axhline(reference, color="k", linewidth=0.8, label="on a fine grid")
counts = np.arange(1, len(scales) + 1)
axes.plot(counts[7:], (scales.cumsum() / counts)[7:], "C1", label="average of the chain")
widths = [post.interval()[1] - post.mean for post in posts]
axes.errorbar(
    sizes, [post.mean for post in posts], widths, fmt="o", label="Stein kernel, 95% interval"
)
axes.set(xlabel="states of the chain", ylabel="posterior mean of the scale (ns)")
axes.legend()
save(figure, "posterior_expectation")
