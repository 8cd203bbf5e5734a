"""The entries for the rules that need one fact about a law."""

from kedict_jax import kernels as K
from kedict_jax import measures as M

BETA, STUDENT = M.Beta(2.0, 3.0), M.StudentT(9.0, 0.2, 0.6)
GAMMA = M.Gamma(3.0, 4.0)

# A name, the kernel and the measure, and then other fields of `Pair`.
LAW_PAIRS = [
    ("expquad-beta", K.ExpQuad(0.4), BETA, {}),
    ("expquad-student", K.ExpQuad(0.7), STUDENT, {"values_only": True}),
    ("sine-gamma", K.ExpSineSquared(1.5, 4.0), GAMMA, {"values_only": True}),
    (
        "spectral-box",
        K.SpectralMixture([0.7], [[0.9, 1.3]], [[3.0, -0.5]]),
        M.Uniform([0.0, -1.0], [2.0, 0.5]),
        {"values_only": True},
    ),
]

# These are slow to compile, and `test_laws.py` checks their values. Here they are only traced.
TRACED_PAIRS = [
    (kernel, BETA)
    for kernel in (K.PeriodicSobolev(1), K.UnanchoredSobolev(1), K.Discrepancy(), K.Walsh())
]
