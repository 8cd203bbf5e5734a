"""Errors for a pair that has no embedding, with the cause and a way on."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from kedict_jax.core.errors import NoClosedForm
from kedict_jax.kernels.base import Kernel, Times
from kedict_jax.kernels.centred import Centred
from kedict_jax.measures.base import Measure
from kedict_jax.measures.pushforward import Pushforward
from kedict_jax.runtime.precision import working_type

NUMERICAL_ROUTE = "For a numerical answer, replace the measure by discretize(P, n)."
_OWN_FORMULA = "Add your own formula with register_mean or register_double_mean."


def _name(k: Kernel) -> str:
    if isinstance(k, Centred):
        return _name(k.kernel)
    return f"{_name(k.first)} * {_name(k.second)}" if isinstance(k, Times) else type(k).__name__


def _works(call: Callable[[], object]) -> bool:
    try:
        jax.eval_shape(call)
    except NotImplementedError:
        return False
    return True


def _route(P: Measure) -> str:
    """The call that gives a numerical answer under this measure."""
    if _works(lambda: P.from_cube(jnp.full(P.cube_size, 0.5, working_type()))):
        return NUMERICAL_ROUTE
    if _works(lambda: P.draw(jax.random.key(0), 1)):
        return 'For a numerical answer, replace the measure by discretize(P, n, "monte-carlo").'
    return f"{type(P).__name__} cannot be sampled here: use Stein(k, P), or draws from a sampler."


def refusal(k: Kernel, *measures: Measure, reason: str) -> str:
    """The message of a condition that only the numbers can decide."""
    return _message(k, measures, f"{reason} {NUMERICAL_ROUTE}")


def _message(k: Kernel, measures: tuple[Measure, ...], rest: str) -> str:
    names = " and ".join(dict.fromkeys(type(P).__name__ for P in measures))
    return f"No closed form for {_name(k)} under {names}. {rest}"


def _cause(k: Kernel, measures: tuple[Measure, ...]) -> str:
    dim = measures[0].event_size
    if dim > 1:
        what = "this product of kernels" if isinstance(k, Times) else "this pair"
        return (
            f"The cause is the dimension: {what} has none in {dim} dimensions. On the line every "
            "kernel has one, and so has Separable(k) under a law with independent coordinates."
        )
    P = next((P for P in measures if P.chart() is None), None)
    if P is None:
        return "The rule on the line takes scalar-valued kernels only."
    if isinstance(P, Pushforward) and P.base.event_size == 1 and P.base.chart() is not None:
        return "Its transform has no known inverse: give a transforms.Bijection."
    return (
        f"{type(P).__name__} has no normalised density that a rule could follow. A law of your own "
        "needs `quantile_at`, or `log_prob_at` and `landmarks`."
    )


def no_closed_form(k: Kernel, *measures: Measure, reason: str = "") -> NoClosedForm:
    """The error for a pair, which by default finds the cause itself."""
    reason = reason or f"{_cause(k, measures)} {_OWN_FORMULA}"
    routes = dict.fromkeys(map(_route, measures))
    if len(routes) > 1:
        routes.pop(NUMERICAL_ROUTE, None)
    return NoClosedForm(_message(k, measures, " ".join([reason, *routes])))
