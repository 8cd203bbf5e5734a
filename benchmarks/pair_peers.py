"""Sums over pairs in KeOps and Coreax, as their documentation shows. Lengthscales are scalars."""

import coreax
import equinox
import pykeops
from coreax.kernels import SquaredExponentialKernel, SteinKernel
from pykeops.numpy import LazyTensor

pykeops.set_verbose(False)

# Coreax advises the largest block that fits. Of 256, 512 and 1,024, this is its fastest.
BLOCK = 256


def keops_mean(x, y, lengthscale):
    rows, columns = LazyTensor(x[:, None] / lengthscale), LazyTensor(y[None] / lengthscale)
    return (-rows.sqdist(columns) / 2).exp().sum(axis=1, backend="CPU").sum() / (len(x) * len(y))


@equinox.filter_jit
def coreax_mmd2(x, y, lengthscale, block=BLOCK):
    metric = coreax.metrics.MMD(SquaredExponentialKernel(lengthscale))
    return metric.compute(coreax.Data(x), coreax.Data(y), block_size=block) ** 2


@equinox.filter_jit
def coreax_ksd2(x, lengthscale, block=BLOCK):
    """Against the standard normal."""
    metric = coreax.metrics.KSD(SteinKernel(SquaredExponentialKernel(lengthscale), lambda z: -z))
    return metric.compute(coreax.Data(x), coreax.Data(x), block_size=block) ** 2
