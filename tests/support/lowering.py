"""Programs for accelerators, as far as a CPU can check them."""

import re

import jax
import jax.export
import numpy as np


def assert_lowers(function, *arguments):
    """In float32 with x64 on, where a stray float64 would show."""
    arguments = jax.tree.map(np.float32, arguments)
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "custom_call @xla_ffi_python" not in text and "custom_call @xla_python" not in text
    # A Python number is a float64 constant until the conversion that follows it.
    computed = re.findall(r"stablehlo\.(\w+).*[<x]f64>", text)
    assert set(computed) <= {"constant", "convert"}, set(computed)
