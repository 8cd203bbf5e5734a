"""Progress bars, which a search reaches from the host or from inside a compiled loop."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
from jax.core import Tracer

from kedict_jax.runtime.types import Num

if TYPE_CHECKING:
    from tqdm.auto import tqdm

_search_bars: list["tqdm"] = []


@contextlib.contextmanager
def counting_bar(
    shown: bool, total: int, **labels: str | bool
) -> Iterator[Callable[[int], object]]:
    """Gives a function that advances the bar by a count."""
    if not shown:
        yield lambda count: None
        return
    from tqdm.auto import tqdm  # slow to import

    with tqdm(total=total, **labels) as bar:
        yield bar.update


@contextlib.contextmanager
def search_bar(shown: bool, total: int) -> Iterator[None]:
    """The bar that `report_step` advances."""
    if not shown or _search_bars:
        yield
        return
    from tqdm.auto import tqdm  # slow to import

    with tqdm(total=total, desc="fit", unit="step") as bar:
        _search_bars.append(bar)
        try:
            yield
            jax.effects_barrier()
        finally:
            _search_bars.remove(bar)


def _advance(loss: Num) -> None:
    for bar in _search_bars:
        bar.set_postfix(loss=f"{float(loss):.6g}", refresh=False)
        bar.update()


def report_step(loss: Num) -> None:
    if isinstance(loss, Tracer):
        jax.debug.callback(_advance, loss)
    else:
        _advance(loss)
