"""What a user's type checker must see. `make lint` checks this file, and nothing runs it.

A line that ends in `type: ignore` must be an error, since mypy reports an unused one.
"""

from typing import assert_type

import jax
import numpy as np
import pandas as pd

import kedict_jax as kd
from kedict_jax import kernels, measures
from kedict_jax.core import Parameter, positive

k, P = kernels.Matern(1.5, lengthscale=0.3), measures.Gaussian(0.0, std=1.0)
frame = pd.DataFrame({"x": [0.1, 0.4]})

# Lists, arrays and DataFrames are points.
assert_type(kd.kernel_mean(k, P, [0.1, 0.4]), jax.Array)
kd.kernel_mean(k, P, np.zeros(3))
kd.kernel_mean(k, P, frame)
kd.mmd2(k, frame["x"], [[0.1], [0.4]])
measures.Empirical(frame)
kd.kernel_mean(k, P, None)  # type: ignore[arg-type]

# Constructors have their real parameters, which take lists and read as arrays.
assert_type(kernels.ExpQuad([0.5, 2.0]).lengthscale, jax.Array)
kernels.Matern(1.5, lenghtscale=0.3)  # type: ignore[call-arg]
measures.Gaussian(0.0, sd=1.0)  # type: ignore[call-arg]

# A fit has the type of its model.
assert_type(kd.fit(lambda Q: kd.mmd2(k, Q, frame), P).model, measures.Gaussian)
assert_type(kd.estimate.minimum_mmd(P, frame).model, measures.Gaussian)


class Own(kd.core.Pytree):
    lengthscale: Parameter = positive(default=1.0)


assert_type(Own().lengthscale, jax.Array)


class Normal:
    """Typed as a distribution of NumPyro or distrax is."""

    def log_prob(self, value: jax.Array) -> jax.Array:
        return -(value**2) / 2


# Other libraries' distributions are measures, and a sampler's dict is a sample.
law = Normal()
kd.kernel_mean(k, law, 0.0)
kernels.Stein(k, measures.Mixture([law, P]))
measures.Pushforward(law, jax.numpy.exp)
kd.discretize(law, 8)
kd.discretize("normal", 8)  # type: ignore[arg-type]
draws = {"a": np.zeros((2, 9))}
assert_type(kd.select.stein_thin(draws, draws, 3), jax.Array)
assert_type(kd.select.stein_thin(draws, draws, 3, chains=True), tuple[jax.Array, jax.Array])
