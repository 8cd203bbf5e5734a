"""Twenty states of a chain that starts far away: Stein thinning beside every 100th state."""

import jax
import light
from plotting import plt, save

import kedict_jax as kd

jax.config.update("jax_enable_x64", True)

chain = light.metropolis(jax.random.key(1), [10.0, 3.0], 2000)
choices = {
    "every 100th": chain[::100],
    "Stein thinning": chain[kd.select.stein_thin(chain, light.TARGET, 20)],
}
grid, mass = light.on_grid()
figure, panels = plt.subplots(1, 2, figsize=(9, 3.8), sharex=True, sharey=True)
for axes, (name, points) in zip(panels, choices.items(), strict=True):
    ksd = kd.ksd2(kd.kernels.IMQ([1.0, 0.2]), light.TARGET, points) ** 0.5
    print(f"{name:<15} KSD {ksd:.2f}")
    axes.plot(*chain.T, color="0.85", linewidth=0.6, zorder=0)
    axes.contour(grid[..., 0], grid[..., 1], mass, 4, colors="k", linewidths=0.5)
    axes.plot(*points.T, "C3o", markersize=4)
    axes.set(title=f"{name}: KSD {ksd:.2f}", xlabel="location (ns)")
panels[0].set(ylabel="log scale")
save(figure, "thinning")
