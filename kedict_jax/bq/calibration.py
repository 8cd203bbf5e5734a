"""An error bar for a quadrature rule that its held-out errors support."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kedict_jax.bq.priors.views import ENOUGH_NODES
from kedict_jax.gp.conditioning import Moments, Rule, quadrature_rule
from kedict_jax.gp.likelihood import Factored, factored, restricted_likelihood, restricted_precision
from kedict_jax.gp.observations import Observations
from kedict_jax.gp.standardising import Standardised
from kedict_jax.linalg.dense import matmul
from kedict_jax.runtime.staging import namespace
from kedict_jax.runtime.types import Num


@dataclass(frozen=True)
class Calibration:
    """The constants of the error bar."""

    # The 97.5% point of Student's law over the normal one, as a series in 1 / dof.
    student_series: tuple[float, ...] = (1, 1.21, 1.44, 1.3)
    # A step between nodes of weight w leaves the variance w²/12, and two held-out errors of w/2.
    ratio_at_a_step: float = 1 / 6


_CALIBRATION = Calibration()


class HeldOut(NamedTuple):
    """By how much each integral changes if a row is left out, as (rows, T, integrands).

    `variances` (T,) is what the prior expects of their sum of squares at amplitude 1.
    """

    errors: Num
    variances: Num


def held_out_terms(covariance: Factored, data: Observations, rule: Rule) -> HeldOut:
    """Each change is the row's weight times its leave-one-out residual."""
    precision, residuals = restricted_precision(covariance, data)
    xp, diagonal = namespace(precision), precision.diagonal()
    variances = (1 / xp.where(diagonal > 0, diagonal, 1))[:, None]
    errors = rule.weights[:, :, None] * (residuals * variances)[:, None]
    return HeldOut(errors, (rule.weights**2 * variances).sum(axis=0))


def held_out_together(moments: Moments, data: Observations, rule: Rule, rows: Num) -> Num:
    """By how much each integral under a probability measure changes without all these rows."""
    rest = data.using(data.used & ~rows)
    covariance = factored(moments.covariance.matrix, rest, 0 * moments.covariance.jitter)
    without = Moments(covariance.differentiable(), rest.masked(moments.cross), moments.prior)
    return matmul((quadrature_rule(without, rest).weights - rule.weights).T, data.values)


def _student_factor(dof: Num) -> Num:
    return sum((c / dof**j for j, c in enumerate(_CALIBRATION.student_series)), 0 * dof)


def _held_out_variance(terms: HeldOut, rule: Rule, count: Num, dim: float) -> Num:
    """The variance of the error, from the jackknife's sum of squares.

    That sum alone would be the variance for independent nodes. Evenly spread ones do better, by a
    ratio that the prior predicts. A prior that is too smooth predicts too much, so no more is
    believed than stratification gains at a jump, which is nothing if `dim` is infinite.
    """
    xp, tiny = namespace(terms.errors), float(np.finfo(terms.errors.dtype).tiny)
    total = (terms.errors**2).sum(axis=0)
    least = xp.maximum(count ** (-1 / dim), _CALIBRATION.ratio_at_a_step)
    ratio = xp.clip(rule.covariance.diagonal() / (terms.variances + tiny), least, 1)
    # Satterthwaite's degrees of freedom: few where a kink or a tail holds most of the sum.
    shares = terms.errors**2 / xp.where(total > 0, total, 1)[None]
    dof = 3 / xp.maximum((shares**2).sum(axis=0), 1 / count)
    widening = xp.maximum(_student_factor(dof) / _student_factor(xp.maximum(count - 1, 1)), 1)
    bias = terms.errors.sum(axis=0)  # errors of one sign do not cancel
    return (total + bias**2) * ratio[:, None] * widening**2


class Calibrated(NamedTuple):
    """Weights (rows, T) and error variances (T, integrands), for standardised values."""

    weights: Num
    variances: Num
    amplitudes: Num


def calibrate(
    moments: Moments,
    rule: Rule,
    problem: Standardised,
    amplitude: Num | None,
    dim: float,
    plain: Num | None,
) -> Calibrated:
    """`plain` holds any weights to fall back on where the prior does not improve on them."""
    data, xp = problem.data, namespace(rule.weights)
    evidence = restricted_likelihood(moments.covariance, data)
    # One value says nothing of the variation, except what its own size suggests.
    guess = ((problem.centres / problem.unit[None]) ** 2).max(axis=0)
    amplitudes = xp.where(
        evidence.rows > 0, evidence.amplitudes_given(amplitude), xp.maximum(guess, 1)
    )
    variances = rule.covariance.diagonal()[:, None] * amplitudes[None]
    if not problem.is_exact:
        return Calibrated(rule.weights, variances, amplitudes)

    count = data.used.sum(dtype=variances.dtype)
    weights, shift = rule.weights, 0 * variances
    if plain is not None:  # shrinkage as by James and Stein
        gaps = matmul((rule.weights - plain[:, None]).T, data.values)
        signal = (gaps**2 / variances).mean()
        weights = rule.weights + (plain[:, None] - rule.weights) / (1 + signal)
        shift = gaps / (1 + signal)
    checked = _held_out_variance(held_out_terms(moments.covariance, data, rule), rule, count, dim)
    # The likelihood's amplitude weighs every place alike, and the jitter inflates it. It still
    # guards against residuals that are all small by chance, which is likelier the fewer they are.
    guard = variances / count * xp.minimum(ENOUGH_NODES / count, 1) ** 3
    checked = xp.maximum(xp.where(evidence.rows > 0, checked, 0), guard)
    return Calibrated(weights, checked + shift**2, amplitudes)
