"""Finding the formula for a kernel and its measures.

The most specific kernel class wins, then the most specific measure classes. A rule that returns
`NotImplemented` passes the pair on to the next.
"""

import functools
import importlib
import itertools
import pkgutil
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from kedict_jax.embeddings.refusals import no_closed_form
from kedict_jax.kernels.base import Kernel
from kedict_jax.measures.base import Measure

Rule = Callable[..., Array]  # or `NotImplemented`
R = TypeVar("R", bound=Rule)
Formula = TypeVar("Formula", bound=Callable[..., ArrayLike])

MEANS: dict[tuple[type, ...], Rule] = {}
DOUBLE_MEANS: dict[tuple[type, ...], Rule] = {}

# The classes of each kernel and measure that a trace has asked about. None is every kernel.
_asked: set[tuple[type[Kernel] | None, type[Measure]]] = set()

FORMULA, RULE, EITHER = "formula", "rule", "formula or rule"


def listed_as(method: str | Callable[[type[Measure]], str | None]) -> Callable[[R], R]:
    """Tell the table that an entry is not always a `FORMULA`.

    For an entry under any measure, `method` may be a function of the law's class, which gives None
    where the integral does not exist.
    """

    def mark(rule: R) -> R:
        vars(rule)["method"] = method
        return rule

    return mark


def _store(table: dict[tuple[type, ...], Rule], key: tuple[type, ...], rule: Rule) -> None:
    for given, base in zip(key, (Kernel, Measure, Measure), strict=False):
        if not (isinstance(given, type) and issubclass(given, base)):
            raise TypeError(f"expected a subclass of {base.__name__}, got {given!r}")
    table[key] = rule
    has_own_formula.cache_clear()
    if any((K is None or issubclass(K, key[0])) and issubclass(P, key[1:]) for K, P in [*_asked]):
        jax.clear_caches()  # a program holds the old answer, and it may be a user's own


@functools.cache
def has_own_formula(P: type[Measure]) -> bool:
    """Whether some kernel has a formula under P that is not the general one."""
    _asked.add((None, P))
    return any(key[0] is not Kernel and P in key for key in (*MEANS, *DOUBLE_MEANS))


def has_own_mean(k: Kernel, P: Measure) -> bool:
    """Whether K_P is registered for this pair, and not only for any kernel or any measure."""
    _asked.add((type(k), type(P)))
    keys = itertools.product(type(k).__mro__, type(P).__mro__)
    return any(key in MEANS and Kernel not in key and Measure not in key for key in keys)


def load_package(name: str, path: Iterable[str]) -> list[str]:
    """Import every module of a package, so that a new file of formulas needs no other edit."""
    modules = [module.name for module in pkgutil.iter_modules(path)]
    for module in modules:
        importlib.import_module(f"{name}.{module}")
    return modules


def register_batch_mean(K: type[Kernel], P: type[Measure]) -> Callable[[R], R]:
    """Like `register_mean`, for a rule that maps all points, of shape (n, d), to shape (n,)."""

    def register(rule: R) -> R:
        _store(MEANS, (K, P), rule)
        return rule

    return register


def register_mean(K: type[Kernel], P: type[Measure]) -> Callable[[Formula], Formula]:
    """Add a formula for K_P(x) to the dictionary, or replace the one that is there.

    Args:
        K: The class of the kernel. The formula serves its subclasses too.
        P: The class of the measure, likewise.

    Returns:
        A decorator for the JAX function `formula(k, P, x)`, which gives K_P at one point x of shape
            (d,). It leaves the function as it is.

    Raises:
        TypeError: From the decorator, unless K is a class of kernels and P one of measures.

    Examples:
        >>> class Dot(kernels.Kernel):
        ...     def evaluate(self, x, y):
        ...         return x @ y
        >>> @register_mean(Dot, measures.Gaussian)
        ... def dot_mean(k, P, x):
        ...     return x @ P.mean
        >>> print(kernel_mean(Dot(), measures.Gaussian([1, 2], std=1), [3, 4]))
        11.0
    """

    def register(formula: Formula) -> Formula:
        def rule(k: Kernel, measure: Measure, points: Array) -> Array:
            return jax.vmap(lambda x: jnp.squeeze(formula(k, measure, x)))(points)

        _store(MEANS, (K, P), rule)
        return formula

    return register


def register_double_mean(
    K: type[Kernel], P: type[Measure], Q: type[Measure] | None = None
) -> Callable[[Formula], Formula]:
    """Add a formula for K_PQ to the dictionary, or replace the one that is there.

    Args:
        K: The class of the kernel. The formula serves its subclasses too.
        P: The class of the first measure, likewise.
        Q: The class of the second, by default P.

    Returns:
        A decorator for the JAX function `formula(k, P, Q)`, which gives K_PQ. It serves K_QP as
            well, and K_PP if the classes are the same.

    Raises:
        TypeError: From the decorator, unless K is a class of kernels, and P and Q of measures.

    Examples:
        >>> class Dot(kernels.Kernel):
        ...     def evaluate(self, x, y):
        ...         return x @ y
        >>> @register_double_mean(Dot, measures.Gaussian)
        ... def dot_double_mean(k, P, Q):
        ...     return P.mean @ Q.mean
        >>> print(double_mean(Dot(), measures.Gaussian([1, 2], std=1)))
        5.0
    """

    def register(formula: Formula) -> Formula:
        _store(DOUBLE_MEANS, (K, P, Q or P), cast(Rule, formula))
        return formula

    return register


def register_means(
    K: type[Kernel], measures: Sequence[type[Measure]], single: Rule, pair: Rule
) -> None:
    """One batch rule for K_P under each of `measures`, and one for K_PQ between any two."""
    for P in measures:
        _store(MEANS, (K, P), single)
    for P, Q in itertools.combinations_with_replacement(measures, 2):
        _store(DOUBLE_MEANS, (K, P, Q), pair)


def lookup_mean(k: Kernel, P: Measure, points: Array) -> Array:
    """K_P at the rows of an (n, d) array."""
    _asked.add((type(k), type(P)))
    for key in itertools.product(type(k).__mro__, type(P).__mro__):
        if key in MEANS and (value := MEANS[key](k, P, points)) is not NotImplemented:
            return value
    raise no_closed_form(k, P)


def lookup_double_mean(k: Kernel, P: Measure, Q: Measure) -> Array:
    """K_PQ. Passing one object twice lets a rule use the symmetry."""
    candidates = []
    for first, second in ((P, Q), (Q, P)):
        _asked.add((type(k), type(first)))
        lineages = [type(item).__mro__ for item in (k, first, second)]
        for key in itertools.product(*lineages):
            if key in DOUBLE_MEANS:
                kernel_depth, *depths = map(tuple.index, lineages, key)
                candidates.append(((kernel_depth, sum(depths)), key, first, second))
    for _, key, first, second in sorted(candidates, key=lambda candidate: candidate[0]):
        if (value := DOUBLE_MEANS[key](k, first, second)) is not NotImplemented:
            return value if jnp.size(value) > 1 or jnp.ndim(value) > 1 else jnp.reshape(value, ())
    raise no_closed_form(k, P, Q)
