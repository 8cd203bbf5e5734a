"""Frames and series, as each function that takes data reads them."""

import numpy as np
import pandas as pd
import pytest

from kedict_jax import bq, estimate, gof, gp, ksd2, select
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.core.arrays import to_numpy
from kedict_jax.core.tables import read_column

pytestmark = pytest.mark.portable

ORDERED = pd.Series([1.0, 2.0, 4.0, 8.0])
SHUFFLED = ORDERED[[2, 0, 3, 1]]
NORMAL = M.Gaussian(0.0, std=1.0)


@pytest.fixture(params=["pandas", "polars"])
def library(request):
    return pytest.importorskip(request.param)


@pytest.mark.parametrize(
    "call",
    [
        lambda a, b: estimate.regression(lambda p, x: NORMAL, 0.0, a.to_frame(), b),
        lambda a, b: estimate.minimum_mmd(NORMAL, a, weights=b),
        lambda a, b: estimate.minimum_ksd(NORMAL, a, weights=b),
        lambda a, b: M.Empirical(a, b),
        lambda a, b: bq.from_data(NORMAL, a, b),
        lambda a, b: bq.from_data(NORMAL, a, a, noise=b),
        lambda a, b: gp.condition(K.IMQ(), a, b),
        lambda a, b: bq.fit(K.IMQ(), a, b),
        lambda a, b: bq.expectation(b, a, a),
        lambda a, b: ksd2(K.IMQ(), b, a),
        lambda a, b: gof.ksd_test(K.IMQ(), b, a, 0),
        lambda a, b: select.stein_thin(a, b, 2),
    ],
)
def test_rows_with_other_labels_are_not_paired(call):
    with pytest.raises(ValueError, match="different indexes"):
        call(ORDERED, SHUFFLED)


def test_numbers_of_any_type_and_their_gaps(library):
    frame = library.DataFrame({"a": [1, None], "b": [True, None], "c": [0.5, 2.0]})
    np.testing.assert_array_equal(to_numpy(frame, "x"), [[1, 1, 0.5], [np.nan, np.nan, 2]])


@pytest.mark.parametrize("dtype", ["M8[ms]", "m8[ns]", "U1"])
def test_dates_durations_and_text_are_no_numbers(library, dtype):
    frame = library.DataFrame({"when": np.arange(4).astype(dtype), "value": np.arange(4.0)})
    with pytest.raises(ValueError, match="column 'when' of x must hold real numbers"):
        gof.two_sample_test(frame, frame)


def test_a_polars_enum_has_an_order_and_a_categorical_none():
    pl = pytest.importorskip("polars")
    labels = ["low", None, "high"]
    ordered = read_column(pl.Series(labels, dtype=pl.Enum(["low", "high"])), "y")
    assert ordered.is_ordered and ordered.categories() == ("low", "high")
    assert ordered.is_missing.tolist() == [False, True, False]
    assert read_column(pl.Series(labels, dtype=pl.Categorical), "y").categories() == ("high", "low")
