"""An error bar for a quadrature rule that its held-out errors support."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kedict_jax.bq.priors.models import Model
from kedict_jax.bq.priors.views import ENOUGH_NODES
from kedict_jax.gp.conditioning import Moments, Rule, quadrature_rule
from kedict_jax.gp.likelihood import HeldOut, factored, leave_each_out, restricted_likelihood
from kedict_jax.gp.observations import Observations
from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.staging import detached, magnitude, namespace
from kedict_jax.runtime.types import Num


@dataclass(frozen=True)
class Calibration:
    """The constants of the error bar."""

    # The 97.5% point of Student's law over the normal one, as a series in 1 / dof.
    student_series: tuple[float, ...] = (1, 1.21, 1.44, 1.3)
    # A step between nodes of weight w leaves the variance w²/12, and two held-out errors of w/2.
    # In d dimensions a node is further from its neighbours, so its d-th root is taken.
    ratio_at_a_step: float = 1 / 6


_CALIBRATION = Calibration()


def held_out_together(moments: Moments, data: Observations, rule: Rule, rows: Num) -> Num:
    """By how much each integral under a probability measure changes without all these rows."""
    rest = data.using(data.used & ~rows)
    covariance = factored(moments.covariance.matrix, rest, 0 * moments.covariance.jitter)
    without = Moments(covariance.differentiable(), rest.masked(moments.cross), moments.prior)
    return matmul((quadrature_rule(without, rest).weights - rule.weights).T, data.values)


def _student_factor(dof: Num) -> Num:
    return sum((c / dof**j for j, c in enumerate(_CALIBRATION.student_series)), 0 * dof)


def _jackknife(errors: Num, count: Num) -> Num:
    """The variance of the error for independent nodes, from the changes (rows, T, integrands)."""
    xp, total = namespace(errors), (errors**2).sum(axis=0)
    # Satterthwaite's degrees of freedom: few where a kink or a tail holds most of the sum.
    shares = errors**2 / xp.where(total > 0, total, 1)[None]
    dof = 3 / xp.maximum((shares**2).sum(axis=0), 1 / count)
    widening = xp.maximum(_student_factor(dof) / _student_factor(xp.maximum(count - 1, 1)), 1)
    bias = errors.sum(axis=0)  # errors of one sign do not cancel
    return (total + bias**2) * widening**2


def _evenness(rule: Rule, held_out: HeldOut, count: Num, dim: int) -> Num:
    """The share of the jackknife's variance that these nodes leave, as (T, 1).

    The prior predicts it, and a nugget brings it near 1. A prior that is too smooth predicts too
    little, so no more is believed than strata gain at a jump.
    """
    xp, tiny = namespace(rule.weights), float(np.finfo(rule.weights.dtype).tiny)
    expected = (rule.weights**2 * held_out.variances[:, None]).sum(axis=0)
    unproven = xp.minimum(ENOUGH_NODES / count, 1) ** 2  # a few values cannot rule out noise
    least = xp.maximum(unproven, _CALIBRATION.ratio_at_a_step ** (1 / dim))
    return xp.clip(rule.covariance.diagonal() / (expected + tiny), least, 1)[:, None]


class Calibrated(NamedTuple):
    """Weights (rows, T) and error variances (T, integrands), for standardised values."""

    weights: Num
    variances: Num
    amplitudes: Num
    residuals: Num  # of `HeldOut`


def calibrate(model: Model, rule: Rule, dim: int, plain: Num | None) -> Calibrated:
    """`plain` holds the weights of any average that is safe whatever the prior."""
    problem, covariance = model.problem, model.moments.covariance
    data, xp = problem.data, namespace(rule.weights)
    count = data.used.sum(dtype=rule.weights.dtype)
    amplitudes = restricted_likelihood(covariance, data).amplitudes_given(model.amplitude)
    held_out = leave_each_out(covariance, data)
    evenness = _evenness(rule, held_out, count, dim)

    weights, checked = rule.weights, evenness * _jackknife(held_out.changes(rule.weights), count)
    if plain is not None:
        # The fitted process is a control variate for the plain average. As by James and Stein, its
        # correction counts as far as it stands out from the held-out error of either rule, which
        # weights of both signs amplify.
        checked = xp.maximum(checked, evenness * _jackknife(held_out.changes(plain), count))
        gaps = matmul((rule.weights - plain).T, data.values)
        doubt = checked * magnitude(rule.weights).sum() / plain.sum()
        retreat = 1 / (1 + (gaps**2 / xp.where(doubt > 0, doubt, 1)).mean())
        weights = rule.weights + detached(retreat * (plain - rule.weights))
        checked = checked + (retreat * gaps) ** 2
    for rows in model.groups:
        checked = checked + held_out_together(model.moments, data, rule, rows) ** 2

    # Equal values say nothing of the variation, except what their own size suggests. By the rule
    # of three, a share of 3/n of the mass may differ from them.
    is_flat = (data.values == 0).all(axis=0) & (model.amplitude is None)
    sizes = magnitude(problem.centres).max(axis=0)
    amplitudes = xp.where(is_flat, (xp.where(sizes > 0, sizes, 1) / problem.unit) ** 2, amplitudes)
    checked = xp.where(is_flat[None], amplitudes[None] * (3 / 2 / count) ** 2, checked)

    # A few residuals may all be small by chance, and under noise the prior's variance is sound.
    uses_prior = (count < ENOUGH_NODES) | (xp.asarray(model.noise) > 0).any()
    own = xp.where(uses_prior, rule.covariance.diagonal()[:, None] * amplitudes[None], 0)
    return Calibrated(weights, xp.maximum(checked, own), amplitudes, held_out.residuals)
