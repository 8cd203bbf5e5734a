"""A progress bar that compiled loops can reach, also when they were compiled in an earlier call."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
from jax import Array
from tqdm.auto import tqdm

_open_bars: list[Any] = []


@contextlib.contextmanager
def progress_bar(shown: bool, total: int) -> Iterator[None]:
    if not shown or _open_bars:
        yield
        return
    with tqdm(total=total, desc="fit", unit="step") as bar:
        _open_bars.append(bar)
        try:
            yield
            jax.effects_barrier()
        finally:
            _open_bars.remove(bar)


def _advance(loss: Array) -> None:
    for bar in _open_bars:
        bar.set_postfix(loss=f"{float(loss):.6g}", refresh=False)
        bar.update()


def report_step(loss: Array) -> None:
    jax.debug.callback(_advance, loss)
