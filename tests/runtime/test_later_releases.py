"""A later JAX may change the internals that only save time. Results must not depend on them."""

import subprocess
import sys

import pytest

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
from jax.extend import core
from jax.interpreters import ad, batching

jax.__version_info__ = (99, 0, 0)
jax.config.update("jax_enable_x64", True)
{before_import}
import kedict_jax as kd
from kedict_jax.runtime import programs, pullbacks
{after_import}
for centre in (2, 3):
    found = kd.fit(lambda v: jax.jit(lambda w: (w - centre) ** 2)(v), 0.0).model
    assert abs(found - centre) < 1e-5, found

def total(std):
    P = kd.measures.Gaussian(0.0, std=std)
    return kd.kernel_mean(kd.kernels.ExpQuad(1.0), P, jnp.ones(3)).sum()

slopes = jax.jit(jax.vmap(jax.grad(total)))(jnp.ones(2))
assert np.allclose(slopes, -3 * 2**-2.5 * np.exp(-0.25)), slopes

def cube(x):
    return pullbacks.with_pullback(lambda x: x**3, lambda _, x, c: [3 * x[0] ** 2 * c], x)

assert np.allclose(jax.vmap(jax.grad(cube))(jnp.arange(3.0)), [0, 3, 12])
print(programs._can_compare(), pullbacks._IS_REGISTERED and pullbacks._works())
"""

CHANGES = {
    "none": ("", "", "True True"),
    "names are gone": (
        "del core.Jaxpr, core.Literal, core.Var, ad.defjvp2; batching.primitive_batchers = None",
        "",
        "False False",
    ),
    "the same names mean less": (
        "",
        "programs._operation_key = lambda jaxpr, equation, ancestors: equation.primitive\n"
        "ad.primitive_transposes[pullbacks._linear] = lambda c, x, t, rules: [None, c]",
        "False False",
    ),
}


@pytest.mark.parametrize(("before", "after", "shortcuts"), CHANGES.values(), ids=CHANGES)
def test_results_hold_where_internals_change(before, after, shortcuts):
    script = SCRIPT.format(before_import=before, after_import=after)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.strip() == shortcuts, done.stderr
