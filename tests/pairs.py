"""The one list of pairs. A registered formula that no entry reaches fails the suite."""

from dataclasses import dataclass

from kedict_jax import kernels as K
from kedict_jax import measures as M


@dataclass(frozen=True, eq=False)
class Pair:
    """K_P and K_PP of `kernel` under `measure`, and K_PQ against each of `others`."""

    name: str
    kernel: K.Kernel
    measure: M.Measure
    others: tuple = ()
    corners: tuple = (0.0,)  # the values of y − x at which the kernel is not smooth
    has_double: bool = True


INTERVAL, NORMAL = M.Uniform(0.2, 1.9), M.Gaussian(0.3, std=0.8)
OTHER_INTERVAL, OTHER_NORMAL = M.Uniform(-0.5, 0.7), M.Gaussian(1.1, std=0.45)
BOX, OTHER_BOX = M.Uniform([0.0, -1.0], [1.0, 0.5]), M.Uniform([0.4, -2.0], [1.7, 0.1])
DIAGONAL = M.Gaussian([0.3, -0.2], std=[0.5, 0.9])
CORRELATED = M.Gaussian([0.1, 0.4], cov=[[0.6, 0.25], [0.25, 0.5]])
SAMPLE = M.Empirical([[0.1, 0.2], [0.9, -0.4], [-0.3, 0.6]], [0.5, 0.7, -0.2])

PAIRS = [
    Pair("expquad-interval", K.ExpQuad(0.7), INTERVAL, (OTHER_INTERVAL, NORMAL)),
    Pair("expquad-normal", K.ExpQuad(0.7), NORMAL, (OTHER_NORMAL,)),
    Pair("expquad-box", K.ExpQuad([0.7, 40.0]), BOX, (DIAGONAL,)),
    Pair("expquad-lebesgue", K.ExpQuad(0.9), M.Lebesgue([0, 1], [2, 2.5]), (SAMPLE,)),
    Pair("expquad-correlated", K.ExpQuad([0.7, 1.2]), CORRELATED, (DIAGONAL,)),
    Pair("expquad-matrix", K.ExpQuad(matrix=[[1.0, -0.3], [-0.3, 0.8]]), DIAGONAL, (CORRELATED,)),
    Pair("expquad-empirical", K.ExpQuad(0.8), SAMPLE, (M.Empirical([[0.0, 1.0], [0.5, 0.5]]),)),
]
