"""A kernel with the same MMD between measures of equal mass, and small values on the data."""

from typing import Any

from kedict_jax.core.compiled import compiled
from kedict_jax.embeddings.sizes import at_shared_sizes
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.kernels.centred import centred, growing_part
from kedict_jax.measures.base import Measure
from kedict_jax.measures.location import location
from kedict_jax.runtime.padding import LINEAR


def centred_amid(k: Kernel, *measures: Measure) -> Kernel:
    """k centred on the first of the measures whose location is known."""
    if growing_part(k) is None:
        return k
    check_kernel(k, measures[0].event_size)
    return centred(k, _location(k, *at_shared_sizes(LINEAR, k, *measures)))


@compiled
def _location(k: Kernel, *measures: Measure) -> Any:
    """The kernel takes part in choosing the dtype."""
    return location(*measures)
