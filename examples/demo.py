"""The library's three uses: a robust fit, an integral with its error bar, and a large batch."""

import time
from pathlib import Path

import jax
import numpy as np
from plotting import plt, save

import kedict_jax as kd
from kedict_jax import kernels, measures

jax.config.update("jax_enable_x64", True)

data = np.loadtxt(Path(__file__).parent / "data" / "newcomb.txt")
likelihood = measures.Gaussian(data.mean(), std=data.std())
robust = kd.estimate.minimum_mmd(measures.Gaussian(0, std=1), data, contaminated=True)

print("1. Newcomb's 66 passage times of light, in ns above 24,800")
for name, P in {"minimum MMD": robust.model, "maximum likelihood": likelihood}.items():
    print(f"  {name:<19} mean {P.mean:.4f}  std {P.std:.4f}")
figure, axes = plt.subplots(figsize=(7, 3.5))
kd.plot.fit(robust, data, ax=axes)
grid = np.linspace(*axes.get_xlim(), 400)
axes.plot(grid, np.exp(likelihood.log_prob(grid)), "C1", label="maximum likelihood")
axes.set(xlabel="passage time (ns above 24,800)")
handles, labels = axes.get_legend_handles_labels()
axes.legend(handles, ["minimum MMD" if label == "fit" else label for label in labels])
save(figure, "newcomb")

print("\n2. The integral of exp(−x² − sin² 3x) from −3 to 3, which is 1.1433287777")
post = kd.bq.integrate(lambda x: np.exp(-(x**2) - np.sin(3 * x) ** 2), measures.Lebesgue(-3, 3), 64)
print(f"  from 64 values      {post.mean:.7f} ± {post.interval()[1] - post.mean:.1e} at 95%")

print(
    f"\n3. A Matérn kernel mean at 1,000,000 points in 4 dimensions, on the {jax.default_backend()}"
)
cube = measures.Uniform(np.zeros(4), np.ones(4))
points = cube.sample(jax.random.key(0), 1_000_000)
for call in ("first call", "second call"):
    start = time.perf_counter()
    kd.kernel_mean(kernels.Separable(kernels.Matern(2.5, 0.5)), cube, points).block_until_ready()
    print(f"  {call:<19} {1000 * (time.perf_counter() - start):.0f} ms")
