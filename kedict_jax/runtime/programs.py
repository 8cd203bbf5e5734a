"""Traced functions, of which those that compute the same thing are one object."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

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

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr

    def __call__(self, constants: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        return eval_jaxpr(self.jaxpr, [], *constants, *arguments)


class _Token:
    """Stands for a long key, so that the keys around it are quick to compare."""


class _Identity:
    """Keys a value that has no hash, and keeps its id taken."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


_programs: weakref.WeakValueDictionary[Hashable, Program] = weakref.WeakValueDictionary()
_tokens: weakref.WeakValueDictionary[Hashable, _Token] = weakref.WeakValueDictionary()
_jitted: weakref.WeakKeyDictionary[Any, _Token] = weakref.WeakKeyDictionary()


def trace(function: Callable[..., list[Any]], types: Sequence[Any]) -> tuple[Program, list[Any]]:
    """The program of a function of arrays, and its constants: all the numbers that it read."""
    closed = jax.make_jaxpr(function)(*types)
    jaxpr, numbers = _with_constants_as_arguments(closed.jaxpr)
    arrays = [x if isinstance(x, jax.Array) else np.asarray(x) for x in closed.consts]
    return _programs.setdefault(_jaxpr_key(jaxpr, ()), Program(jaxpr)), arrays + numbers


def _with_constants_as_arguments(jaxpr: Any) -> tuple[Jaxpr, list[Any]]:
    """Also the float literals, which are returned, so that a new value compiles nothing."""
    variables: list[Any] = []
    numbers: list[Any] = []

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, Literal) or len(numbers) == _MOST_LIFTED:
            return atom
        aval: Any = atom.aval
        if not jnp.issubdtype(aval.dtype, jnp.floating):
            return atom
        is_python = aval.weak_type and aval.dtype == jnp.result_type(float)
        variables.append(Var(aval))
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
    inputs = [*jaxpr.constvars, *variables, *jaxpr.invars]
    return _assembled(jaxpr, inputs, outputs, equations[::-1]), numbers


def _assembled(like: Any, inputs: list[Any], outputs: list[Any], equations: list[Any]) -> Jaxpr:
    names = like.debug_info._replace(arg_names=("",) * len(inputs), result_paths=None)
    return Jaxpr([], inputs, outputs, equations, like.effects, names)


def _jaxpr_key(jaxpr: Any, ancestors: Ancestors) -> Hashable:
    """All that decides a program's values and derivatives, and none of its names."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    places = {variable: place for place, variable in enumerate(inputs)}

    def atom_key(atom: Any) -> Hashable:
        return (atom.aval, _array_key(atom.val)) if isinstance(atom, Literal) else places[atom]

    parts: list[Hashable] = [len(jaxpr.constvars), tuple(v.aval for v in inputs)]
    for number, equation in enumerate(jaxpr.eqns):
        operation = _operation_key(jaxpr, equation, ancestors)
        types = tuple(v.aval for v in equation.outvars)
        parts.append((operation, tuple(map(atom_key, equation.invars)), types))
        places.update({v: (number, i) for i, v in enumerate(equation.outvars)})
    return *parts, tuple(map(atom_key, jaxpr.outvars))


def _operation_key(jaxpr: Any, equation: Any, ancestors: Ancestors) -> Hashable:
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


def _rule_key(jaxpr: Any, equation: Any, ancestors: tuple[Hashable, ...]) -> Hashable:
    """The program of a custom derivative.

    Most rules call their own function again. That recursion is closed once the same rule of the
    same function has been followed twice. One that does not close matches no other program.
    """
    if ancestors.count(ancestors[-1]) > 2:
        return ancestors.index(ancestors[-1])
    if len(ancestors) > _DEEPEST_RULE:
        return _Token()
    inputs = [Var(atom.aval) for atom in equation.invars]
    outputs = [Var(variable.aval) for variable in equation.outvars]
    alone = _assembled(jaxpr, inputs, outputs, [equation.replace(invars=inputs, outvars=outputs)])
    types: list[Any] = [variable.aval for variable in inputs]
    moving = [
        place
        for place in range(equation.params["num_consts"], len(types))
        if jnp.issubdtype(types[place].dtype, jnp.inexact)
    ]

    def derivative(values: list[Any], steps: list[Any], weights: list[Any]) -> Any:
        def call(*moved: Any) -> list[Any]:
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


def _key(value: Any, ancestors: Ancestors) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        constants = tuple(map(_array_key, getattr(value, "consts", ())))
        return _jaxpr_key(getattr(value, "jaxpr", value), ancestors), constants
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


def _array_key(value: Any) -> Hashable:
    """By its bytes, which tell −0 from 0 and match NaN with itself."""
    if isinstance(value, Tracer) or (isinstance(value, jax.Array) and value.ndim):
        return _Identity(value)
    if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):  # a random key
        return _Identity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()
