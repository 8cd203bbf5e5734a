"""Users' functions as arguments of compiled code: traced at the call, and keyed on their programs.

Before compiled code is entered, each `Function` gives way to a `Closure`, whose leaves are the
numbers that the function reads. Only that code knows what it will pass to the function. So a
closure starts with no program; a call that it cannot serve stops the trace, the function is traced
for those arguments, and the trace starts again. Later calls of that code recall what it asked for.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kedict_jax.runtime.functions import Function, has_state
from kedict_jax.runtime.programs import Program, trace
from kedict_jax.runtime.releases import Aval
from kedict_jax.runtime.trees import Layout, Packed
from kedict_jax.runtime.types import Num, Tree

T = TypeVar("T")

# A closure's name is (depth, number). A use is a name followed by a `_Signature`, and a function
# that this use returns is named by the use followed by its own number.
Path = tuple[Tree, ...]

_MOST_REQUESTS = 64  # for one site; each keeps some programs alive

# Both are emptied when their scope ends, since a derivative rule may keep a copy of the context.
_depths = contextvars.ContextVar[Sequence[int]]("depths", default=())
_memos = contextvars.ContextVar[Sequence[dict[Hashable, "_Trace"]]]("memos", default=())


class _Signature(NamedTuple):
    layout: Layout
    types: tuple[Aval, ...]
    mesh: jax.sharding.AbstractMesh

    def resembles(self, other: "_Signature") -> bool:
        """Whether they differ only in weak types, or in how a point on the line is shaped."""
        mine, theirs = ([(t.shape or (1,), t.dtype) for t in s.types] for s in (self, other))
        return self.layout == other.layout and mine == theirs


class _Case(NamedTuple):
    signature: _Signature
    program: Program
    result: Layout


_Trace = tuple[_Case, list[Num]]  # with the constants of its program


class _Untraced(BaseException):
    """Asks for a use to be traced. It is no `Exception`, so that no handler on its way takes it."""


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["constants"],
    meta_fields=["name", "cases", "label"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Closure:
    """A function's programs for some types of arguments, and the constants of each."""

    constants: list[list[Num]]
    name: Path
    cases: tuple[_Case, ...]
    label: "_Label"

    def __call__(self, *args: Tree) -> Tree:
        numbers, layout = Packed(args).tree_flatten()
        types = tuple(map(jax.typeof, numbers))
        wanted = _Signature(layout, types, jax.sharding.get_abstract_mesh())
        known = [case.signature for case in self.cases]
        if wanted not in known and self.name[0] in _depths.get():
            raise _Untraced((*self.name, wanted))
        if wanted not in known:  # in a derivative rule that runs after the call has returned
            if (similar := next(filter(wanted.resembles, known), None)) is None:
                raise NotImplementedError(f"a derivative needs {self!r} at new arguments, {types}")
            numbers = [jnp.reshape(x, t.shape) for x, t in zip(numbers, similar.types, strict=True)]
            wanted = similar
        place = known.index(wanted)
        _, program, result = self.cases[place]
        found = program(self.constants[place], numbers)
        return result.filled([x if isinstance(x, Array) else jnp.asarray(x) for x in found])

    def __repr__(self) -> str:
        return self.label.text


@dataclasses.dataclass(frozen=True)
class _Label:
    """The function's name, for messages. It is no part of any key."""

    text: str = dataclasses.field(compare=False)


def is_closure(node: object) -> bool:
    return type(node) is Closure


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar[Sequence[T]], items: list[T]) -> Iterator[None]:
    token = variable.set(items)
    try:
        yield
    finally:
        variable.reset(token)
        items.clear()


def traced_once() -> contextlib.AbstractContextManager[None]:
    """For a search, which enters compiled code many times while its functions cannot change."""
    return _holding(_memos, [*_memos.get()] or [{}])


def _closed(
    tree: Tree, prefix: Path, uses: tuple[Path, ...]
) -> tuple[Tree, dict[Function, Closure]]:
    """The tree with closures that serve `uses`, and the closure of each distinct function."""
    leaves, structure = jax.tree.flatten(tree, has_state)
    closures = {}
    for number, function in enumerate(dict.fromkeys(filter(has_state, leaves))):
        name = (*prefix, number)
        traces = [_traced(function, use, uses) for use in uses if use[:-1] == name]
        constants = [numbers for _, numbers in traces]
        if function.is_detached:
            constants = jax.tree.map(_without_derivative, constants)
        cases = tuple(case for case, _ in traces)
        closures[function] = Closure(constants, name, cases, _Label(repr(function)))
    leaves = [closures[x] if has_state(x) else x for x in leaves]
    return jax.tree.unflatten(structure, leaves), closures


def _without_derivative(x: Num) -> Num:
    return jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x


def _traced(function: Function, use: Path, uses: tuple[Path, ...]) -> _Trace:
    signature, results = use[-1], []
    inner = tuple(other for other in uses if len(other) > len(use) and other[: len(use)] == use)

    def flat(*numbers: Num) -> list[Num]:
        # A measure that is returned may hold a function of the arguments, which ends with them.
        found = Packed(_closed(function(*signature.layout.filled(numbers)), use, inner)[0])
        results.append(found.layout)
        return found.numbers

    memo, key = next(iter(_memos.get()), {}), (Function(function.func), use, inner)
    if key in memo:
        return memo[key]
    # The function may change others between its own calls of the library.
    with _holding(_memos, []), contextlib.ExitStack() as contexts:
        if signature.mesh != jax.sharding.get_abstract_mesh():
            contexts.enter_context(jax.sharding.use_abstract_mesh(signature.mesh))
        program, constants = trace(flat, signature.types)
    return memo.setdefault(key, (_Case(signature, program, results[0]), constants))


@functools.lru_cache(maxsize=1024)
def _requests(site: Hashable) -> dict[Hashable, Path]:
    """The use that some code asked for next, by the programs that it had."""
    return {}


def with_closures(code: Callable[[Tree], T], tree: Tree, site: Hashable) -> T:
    """`code(tree)`, with closures in place of the tree's functions. `site` names the code."""
    if not any(map(has_state, jax.tree.leaves(tree, has_state))):
        return code(tree)
    depth = len(_depths.get()) + 1
    uses: tuple[Path, ...] = ()
    closed, closures = _closed(tree, (depth,), uses)
    numbers, layout = Packed(closed).tree_flatten()
    types = tuple((np.shape(x), getattr(x, "dtype", None)) for x in numbers)
    context = jax.config.read("jax_enable_x64"), jax.sharding.get_abstract_mesh()
    requests = _requests((site, layout, types, context))
    if len(requests) > _MOST_REQUESTS:
        requests.clear()

    def asked_for(request: _Untraced) -> Path:
        if request.args[0][0] != depth:
            raise request
        if request.args[0] in uses:
            raise TypeError("a function's arguments must be arrays, or equal from call to call")
        return request.args[0]

    with _holding(_depths, [*_depths.get(), depth]), traced_once():
        while True:
            state = tuple(closure.cases for closure in closures.values())
            if (use := requests.get(state)) is None:
                try:
                    result = code(closed)
                    break
                except _Untraced as request:
                    use = requests[state] = asked_for(request)
            while True:  # the function may call a closure among its own arguments
                try:
                    closed, closures = _closed(tree, (depth,), (*uses, use))
                    break
                except _Untraced as request:
                    if (earlier := asked_for(request)) == use:
                        raise TypeError("a function must not be passed to itself") from None
                    use = earlier
            uses = (*uses, use)
    functions = {closure.name: function for function, closure in closures.items()}
    return jax.tree.map(
        lambda x: functions.get(x.name, x) if is_closure(x) else x, result, is_leaf=is_closure
    )
