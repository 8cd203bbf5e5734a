"""A pickle names the module of each class. This table finds the classes that have moved."""

import importlib
import sys
from types import ModuleType

# For each module of an earlier release, the module that has its classes today.
MOVED = {
    "kedict_jax.bq.conditioning": "kedict_jax.gp.posterior",
    "kedict_jax.bq.hyperparameters": "kedict_jax.gp.kernel_fit",
    "kedict_jax.bq.long_posterior": "kedict_jax.bq.sequences.posterior",
    "kedict_jax.bq.observations": "kedict_jax.gp.observations",
    "kedict_jax.compat": "kedict_jax.interop.paper_library",
    "kedict_jax.core.functions": "kedict_jax.runtime.functions",
    "kedict_jax.discrepancy": "kedict_jax",
    "kedict_jax.estimate.sandwich": "kedict_jax.estimate",
    "kedict_jax.fitting": "kedict_jax",
    "kedict_jax.kernels.algebra": "kedict_jax.kernels",
    "kedict_jax.measures.families": "kedict_jax.measures",
    "kedict_jax.scale": "kedict_jax",
}


class MovedModule(ModuleType):
    """Looks a name up at its new home, which it imports only then."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that inspect every module must not start imports
            raise AttributeError(name)
        return getattr(importlib.import_module(MOVED[self.__name__]), name)


def install() -> None:
    sys.modules.update({name: MovedModule(name) for name in MOVED})
