"""The values in units of their own spread, so that nothing later depends on their scale."""

import jax
import numpy as np

from kedict_jax.core.fields import static
from kedict_jax.core.pytree import Pytree, rebuilt
from kedict_jax.gp.likelihood import search_jitter
from kedict_jax.gp.observations import Observations
from kedict_jax.runtime.staging import detached, magnitude, namespace, row_of, staged
from kedict_jax.runtime.types import Num


class Standardised(Pytree):
    """Observations whose values are (y − centre) / unit, with a centre for each output.

    `known_noise` is in those units, and `jitter` is what a search adds to each Gram matrix.
    With both `fit_noise` and `may_be_exact`, it is in doubt whether there is any noise.
    """

    data: Observations
    centres: Num
    unit: Num
    known_noise: Num | None
    jitter: Num
    fit_noise: bool = static()
    may_be_exact: bool = static()

    @property
    def is_exact(self) -> bool:
        return self.known_noise is None and not self.fit_noise

    def using(self, used: Num) -> "Standardised":
        return rebuilt(self, data=self.data.using(self.data.used & used))

    def at(self, rows: Num) -> "Standardised":
        """These observations alone, for a scalar-valued kernel."""
        x, y, used = row_of((self.data.x, self.data.y, self.data.used), rows)
        noise = jax.tree.map(lambda n: row_of(n, rows) if n.ndim else n, self.known_noise)
        return rebuilt(self, data=rebuilt(self.data, x=x, y=y).using(used), known_noise=noise)


def binary_scale(values: Num) -> Num:
    """A power of two near each column's largest size. Dividing by it rounds nothing."""
    xp, largest = namespace(values), magnitude(detached(values)).max(axis=0)
    return xp.ldexp(xp.ones_like(largest), xp.frexp(largest)[1] - 1)


def root_mean_square(values: Num) -> Num:
    """Of each column, without overflow; 1 where that is zero."""
    xp, scale = namespace(values), binary_scale(values)
    squares = ((values / scale[None]) ** 2).mean(axis=0)
    return xp.where(squares > 0, scale, 1) * xp.sqrt(xp.where(squares > 0, squares, 1))


@staged
def standardise(
    data: Observations, known: Num | None, fit_noise: bool, eps: float, in_doubt: bool = False
) -> Standardised:
    """`eps` is the precision in which the values were given. Exact repeats drop out."""
    xp, count, dtype = namespace(data.x, data.y), len(data.used), data.y.dtype
    may_be_exact = in_doubt or (known is None and not fit_noise)
    used = data.used & ~data.repeats() if may_be_exact else data.used
    scale = binary_scale(data.values)
    values, basis = data.values / scale[None], xp.where(used[:, None], data.basis, 0)
    # The middle of the range leaves equal values exactly zero, where a mean would round.
    inside = basis[:, :, None] > 0
    highest = xp.where(inside, detached(values)[:, None], -2).max(axis=0)
    centres = (highest + xp.where(inside, detached(values)[:, None], 2).min(axis=0)) / 2
    offsets = basis[:, :, None] * (detached(values)[:, None] - centres[None])
    centres = centres + offsets.sum(axis=0) / xp.maximum(basis.sum(axis=0), 1)[:, None]
    centred = xp.where(used[:, None], values - (basis[:, :, None] * centres[None]).sum(axis=1), 0)

    spread = root_mean_square(detached(centred))
    unit = spread * scale
    if known is not None:  # one noise variance ties the integrands' scales together
        unit = xp.broadcast_to(unit.max(), unit.shape)
    scaled = rebuilt(data, y=(centred * (scale / unit)[None]).reshape(data.y.shape)).using(used)

    jitter = search_jitter(count, dtype)
    if dtype == np.float64:  # few rows round less, and this search needs no fine optimum
        jitter *= min(max(count / 128, 1) ** 2 / 100, 1)
    rounding = (eps * root_mean_square(detached(values)) / spread).max() ** 2
    noise = None if known is None else known / unit[0] / unit[0]
    jitter = xp.maximum(xp.minimum(rounding, 1), jitter).astype(dtype)
    return Standardised(scaled, centres * scale[None], unit, noise, jitter, fit_noise, may_be_exact)
