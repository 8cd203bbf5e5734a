"""The registry as a table."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from kedict_jax import measures
from kedict_jax.embeddings.registry import DOUBLE_MEANS, EITHER, FORMULA, MEANS, RULE, Rule
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.centred import Centred
from kedict_jax.kernels.growth import GrowingVariance
from kedict_jax.kernels.radial import Matern
from kedict_jax.kernels.stein import Stein
from kedict_jax.measures.base import Measure
from kedict_jax.measures.discrete import Discrete
from kedict_jax.measures.gaussian import NormalFamily
from kedict_jax.measures.laws import Coordinatewise

_PARTS = "as its parts"
_FAMILIES = {Coordinatewise, NormalFamily}  # they are not public
_PUBLIC = [getattr(measures, name) for name in measures.__all__]
_PUBLIC = [cls for cls in _PUBLIC if issubclass(cls, Measure)]


class _Fields(NamedTuple):
    kernel: str
    measure: str
    kernel_mean: bool
    double_mean: bool
    cross_means: tuple[str, ...]


class Entry(_Fields):
    """One pair, by class name; "any" stands for every kernel or measure that the parts allow.

    The two methods are attributes only, so that a row unpacks into five fields.
    """

    method: str | None = None
    double_method: str | None = None


class Table(tuple[Entry, ...]):
    """A tuple of entries that prints as a Markdown table, with like entries in one row."""

    def __repr__(self) -> str:
        on_line = {law.__name__ for law in _laws_on_the_line()}
        groups: dict[tuple[str, ...], list[str]] = {}
        for entry in self:
            others = ", ".join(entry.cross_means)
            if entry.measure in on_line and (rest := set(entry.cross_means)) & on_line:
                others = ", ".join(["laws on the line", *sorted(rest - on_line)])
            key = entry.kernel, entry.method or "no", entry.double_method or "no", others
            groups.setdefault(key, []).append(entry.measure)
        rows: list[tuple[str, ...]] = [
            ("kernel", "measure P", "K_P", "K_PP", "K_PQ, Q of another kind")
        ]
        rows += [(key[0], ", ".join(names), *key[1:4]) for key, names in groups.items()]
        widths = [min(max(map(len, column)), 24) for column in zip(*rows, strict=True)]
        lines = [list(map(str.ljust, row, widths)) for row in rows]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _name(cls: type) -> str:
    return "any" if cls in (Kernel, Measure) else cls.__name__


def _laws_on_the_line() -> list[type]:
    """Those with a chart of their own, which are not made from another measure."""
    charted = (cls for cls in _PUBLIC if cls.chart is not Measure.chart)
    others = measures.Unnormalized, measures.MultivariateStudentT
    return [P for P in charted if P not in others and (Kernel, P) not in MEANS]


def _method(rule: Rule, K: type, P: type) -> str | None:
    method = getattr(rule, "method", _PARTS if K is Kernel or P is Measure else FORMULA)
    method = method(P) if callable(method) else method
    return EITHER if K is Matern and method == FORMULA else method  # a formula needs a half-integer


def _has_row_on_the_line(K: type) -> bool:
    return (K, measures.Uniform) in MEANS or hasattr(MEANS.get((K, Measure)), "method")


def _methods(K: type, P: type) -> tuple[str | None, str | None]:
    """How K_P and K_PP are found."""
    single, double = (
        MEANS.get((K, P)),
        DOUBLE_MEANS.get((K, P, P)) or DOUBLE_MEANS.get((K, P, Measure)),
    )
    default = None
    if _has_row_on_the_line(K) and P in _laws_on_the_line():
        single = single or MEANS.get((K, Measure))
        double, default = double or DOUBLE_MEANS.get((K, Measure, Measure)), RULE
    first, second = (default if rule is None else _method(rule, K, P) for rule in (single, double))
    return first, second


def _pairs() -> Iterator[tuple[type, type]]:
    for K, P in {*MEANS, *(key[:2] for key in DOUBLE_MEANS)}:
        if K in (Centred, GrowingVariance):  # they are not public
            continue
        if _has_row_on_the_line(K):
            yield from itertools.product([K], _laws_on_the_line())
        is_general = P is Measure and (K is Kernel or _has_row_on_the_line(K))
        if not is_general and P not in _FAMILIES:
            yield K, P


def _entries(K: type, P: type) -> Iterator[Entry]:
    method, double_method = _methods(K, P)
    partners = {b if a is P else a for kernel, a, b in DOUBLE_MEANS if kernel is K and P in (a, b)}
    if _has_row_on_the_line(K) and P in _laws_on_the_line():
        if method is None:
            return
        partners |= {Q for Q in _laws_on_the_line() if _methods(K, Q)[0]}
    partners -= _FAMILIES if P is Measure else {*_FAMILIES, P}
    facts = bool(method), bool(double_method), tuple(sorted(map(_name, partners)))
    classes = [cls for cls in _PUBLIC if issubclass(cls, P)] if P is Discrete else [P]
    for name in ["its target"] if K is Stein else map(_name, classes):
        entry = Entry(_name(K), name, *facts)
        entry.method, entry.double_method = (
            (FORMULA,) * 2 if K is Stein else (method, double_method)
        )
        yield entry


def dictionary() -> Table:
    """Every pair of a kernel and a measure that has an embedding, and how it is found.

    Returns:
        A tuple that prints as a Markdown table. Each row has the class names `kernel` and
            `measure`, the flags `kernel_mean` and `double_mean`, and in `cross_means` the other
            measures Q for which K_PQ is known. Its attributes `method`, for K_P, and
            `double_method`, for K_PP, are "formula", "rule" for a quadrature rule that is exact to
            rounding, "formula or rule" where the parameters or the dimension decide, "as its parts"
            or None.

    Examples:
        >>> rows = {(row.kernel, row.measure): row for row in dictionary()}
        >>> rows["ExpQuad", "Gaussian"].method, rows["Matern", "Gamma"].method
        ('formula', 'rule')
    """
    entries = [entry for pair in set(_pairs()) for entry in _entries(*pair)]
    # The rules for any kernel or measure go last.
    return Table(sorted(entries, key=lambda e: ("any" in (*e[:2], *e.cross_means), e)))
