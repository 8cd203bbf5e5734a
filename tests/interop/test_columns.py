import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

X, Y = np.random.default_rng(0).normal([0, 1, 2], size=(2, 9, 3))
FIRST, SECOND = (pd.DataFrame(z, columns=["a", "select", "c"]) for z in (X, Y))
BELL = K.ExpQuad(np.array([1.0, 2.0, 3.0]))
CALLS = {
    "gram": kd.gram,
    "kernel_mean": kd.kernel_mean,
    "stream_kernel_mean": kd.stream_kernel_mean,
    "double_mean": kd.double_mean,
    "mmd2": lambda k, x, y: kd.mmd2(k, M.Empirical(x), M.Empirical(y)),
    "mmd": kd.mmd,
    "worst_case_error": kd.worst_case_error,
    "product_mean": kd.product_mean,
    "moment_mean": kd.moment_mean,
    "greedy": lambda k, x, y: kd.select.greedy(k, x, y, 3),
    "optimal_weights": lambda k, x, y: kd.select.optimal_weights(k, x, y, nonnegative=True),
    "mmd_test": lambda k, x, y: kd.gof.mmd_test(k, x, y, 0, replicates=19).statistic,
    "two_sample_test": lambda k, x, y: kd.gof.two_sample_test(x, y, k, replicates=19).statistic,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_frames_are_matched_by_name_or_refused(call):
    assert_allclose(call(BELL, FIRST, SECOND[["select", "c", "a"]]), call(BELL, X, Y))
    with pytest.raises(ValueError, match=r"only one has \['c', 'd'\]"):
        call(BELL, FIRST, SECOND.rename(columns={"c": "d"}))


def test_what_is_read_by_position():
    assert_allclose(kd.gram(BELL, FIRST, pd.DataFrame(Y)), kd.gram(BELL, X, Y))
    assert_allclose(kd.gram(K.Linear(), FIRST[["a"]], SECOND[["c"]]), np.outer(X[:, 0], Y[:, 2]))
    for scores in (SECOND.add_prefix("slope of "), SECOND.iloc[:, ::-1]):
        assert_allclose(kd.ksd2(BELL, scores, FIRST), kd.ksd2(BELL, Y, X))
    with pytest.raises(ValueError, match="repeated"):
        kd.gram(BELL, FIRST[["a", "a", "c"]], SECOND[["a", "c", "c"]])
