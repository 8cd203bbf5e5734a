"""Murder rate against poverty in the US states of 2009; the District of Columbia lies far out.

The data are statsmodels' `statecrime`, from the Statistical Abstract of the United States.
"""

import jax
import numpy as np
from plotting import save
from statsmodels.datasets import statecrime

from kedict_jax import estimate, measures, plot
from kedict_jax.core import Parameter, Pytree, positive, real

jax.config.update("jax_enable_x64", True)


class Line(Pytree):
    slope: Parameter = real()
    intercept: Parameter = real()
    std: Parameter = positive()

    def at(self, x):
        return measures.Gaussian(self.intercept + self.slope * x, std=self.std)


table = statecrime.load_pandas().data
x, y = table["poverty"], table["murder"]
fit = estimate.regression(Line.at, Line(0.0, 0.0, 1.0), x, y)
print(f"minimum MMD {fit.model}\nstandard errors {fit.stderr}")

states = table.index != "District of Columbia"
lines = {
    "least squares": np.polyfit(x, y, 1),
    "least squares without DC": np.polyfit(x[states], y[states], 1),
}
axes = plot.fit(fit, (x, y), conditional=Line.at)
ends = np.array([x.min(), x.max()])
for (name, (slope, intercept)), style in zip(lines.items(), ["C1-", "C2--"], strict=True):
    axes.plot(ends, intercept + slope * ends, style, label=name)
axes.set(xlabel="poverty (%)", ylabel="murders per 100,000")
axes.legend(loc="upper left", fontsize="small")
save(axes.figure, "robust_regression")
