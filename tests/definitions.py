"""Each kernel as the literature defines it, in NumPy and SciPy. Nothing here calls the library.

`definition(k, x, y)` takes arrays of shape (..., d) that broadcast against each other.
"""

from functools import singledispatch

import numpy as np

from kedict_jax import kernels as K


@singledispatch
def definition(k, x, y):
    raise NotImplementedError(type(k))


def radius(k, x, y):
    return np.linalg.norm((x - y) / np.asarray(k.lengthscale), axis=-1)


@definition.register
def _(k: K.ExpQuad, x, y):
    if k.matrix is None:
        return np.exp(-(radius(k, x, y) ** 2) / 2)
    return np.exp(-np.sum((x - y) @ np.linalg.inv(k.matrix) * (x - y), axis=-1) / 2)
