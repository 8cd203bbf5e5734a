"""The registry as a table."""

from typing import NamedTuple

from kedict_jax.embeddings.registry import DOUBLE_MEANS, MEANS
from kedict_jax.kernels.base import Kernel
from kedict_jax.kernels.centred import Centred
from kedict_jax.kernels.growth import GrowingVariance
from kedict_jax.kernels.stein import Stein
from kedict_jax.measures.base import Measure
from kedict_jax.measures.discrete import Bernoulli, Binomial, Discrete, Geometric, Poisson
from kedict_jax.measures.laws import Coordinatewise


class Entry(NamedTuple):
    """One pair, by class name; "any" stands for every kernel or measure that the parts allow."""

    kernel: str
    measure: str
    kernel_mean: bool
    double_mean: bool
    cross_means: tuple[str, ...]


class Table(tuple[Entry, ...]):
    """A tuple of entries that prints as a Markdown table."""

    def __repr__(self) -> str:
        rows = [("kernel", "measure P", "K_P", "K_PP", "K_PQ, Q of another kind")]
        for kernel, measure, has_mean, has_double, others in self:
            marks = ["yes" if known else "no" for known in (has_mean, has_double)]
            rows.append((kernel, measure, marks[0], marks[1], ", ".join(others)))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [list(map(str.ljust, row, widths)) for row in rows]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _name(cls: type) -> str:
    return "any" if cls in (Kernel, Measure) else cls.__name__


def _concrete(P: type) -> list[type]:
    if P is Coordinatewise:  # its rule only splits coordinates
        return []
    return [Bernoulli, Binomial, Geometric, Poisson] if P is Discrete else [P]


def dictionary() -> Table:
    """Every registered pair of a kernel and a measure, with what is known of it.

    Returns:
        A tuple that prints as a Markdown table. Each row has the class names `kernel` and
            `measure`, the flags `kernel_mean` and `double_mean`, and in `cross_means` the other
            measures Q for which K_PQ is known.

    Examples:
        >>> rows = {(row.kernel, row.measure): row for row in dictionary()}
        >>> rows["ExpQuad", "Gaussian"].double_mean
        True
    """
    entries = []
    for K, P in {*MEANS, *(key[:2] for key in DOUBLE_MEANS)}:
        if K in (Centred, GrowingVariance):  # they are not public
            continue
        partners = {
            second if first is P else first
            for kernel, first, second in DOUBLE_MEANS
            if kernel is K and P in (first, second)
        }
        others = tuple(sorted(_name(Q) for Q in partners if Q is not P or Q is Measure))
        has_double = P in partners or Measure in partners
        measures = ["its target"] if K is Stein else map(_name, _concrete(P))
        entries += [Entry(_name(K), name, (K, P) in MEANS, has_double, others) for name in measures]
    # The rules for any kernel or measure go last.
    return Table(sorted(entries, key=lambda e: ("any" in (*e[:2], *e.cross_means), e)))
