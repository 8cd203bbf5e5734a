"""Two Gaussians for the Nile's yearly flow at Aswan, 1871 to 1970, which fell around 1898.

The data are statsmodels' `nile`, as given by Cobb (1978).
"""

import jax
import numpy as np
from plotting import plt, save
from statsmodels.datasets import nile

from kedict_jax import estimate, measures

jax.config.update("jax_enable_x64", True)

flow = nile.load_pandas().data["volume"]
start = measures.Mixture([measures.Gaussian(-1.0, std=1.0), measures.Gaussian(1.0, std=1.0)])
fit = estimate.minimum_mmd(start, flow)

figure, axes = plt.subplots(figsize=(6, 4))
axes.hist(flow, 16, density=True, color="0.85", label="years")
grid = np.linspace(400, 1450, 300)
axes.plot(grid, np.exp(fit.model.log_prob(grid)), "k", label="minimum MMD")
for j, part in enumerate(fit.model.components):
    weight, error = fit.model.weights[j], fit.stderr.components[j].mean
    print(label := f"weight {weight:.2f}, mean {part.mean:.0f} ± {error:.0f}")
    axes.plot(grid, weight * np.exp(part.log_prob(grid)), "--", label=label)
axes.set(xlabel="flow (10⁸ m³)", ylabel="density")
axes.legend()
save(figure, "mixture")
