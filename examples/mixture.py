"""Two Gaussians for the Nile's yearly flow at Aswan, 1871 to 1970, which fell around 1898.

The data are statsmodels' `nile`, as given by Cobb (1978).
"""

import jax
from plotting import plt, save
from statsmodels.datasets import nile

from kedict_jax import estimate, measures, plot

jax.config.update("jax_enable_x64", True)

flow = nile.load_pandas().data["volume"]
start = measures.Mixture([measures.Gaussian(-1.0, std=1.0), measures.Gaussian(1.0, std=1.0)])
fit = estimate.minimum_mmd(start, flow)

for j, part in enumerate(fit.model.components):
    weight, error = fit.model.weights[j], fit.stderr.components[j].mean
    print(f"weight {weight:.2f}, mean {part.mean:.0f} ± {error:.0f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8))
plot.fit(fit, flow, ax=left).set(xlabel="flow (10⁸ m³)")
plot.witness(fit.kernel, flow, fit.model, ax=right)
right.set(xlabel="flow (10⁸ m³)", title="the data P against the fit Q")
save(figure, "mixture")
