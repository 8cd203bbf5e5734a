"""format_1.pickle was written by commit 6953180, with that commit's own readings of its objects."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kedict_jax as kd
from kedict_jax.interop.old_pickles import MOVED


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(Path(__file__).with_name("format_1.pickle").read_bytes())


def test_kernels_and_measures(stored):
    for (k, P), expected in zip(stored["pairs"], stored["means"], strict=True):
        assert_allclose(kd.kernel_mean(k, P, np.linspace(0.05, 0.95, 7)), expected, rtol=1e-12)
    assert stored["stack with settings"].components[32].params == 2


def plain_ends(fit):
    """The stored reading is std ± z stderr, and `interval` takes that on the log scale."""
    return [fit.model.std * (1 + np.log(end.std / fit.model.std)) for end in fit.interval()]


def test_results(stored):
    readings = {
        "posterior": [*stored["posterior"].interval(), stored["posterior"].predict(0.3)],
        "wsabi": [*stored["wsabi"].interval(), stored["wsabi"].predict(0.3)],
        "kernel fit": [stored["kernel fit"].model(0.0, 1.0)],
        "fit": [stored["fit"].model],
        "estimate": plain_ends(stored["estimate"]),
        "test": [stored["test"].p_value],
        "embedding": stored["embedding"].mean([[0.0]]),
    }
    for name, found in readings.items():
        assert_allclose(found, stored["readings"][name], rtol=1e-8, err_msg=name)
    for name in readings.keys() - {"embedding"}:  # every field is there
        assert repr(jax.tree.map(lambda leaf: leaf, stored[name]))
    assert stored["function"] is kd.mmd2 and "Wendland" in repr(stored["table"])


def test_new_pickles_name_no_old_module(stored):
    again = pickle.dumps(stored)
    assert not [name for name in MOVED if name.encode() + b"\x94" in again]


def test_no_old_module_is_left_as_a_file():
    root = Path(kd.__file__).parents[1]
    assert not [name for name in MOVED if (root / f"{name.replace('.', '/')}.py").exists()]
