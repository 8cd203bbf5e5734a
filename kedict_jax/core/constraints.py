"""Constraints on parameters: which values are valid, and how an optimiser moves among them.

Every method accepts leading batch axes, so that stacked objects need no special case.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.core.arrays import as_float
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.tracing import is_traced
from kedict_jax.runtime.types import Flag, Num, Tree

# Slack on equalities such as symmetry: above float32 rounding, below any real mistake.
SLACK = 1e-5
# Lets a zero on the diagonal pass a Cholesky test, and is still a normal float32.
_JITTER = 1e-30
# A larger array is checked on its device, which spares a copy to the host.
_HOST_CHECK_SIZE = 10_000
# How far an interval follows a log or logit scale away from a limit, before it goes on straight.
_LONGEST_BEND = 2.0

Siblings = Mapping[str, Tree]


@dataclass(frozen=True)
class MoveContext:
    """What a constraint may consult while it maps a free coordinate to a value."""

    start: Siblings
    moved: Siblings
    free: Siblings


class Constraint:
    """Any finite number. Subclasses narrow the rule."""

    rule = "must be finite"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Flag:
        """Where the rule is met; `xp` is NumPy or jax.numpy."""
        return xp.isfinite(value)

    def origin(self, start: Array) -> Array:
        """The free coordinate that `move` maps to `start`."""
        return namespace(start).zeros_like(start)

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        """A valid value for any real `u`."""
        return start + u

    def interval(self, value: Num, half: Num, siblings: Siblings) -> tuple[Num, Num]:
        """The ends for value ± half, within the range. `siblings` has such pairs as they are."""
        return value - half, value + half

    def check(self, name: str, value: Array, siblings: Siblings) -> None:
        """Raise if a concrete value breaks the rule."""
        if is_traced(value):
            return
        if value.size > _HOST_CHECK_SIZE or not value.is_fully_addressable:
            with jax.ensure_compile_time_eval():
                if jnp.all(self.holds(value, siblings, jnp)):
                    return
        if not value.is_fully_addressable:
            raise ValueError(f"{name} {self.rule}")
        host = np.asarray(value)
        with np.errstate(all="ignore"):
            holds = np.asarray(self.holds(host, siblings, np))
        if holds.all():
            return
        if host.ndim and holds.shape == host.shape:
            row = int(np.argwhere(~holds)[0][0])
            place = "row" if host.ndim > 1 or host.size > 1 else "entry"
            raise ValueError(f"{name} {self.rule}, got {host[row]} in {place} {row}")
        raise ValueError(f"{name} {self.rule}, got {np.array2string(host, threshold=36)}")


def _interval_between(low: float, high: float, value: Num, half: Num) -> tuple[Num, Num]:
    """value ± half by the delta method, on the logit scale or for one finite limit the log scale.

    Close to a limit that alone would put the far end anywhere, so it is bent only so far. On the
    limit itself the interval has the length `half`.
    """
    if low == -np.inf:
        if high == np.inf:
            return value - half, value + half
        mirrored = _interval_between(-high, np.inf, -value, half)
        return -mirrored[1], -mirrored[0]
    xp, above = namespace(value, half), value - low
    share = above / (high - low)
    slope = xp.maximum(above * (1 - share), 0)
    is_inside = slope > 0
    reach = half / xp.where(is_inside, slope, 1)

    def moved(step: Num) -> Num:
        return xp.where(is_inside, low + above / (share + (1 - share) * xp.exp(-step)), value)

    bend = xp.minimum(reach, _LONGEST_BEND)
    rest = xp.maximum(half - _LONGEST_BEND * slope, 0)
    lower = xp.maximum(moved(-bend) - rest, xp.where(is_inside, moved(-reach), low))
    upper = xp.minimum(moved(bend) + rest, xp.where(is_inside, moved(reach), high))
    return (
        xp.where(half == 0, value, xp.clip(lower, low, value)),
        xp.where(half == 0, value, xp.clip(upper, value, high)),
    )


class Real(Constraint):
    """A finite number that the optimiser sees as it is."""

    def origin(self, start: Array) -> Array:
        return start

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        return u


@dataclass(frozen=True)
class Location(Constraint):
    """A finite number that moves in units of a sibling's spread, so units do not matter."""

    scale: str
    covariance: str = ""

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        unit = context.start[self.scale]
        if unit is None:
            variances = jnp.diagonal(context.start[self.covariance], axis1=-2, axis2=-1)
            unit = jnp.sqrt(variances).reshape(start.shape)
        return start + u * unit.reshape(unit.shape + (1,) * (start.ndim - unit.ndim))


class Positive(Constraint):
    rule = "must be positive and finite"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Flag:
        return xp.isfinite(value) & (value > 0)

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        return start * jnp.exp(u)

    def interval(self, value: Num, half: Num, siblings: Siblings) -> tuple[Num, Num]:
        return _interval_between(0, np.inf, value, half)


class NonNegative(Positive):
    """An entry that starts at zero stays there."""

    rule = "must be finite and not negative"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Flag:
        return xp.isfinite(value) & (value >= 0)


@dataclass(frozen=True)
class Probability(Constraint):
    """An entry that starts at 0 or 1 stays there."""

    allows_zero: bool = True

    @property
    def rule(self) -> str:  # type: ignore[override]
        return f"must lie in {'[' if self.allows_zero else '('}0, 1]"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Flag:
        return (value >= 0 if self.allows_zero else value > 0) & (value <= 1)

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        return jax.nn.sigmoid(jax.scipy.special.logit(start) + u)

    def interval(self, value: Num, half: Num, siblings: Siblings) -> tuple[Num, Num]:
        return _interval_between(0, 1, value, half)


class Simplex(NonNegative):
    rule = "must not be negative and must sum to one"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Flag:
        return xp.all(value >= 0) & xp.all(xp.abs(xp.sum(value, axis=-1) - 1) <= SLACK)

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        tilted = start * jnp.exp(u - jax.lax.stop_gradient(jnp.max(u, axis=-1, keepdims=True)))
        return tilted / jnp.sum(tilted, axis=-1, keepdims=True)

    def interval(self, value: Num, half: Num, siblings: Siblings) -> tuple[Num, Num]:
        return _interval_between(0, 1, value, half)


@dataclass(frozen=True)
class Between(Constraint):
    """Strictly between two numbers, either of which may be infinite."""

    low: float
    high: float

    @property
    def rule(self) -> str:  # type: ignore[override]
        return f"must lie strictly between {self.low:g} and {self.high:g}"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Flag:
        return (value > self.low) & (value < self.high)

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        if self.high == np.inf:
            return start + u if self.low == -np.inf else self.low + (start - self.low) * jnp.exp(u)
        if self.low == -np.inf:
            return self.high - (self.high - start) * jnp.exp(-u)
        share = jax.nn.sigmoid(jnp.log((start - self.low) / (self.high - start)) + u)
        return self.low + (self.high - self.low) * share

    def interval(self, value: Num, half: Num, siblings: Siblings) -> tuple[Num, Num]:
        return _interval_between(self.low, self.high, value, half)


@dataclass(frozen=True)
class LowerEnd(Constraint):
    upper: str

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        upper = context.start[self.upper]
        width = upper - start
        return jnp.where(context.free[self.upper], start + width * u, upper - width * jnp.exp(-u))

    def interval(self, value: Num, half: Num, siblings: Siblings) -> tuple[Num, Num]:
        return value - half, namespace(value, half).minimum(value + half, siblings[self.upper][1])


@dataclass(frozen=True)
class UpperEnd(Constraint):
    lower: str

    @property
    def rule(self) -> str:  # type: ignore[override]
        return f"must be finite and above {self.lower}"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Flag:
        lower = siblings[self.lower]
        if xp is np and is_traced(lower):
            return np.isfinite(value)
        return xp.isfinite(value) & (value > xp.asarray(lower))

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        return context.moved[self.lower] + (start - context.start[self.lower]) * jnp.exp(u)

    def interval(self, value: Num, half: Num, siblings: Siblings) -> tuple[Num, Num]:
        return namespace(value, half).maximum(value - half, siblings[self.lower][0]), value + half


def _is_symmetric(matrix: Num, xp: ModuleType) -> Flag:
    size = xp.sqrt(xp.abs(xp.diagonal(matrix, axis1=-2, axis2=-1)))
    gap = xp.abs(matrix - xp.swapaxes(matrix, -1, -2))
    return xp.all(gap <= SLACK * size[..., :, None] * size[..., None, :])


def _has_cholesky(matrix: Num, xp: ModuleType) -> Flag:
    try:
        return xp.all(xp.isfinite(xp.linalg.cholesky(matrix)))
    except np.linalg.LinAlgError:
        return False


def _stretch(root: Array, u: Array) -> Array:
    """R T (R T)ᵀ, for the triangular T that is the identity at u = 0."""
    diagonal = jnp.exp(jnp.diagonal(u, axis1=-2, axis2=-1))
    triangle = jnp.tril(u, -1) + diagonal[..., None] * jnp.eye(u.shape[-1], dtype=u.dtype)
    factor = jnp.matmul(root, triangle, precision="highest")
    return jnp.matmul(factor, factor.mT, precision="highest")


class Square(Constraint):
    """A square matrix; a scalar is read as 1 x 1."""


class Covariance(Square):
    """Its intervals are entry by entry, so their ends need not be definite as matrices."""

    def interval(self, value: Num, half: Num, siblings: Siblings) -> tuple[Num, Num]:
        xp = namespace(value, half)
        low, high = _interval_between(0, np.inf, xp.abs(value), half)
        std = xp.sqrt(xp.diagonal(high, axis1=-2, axis2=-1))
        limit = xp.where(half == 0, np.inf, std[..., :, None] * std[..., None, :])
        is_variance = np.broadcast_to(np.eye(value.shape[-1], dtype=bool), value.shape)
        return (
            xp.where(is_variance, low, xp.maximum(value - half, -limit)),
            xp.where(is_variance, high, xp.minimum(value + half, limit)),
        )


class PositiveDefinite(Covariance):
    rule = "must be symmetric and positive definite"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Flag:
        return _is_symmetric(value, xp) & _has_cholesky(value, xp)

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        return _stretch(jnp.linalg.cholesky(start), u)


class PositiveSemiDefinite(Covariance):
    """An optimiser keeps at most the rank of the start."""

    rule = "must be symmetric and positive semi-definite"

    def holds(self, value: Num, siblings: Siblings, xp: ModuleType) -> Flag:
        identity = xp.eye(value.shape[-1], dtype=value.dtype).reshape(
            (1,) * (value.ndim - 2) + value.shape[-2:]
        )
        jittered = value + identity * (SLACK * xp.abs(value) + _JITTER)
        return _is_symmetric(value, xp) & _has_cholesky(jittered, xp)

    def move(self, start: Array, u: Array, context: MoveContext) -> Array:
        size = jnp.sqrt(jnp.diagonal(start, axis1=-2, axis2=-1))[..., None]
        size = jnp.where(size > 0, size, 1)
        values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(start / (size * size.mT)))
        factor = size * (vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :] + u)
        return jnp.matmul(factor, factor.mT, precision="highest")


def as_finite(value: object, name: str) -> Array:
    """A float array; a concrete NaN or infinity raises an error that names its row."""
    array = as_float(value, name)
    Constraint().check(name, array, {})
    return array
