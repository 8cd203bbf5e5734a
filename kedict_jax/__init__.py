"""Closed-form kernel mean embeddings in JAX."""

from kedict_jax import bq, core, estimate, gof, kernels, measures, select, transforms
from kedict_jax.compat import get_embedding
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.discrepancy import ksd2, mmd, mmd2, worst_case_error
from kedict_jax.embeddings.means import double_mean, kernel_mean
from kedict_jax.embeddings.registry import register_double_mean, register_mean
from kedict_jax.embeddings.table import dictionary
from kedict_jax.embeddings.weighted import moment_mean, product_mean
from kedict_jax.fitting import FitResult, fit
from kedict_jax.kernels.base import gram
from kedict_jax.measures.numerical import discretize, reweight
from kedict_jax.scale import shard, stream_kernel_mean, tile_size

__version__ = "0.1.0"

__all__ = [
    "FitResult",
    "NoClosedForm",
    "bq",
    "core",
    "dictionary",
    "discretize",
    "double_mean",
    "estimate",
    "fit",
    "get_embedding",
    "gof",
    "gram",
    "kernel_mean",
    "kernels",
    "ksd2",
    "measures",
    "mmd",
    "mmd2",
    "moment_mean",
    "product_mean",
    "register_double_mean",
    "register_mean",
    "reweight",
    "select",
    "shard",
    "stream_kernel_mean",
    "tile_size",
    "transforms",
    "worst_case_error",
]
