"""A small part of benchmarks/audit_estimation.py, at sizes that share their programs."""

import numpy as np
import pytest
from audit_estimation import audit


@pytest.mark.parametrize(
    ("kind", "has_outliers"),
    [
        ("Gaussian", True),
        ("regression, rare level", False),
        ("glm gaussian, rare level", True),
    ],
)
def test_random_problems_converge_and_their_intervals_cover(kind, has_outliers):
    results = audit(kind, range(2000, 2040, 2), has_outliers, largest=128)  # all in float32
    assert len(results) >= 18 and all(result.converged for result in results)
    # Twenty intervals at 95% fall short of this once in 400 sets of seeds.
    assert np.mean([result.covered for result in results]) >= 0.8
