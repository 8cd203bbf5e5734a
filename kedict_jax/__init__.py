"""Closed-form kernel mean embeddings in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from kedict_jax import core, kernels, measures, transforms
from kedict_jax.core.errors import NoClosedForm
from kedict_jax.embeddings.discrepancy import ksd2, mmd, mmd2, worst_case_error
from kedict_jax.embeddings.means import double_mean, kernel_mean
from kedict_jax.embeddings.registry import register_double_mean, register_mean
from kedict_jax.embeddings.table import dictionary
from kedict_jax.interop import old_pickles
from kedict_jax.kernels.matrices import gram
from kedict_jax.measures.numerical import discretize, reweight

# The applications are imported on first use, so that each user waits only for their own.
if TYPE_CHECKING:
    from kedict_jax import bq, estimate, gof, gp, plot, select
    from kedict_jax.devices import shard, stream_kernel_mean, tile_size
    from kedict_jax.embeddings.mean_gram import mean_gram
    from kedict_jax.embeddings.weighted import moment_mean, product_mean
    from kedict_jax.interop.paper_library import get_embedding
    from kedict_jax.optimize.fitting import FitResult, fit
else:
    _MODULES = ("bq", "estimate", "gof", "gp", "plot", "select")
    _HOMES = {
        "get_embedding": "interop.paper_library",
        "mean_gram": "embeddings.mean_gram",
        **dict.fromkeys(("moment_mean", "product_mean"), "embeddings.weighted"),
        **dict.fromkeys(("FitResult", "fit"), "optimize.fitting"),
        **dict.fromkeys(("shard", "stream_kernel_mean", "tile_size"), "devices"),
    }

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


old_pickles.install()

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
    "gp",
    "gram",
    "kernel_mean",
    "kernels",
    "ksd2",
    "mean_gram",
    "measures",
    "mmd",
    "mmd2",
    "moment_mean",
    "plot",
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
