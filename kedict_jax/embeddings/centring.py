"""A kernel with the same MMD between measures of equal mass, and small values on the data."""

from jax import Array

from kedict_jax.core.compiled import compiled
from kedict_jax.kernels.base import Kernel, check_kernel
from kedict_jax.kernels.centred import centred, growing_part
from kedict_jax.measures.base import Measure
from kedict_jax.measures.location import location
from kedict_jax.runtime.padding import LINEAR, padded


def centred_amid(k: Kernel, P: Measure, Q: Measure | None = None) -> Kernel:
    """k centred on the first of the measures whose location is known."""
    if growing_part(k) is None:
        return k
    check_kernel(k, P.event_size)
    return centred(k, _location(k, P, Q))


@padded(LINEAR, "k", "P", "Q")
@compiled
def _location(k: Kernel, P: Measure, Q: Measure | None) -> Array | None:
    """The kernel takes part in choosing the dtype."""
    return location(P) if Q is None else location(P, Q)
