"""Responses: which rows lie in a family's support."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from kedict_jax.core.tables import Column
from kedict_jax.estimate.generalized.columns import check_complete, finite_numbers

# With more labels than this share outside 0 and 1, they are a third class and not stray codes.
_MOST_STRAY_LABELS = 0.1


class Response(NamedTuple):
    """`trials` is infinite where the values have no upper end."""

    values: np.ndarray
    trials: np.ndarray
    is_supported: np.ndarray
    classes: tuple[Hashable, Hashable] | None = None

    def supported(self) -> "Response":
        rows = self.is_supported
        return Response(self.values[rows], self.trials[rows], rows[rows], self.classes)


def _is_whole(values: np.ndarray) -> np.ndarray:
    """To rounding, so that a proportion times its trials is a count."""
    return abs(values - values.round()) <= 1e-6 * np.maximum(abs(values), 1)


def _checked(response: Response, support: str) -> Response:
    inside = response.values[response.is_supported]
    if 2 * len(inside) <= len(response.values):
        outside = response.values[~response.is_supported]
        raise ValueError(
            f"y must be mostly {support} in this family, but {len(outside)} of "
            f"{len(response.values)} values are not, such as {outside[0]:g}"
        )
    shares = inside / np.nan_to_num(response.trials[response.is_supported], posinf=1)
    if shares.min() == shares.max():
        raise ValueError(f"y is constant at {inside[0]:g}, so there is nothing to explain")
    return response


def read_reals(y: Column, trials: Column | None) -> Response:
    values, count = finite_numbers(y), len(y.values)
    return _checked(Response(values, np.full(count, np.inf), np.full(count, True)), "real")


def read_positives(y: Column, trials: Column | None) -> Response:
    values, count = finite_numbers(y), len(y.values)
    return _checked(Response(values, np.full(count, np.inf), values > 0), "positive")


def read_proportions(y: Column, trials: Column | None) -> Response:
    values, count = finite_numbers(y), len(y.values)
    is_inside = (values > 0) & (values < 1)
    return _checked(Response(values, np.ones(count), is_inside), "strictly between 0 and 1")


def read_counts(y: Column, trials: Column | None) -> Response:
    values, most = finite_numbers(y), np.full(len(y.values), np.inf)
    if trials is not None:
        most = finite_numbers(trials)
        if len(wrong := most[~_is_whole(most) | (most < 0.5)]):
            raise ValueError(f"trials must be whole numbers of at least 1, got {wrong[0]:g}")
    values, most = np.where(_is_whole(values), values.round(), values), most.round()
    is_count = (values % 1 == 0) & (values >= 0) & (values <= most)
    support = "whole numbers from 0" + (" up" if trials is None else " to trials")
    return _checked(Response(values, most, is_count), support)


def read_labels(y: Column, trials: Column | None) -> Response:
    """Any two labels, of which the later counts as 1: in their own order, or else sorted."""
    check_complete(y)
    if y.values.dtype.kind in "fiub":
        finite_numbers(y)
    labels, count = y.values, len(y.values)
    classes = list((y if y.is_ordered else y._replace(levels=None)).categories())
    if len(classes) > 2 and {0, 1} < set(classes):
        is_stray = (labels != 0) & (labels != 1)
        classes = [0, 1] if is_stray.mean() <= _MOST_STRAY_LABELS else classes
    if len(classes) != 2:
        raise ValueError(
            f"y must hold two classes in the logistic family, got {len(classes)}: "
            f"{str(classes[:5])[1:-1]}{', ...' * (len(classes) > 5)}"
        )
    is_first, is_second = (labels == label for label in classes)
    return Response(1.0 * is_second, np.ones(count), is_first | is_second, (classes[0], classes[1]))
