"""All that differs between the supported releases of JAX."""

import functools
import importlib
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh

T = TypeVar("T")
Aval = Any  # the type of a traced value, whose fields differ between releases

_RELEASE = jax.__version_info__
_NEWEST_TESTED = (0, 12, 1)


def or_else(shortcut: Callable[[], T], fallback: T) -> T:
    """What a look at JAX's internals gives, or `fallback` if they are not as it expects.

    It is for what only saves time. The shortcut must run no code of a user, whose errors it hides.
    """
    try:
        return shortcut()
    except Exception:
        return fallback


def checked_once(probe: Callable[[], bool]) -> Callable[[], bool]:
    """Whether a mechanism works: by the tests on the releases they know, and later by `probe`."""

    @functools.cache
    def works() -> bool:
        if _RELEASE <= _NEWEST_TESTED:
            return True
        # A new thread is outside every transform and setting of the caller.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(or_else, probe, False).result()

    return works


def _moved(name: str, *modules: str) -> Any:
    """From the first module that has the name. The newest home comes first, as old ones warn."""
    homes = map(importlib.import_module, modules)
    return next(getattr(home, name) for home in homes if hasattr(home, name))


trace_state = _moved("get_opaque_trace_state", "jax.extend.core", "jax.core")
enable_x64 = _moved("enable_x64", "jax", "jax.experimental")


def varying_axes(aval: Aval) -> frozenset[Hashable]:
    """The axes of a `shard_map` along which a value of this type may differ."""
    return aval.mat.varying if hasattr(aval, "mat") else getattr(aval, "vma", frozenset())


def with_varying_axes(aval: Aval, axes: frozenset[Hashable], mesh: AbstractMesh) -> Aval:
    aval = aval.update(sharding=aval.sharding.update(mesh=mesh))
    if hasattr(aval, "mat"):
        return aval.update(manual_axis_type=aval.mat.update(varying=axes))
    return aval.update(vma=axes)


def broadcast_over(value: Array, axes: tuple[Hashable, ...]) -> Array:
    """Marks a value as varying along more axes. Its gradient is summed over them."""
    lax: Any = jax.lax
    return lax.pcast(value, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(value, axes)


def constant_loop(loop: Callable[[], T]) -> T:
    """The result of a `while_loop` that no derivative passes through.

    JAX 0.7.2 fails on the second derivative of one that closes over a varied value, even unused.
    """
    if _RELEASE >= (0, 10, 2):
        return loop()
    closed, result = jax.make_jaxpr(loop, return_shape=True)()
    leaves = jax.core.eval_jaxpr(closed.jaxpr, jax.lax.stop_gradient(closed.consts))
    return jax.tree.unflatten(jax.tree.structure(result), leaves)


# These releases fuse some reductions on the CPU into wrong numbers: jax-ml/jax#39103.
FUSES_WRONGLY = (0, 10, 2) <= _RELEASE < (0, 12, 1)
_SAFE_OPTIONS = (
    {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    if FUSES_WRONGLY
    else {}
)
_CPU_OPTIONS: dict[str, dict[str, object]] = {
    "quick": {
        "xla_backend_optimization_level": 0,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_use_fusion_emitters": False,
    },
    "wide": {"xla_cpu_prefer_vector_width": 512},  # XLA leaves AVX-512 unused unless asked
    "plain": {},
}
# These give wrong numbers in vectors of that width in JAX 0.10.2, but not in 0.7.2 or 0.12.1.
WRONG_WHEN_WIDE = {"atan", "atan2"} if (0, 7, 2) < _RELEASE < (0, 12, 1) else set()


def _is_accepted(options: dict[str, object]) -> bool:
    def compiles() -> bool:
        with jax.default_device("cpu"):
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        return True

    return or_else(compiles, False)


@functools.cache
def cpu_options(kind: str) -> dict[str, object]:
    """Those that this XLA knows, since any other is an error."""
    options = _CPU_OPTIONS[kind]
    if options and not _is_accepted(options):
        options = {name: value for name, value in options.items() if _is_accepted({name: value})}
    return _SAFE_OPTIONS | options
