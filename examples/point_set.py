"""Improve 64 Sobol points by moving them down the gradient of their centred discrepancy."""

import jax
import numpy as np
from plotting import plt, save

import kedict_jax as kd

jax.config.update("jax_enable_x64", True)

k, square = kd.kernels.Discrepancy("centered"), kd.measures.Uniform([0, 0], [1, 1])
random, sobol = np.random.default_rng(0).uniform(size=(64, 2)), kd.bq.sobol_nodes(square, 64)
result = kd.fit(lambda m: kd.mmd2(k, square, m["x"]), {"x": sobol}, bounds={"x": (0, 1)})
sets = {"random": random, "Sobol": sobol, "optimised": result.model["x"]}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.3))
for axes, (name, points) in zip(panels, sets.items(), strict=True):
    print(title := f"{name}: {kd.mmd(k, square, points):.4f}")
    axes.plot(*points.T, ".")
    axes.set(title=title, xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect=1)
save(figure, "point_set")
