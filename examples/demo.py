"""Fit a Gaussian to Newcomb's speed-of-light measurements by minimum MMD."""

from pathlib import Path

import jax
import numpy as np
from plotting import plt, save

import kedict_jax as kd
from kedict_jax import kernels, measures

jax.config.update("jax_enable_x64", True)

data = np.loadtxt(Path(__file__).parent / "data" / "newcomb.txt")
likelihood = measures.Gaussian(data.mean(), std=data.std())
kernel = kernels.ExpQuad(5.0)
robust = kd.fit(lambda P: kd.mmd2(kernel, P, data), likelihood).model

print("Newcomb's 66 passage times of light, in ns above 24,800")
figure, axes = plt.subplots(figsize=(7, 3.5))
axes.hist(data, np.arange(-45, 46, 2), density=True, color="0.8", label="measurements")
grid = np.linspace(-50, 55, 400)
for name, P in {"minimum MMD": robust, "maximum likelihood": likelihood}.items():
    print(f"  {name:<19} mean {P.mean:.4f}  std {P.std:.4f}")
    axes.plot(grid, np.exp(P.log_prob(grid)), label=name)
axes.set(xlabel="passage time (ns above 24,800)", ylabel="density")
axes.legend()
save(figure, "newcomb")
