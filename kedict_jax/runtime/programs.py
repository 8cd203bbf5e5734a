"""Traced functions, of which those that compute the same thing are one object."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer, eval_jaxpr
from jax.extend import core

from kedict_jax.runtime.releases import Aval, checked_once, or_else
from kedict_jax.runtime.types import Num, Tree

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

_MOST_LIFTED = 64  # each number that becomes an argument adds to the time of a call
_DEEPEST_RULE = 6
_CASTS = ("convert_element_type", "broadcast_in_dim")
# The parameters that hold a custom derivative as Python code.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
_CONTEXT = ("compute_type", "threefry_partitionable", "xla_metadata")

# The custom derivatives that are being keyed, outermost first; None where identity keys them.
Ancestors = tuple[Hashable, ...] | None


class Program:
    """A function of (constants, arguments), both flat lists."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr

    def __call__(self, constants: Sequence[Num], arguments: Sequence[Num]) -> list[Num]:
        inputs, count = [*constants, *arguments], len(self.jaxpr.constvars)
        return eval_jaxpr(self.jaxpr, inputs[:count], *inputs[count:])


class _Token:
    """Stands for a long key, so that the keys around it are quick to compare."""


class _Identity:
    """Keys a value that has no hash, and keeps its id taken."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_tokens: weakref.WeakValueDictionary[Hashable, _Token] = weakref.WeakValueDictionary()
_jitted: weakref.WeakKeyDictionary[object, _Token] = weakref.WeakKeyDictionary()


def trace(function: Callable[..., list[Num]], types: Sequence[Aval]) -> tuple[Program, list[Num]]:
    """The program of a function of arrays, and its constants: all the numbers that it read.

    Where this JAX's programs cannot be compared, each is new, and so is compiled again.
    """
    closed = jax.make_jaxpr(function)(*types)
    arrays = [x if isinstance(x, jax.Array) else np.asarray(x) for x in closed.consts]
    found = or_else(lambda: _interned(closed.jaxpr), None) if _can_compare() else None
    program, numbers = found or (Program(closed.jaxpr), [])
    return program, arrays + numbers


def _interned(jaxpr: Jaxpr) -> tuple[Program, list[Num]]:
    jaxpr, numbers = _with_constants_as_arguments(jaxpr)
    return _programs.setdefault(_jaxpr_key(jaxpr, ()), Program(jaxpr)), numbers


@checked_once
def _can_compare() -> bool:
    """Whether keys tell functions apart, by each place where a difference can hide."""

    def with_rule(c: int) -> Callable[[Array], Array]:
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda primals, tangents: (primals[0], c * tangents[0]))
        return function

    families: tuple[Callable[[int], Callable[[Array], Array]], ...] = (
        with_rule,
        lambda c: lambda x: x**c,
        lambda c: jax.jit(lambda x: x + c),
        lambda c: jax.jit(lambda x: x + np.arange(2.0) * c),
        lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y + np.arange(2.0) * c, x),
    )
    x = jnp.ones(2)

    def stays_right(family: Callable[[int], Callable[[Array], Array]]) -> bool:
        """Whether the second member keeps its values and slopes beside the first's program."""
        kept, found = [], []
        for function in map(family, (2, 3)):
            closed = jax.make_jaxpr(function)(x)
            program, numbers = _interned(closed.jaxpr)
            kept.append(program)
            shared = functools.partial(program, [*closed.consts, *numbers])
            found = [jax.jvp(shared, ([x],), ([x],)), jax.jvp(function, (x,), (x,))]
        return np.array_equal(np.ravel(found[0]), np.ravel(found[1]))

    return all(map(stays_right, families))


def _with_constants_as_arguments(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Num]]:
    """Also the float literals, which are returned, so that a new value compiles nothing."""
    variables: list[Var] = []
    numbers: list[Tree] = []

    def lifted(atom: Var | Literal) -> Var | Literal:
        if not isinstance(atom, core.Literal) or len(numbers) == _MOST_LIFTED:
            return atom
        aval: Aval = atom.aval
        if not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        is_python = aval.weak_type and aval.dtype == jnp.result_type(float)
        variables.append(core.Var(aval))
        numbers.append(float(atom.val) if is_python else np.asarray(atom.val, aval.dtype))
        return variables[-1]

    # An exponent stays: XLA simplifies its power, which has no slope in it at a negative base.
    exponents: set[int] = set()
    equations = []
    for equation in reversed(jaxpr.eqns):
        name, atoms = equation.primitive.name, equation.invars
        if name == "pow" or (name in _CASTS and id(equation.outvars[0]) in exponents):
            exponents.add(id(atoms[-1]))
        inputs = [atom if id(atom) in exponents else lifted(atom) for atom in atoms]
        equations.append(equation.replace(invars=inputs))
    outputs = list(map(lifted, jaxpr.outvars))
    arguments = [*jaxpr.constvars, *variables, *jaxpr.invars]
    return _assembled(jaxpr, arguments, outputs, equations[::-1]), numbers


def _assembled(
    like: Jaxpr, inputs: list[Var], outputs: Sequence[Var | Literal], equations: list[JaxprEqn]
) -> Jaxpr:
    names = like.debug_info._replace(arg_names=("",) * len(inputs), result_paths=None)
    return core.Jaxpr([], inputs, outputs, equations, like.effects, names)


def _jaxpr_key(jaxpr: Jaxpr, ancestors: Ancestors) -> Hashable:
    """All that decides a program's values and derivatives, and none of its names."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places: dict[Var, Hashable] = {variable: place for place, variable in enumerate(inputs)}

    def atom_key(atom: Var | Literal) -> Hashable:
        return (atom.aval, _array_key(atom.val)) if isinstance(atom, core.Literal) else places[atom]

    parts: list[Hashable] = [len(jaxpr.constvars), tuple(v.aval for v in inputs)]
    for number, equation in enumerate(jaxpr.eqns):
        operation = _operation_key(jaxpr, equation, ancestors)
        types = tuple(v.aval for v in equation.outvars)
        parts.append((operation, tuple(map(atom_key, equation.invars)), types))
        places.update({v: (number, i) for i, v in enumerate(equation.outvars)})
    return *parts, tuple(map(atom_key, jaxpr.outvars))


def _operation_key(jaxpr: Jaxpr, equation: JaxprEqn, ancestors: Ancestors) -> Hashable:
    name, parameters = equation.primitive.name, dict(equation.params)
    if name == "jit":
        # JAX keeps the trace of a jitted function, so its rules are the same objects each time.
        if (inner := parameters.pop("jaxpr")) not in _jitted:
            _jitted[inner] = _tokens.setdefault(_key(inner, None), _Token())
        parameters["name"] = _jitted[inner]
    elif name in _RULES and ancestors is not None:
        rules = [parameters.pop(rule, None) for rule in _RULES[name]]
        sources = [getattr(getattr(r, "debug_info", None), "func_src_info", None) for r in rules]
        call = _key((parameters, sources), ancestors)
        return equation.primitive, call, _rule_key(jaxpr, equation, (*ancestors, call))
    context = [getattr(equation.ctx, setting, None) for setting in _CONTEXT]
    return equation.primitive, _key((parameters, context), ancestors)


def _rule_key(jaxpr: Jaxpr, equation: JaxprEqn, ancestors: tuple[Hashable, ...]) -> Hashable:
    """The program of a custom derivative.

    Most rules call their own function again. That recursion is closed once the same rule of the
    same function has been followed twice. One that does not close matches no other program.
    """
    if ancestors.count(ancestors[-1]) > 2:
        return ancestors.index(ancestors[-1])
    if len(ancestors) > _DEEPEST_RULE:
        return _Token()
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    outputs = [core.Var(variable.aval) for variable in equation.outvars]
    alone = _assembled(
        jaxpr, inputs, outputs, [equation.replace(invars=[*inputs], outvars=outputs)]
    )
    types: list[Aval] = [variable.aval for variable in inputs]
    moving = [
        place
        for place in range(equation.params["num_consts"], len(types))
        if jnp.issubdtype(types[place].dtype, jnp.inexact)
    ]

    def derivative(values: list[Array], steps: list[Array], weights: list[Array]) -> Tree:
        def call(*moved: Array) -> list[Array]:
            given = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
            return eval_jaxpr(alone, [], *given.values())

        start = [values[place] for place in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, start, steps)
        value, pull_back = jax.vjp(call, *start)
        return value, pull_back(weights)

    weights = [variable.aval.to_tangent_aval() for variable in outputs]
    try:
        closed = jax.make_jaxpr(derivative)(types, [types[place] for place in moving], weights)
    except Exception as error:  # a rule may refuse, which matters only to one who differentiates
        return repr(error)
    return _key(closed, ancestors)


def _key(value: object, ancestors: Ancestors) -> tuple[object, ...] | _Identity:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        constants = tuple(map(_array_key, getattr(value, "consts", ())))
        return _jaxpr_key(
            value if isinstance(value, core.Jaxpr) else value.jaxpr, ancestors
        ), constants
    if isinstance(value, tuple | list):
        return type(value), *(_key(item, ancestors) for item in value)
    if isinstance(value, dict):
        return dict, *((name, _key(item, ancestors)) for name, item in value.items())
    if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
        return type(value), _array_key(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _array_key(value: object) -> Hashable:
    """By its bytes, which tell −0 from 0 and match NaN with itself."""
    if isinstance(value, Tracer) or (isinstance(value, jax.Array) and value.ndim):
        return _Identity(value)
    if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):  # a random key
        return _Identity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
