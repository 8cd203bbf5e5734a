"""Which inputs drive the flow through a borehole, from a scikit-learn emulator of 96 runs.

The indices and the main effects are exact integrals of the emulator. Nothing is sampled.
"""

import warnings

import numpy as np
import pandas as pd
from plotting import plt, save
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

from kedict_jax import gp, measures, plot

ranges = {
    "radius": (0.05, 0.15),
    "reach": (100, 50_000),
    "upper transmissivity": (63_070, 115_600),
    "upper head": (990, 1110),
    "lower transmissivity": (63.1, 116),
    "lower head": (700, 820),
    "length": (1120, 1680),
    "conductivity": (9855, 12_045),
}


def flow(rw, r, Tu, Hu, Tl, Hl, L, Kw):
    ratio = np.log(r / rw)
    return 2 * np.pi * Tu * (Hu - Hl) / (ratio * (1 + 2 * L * Tu / (ratio * rw**2 * Kw) + Tu / Tl))


lower, upper = np.transpose(list(ranges.values()))
runs = stats.qmc.scale(stats.qmc.LatinHypercube(8, seed=0).random(96), lower, upper)
regressor = GaussianProcessRegressor(
    1.0 * RBF(np.ones(8), (0.1, 100)), alpha=1e-6, normalize_y=True
)
warnings.simplefilter("ignore", ConvergenceWarning)  # idle inputs reach the longest lengthscale
model = make_pipeline(MinMaxScaler(), regressor).fit(
    pd.DataFrame(runs, columns=ranges), flow(*runs.T)
)

process, inputs = gp.from_model(model), measures.Uniform(lower, upper)
indices = process.sobol(inputs)
print(process.integral(inputs).summary(), indices.summary(), sep="\n\n")

figure = plt.figure(figsize=(12, 4.5))
left, right = figure.subfigures(1, 2, width_ratios=[1, 2])
plot.sobol(indices, ax=left.subplots())
plot.main_effects(process, inputs, ax=right.subplots(2, 4, sharey=True))
save(figure, "borehole")
