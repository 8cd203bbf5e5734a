"""How large an array can be."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

from kedict_jax.runtime.placement import platform
from kedict_jax.runtime.types import Tree

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@functools.cache
def _host_capacity() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def capacity(inputs: Tree) -> float:
    """The bytes of all devices of the kind that computes with these arrays; infinite if unknown."""
    if (kind := platform(inputs)) == "cpu":
        return _host_capacity() * jax.process_count()
    reports = (device.memory_stats() or {} for device in jax.local_devices(backend=kind))
    return sum(report.get("bytes_limit", math.inf) for report in reports) * jax.process_count()
