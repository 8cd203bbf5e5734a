"""The one list of pairs. A registered formula that no entry reaches fails the suite."""

from dataclasses import dataclass

import definitions
import jax.numpy as jnp
import numpy as np
import oracle

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M
from kedict_jax.kernels.centred import Centred
from kedict_jax.kernels.growth import GrowingVariance


@dataclass(frozen=True, eq=False)
class Pair:
    """K_P and K_PP of `kernel` under `measure`, and K_PQ against each of `others`.

    The first entry of a new kernel gives its `definition`, and that of a new measure its `law` or
    `rule`, in NumPy and SciPy alone. They then serve every entry of that class.
    """

    name: str
    kernel: K.Kernel
    measure: M.Measure
    others: tuple = ()
    on_support: bool = False  # whether points must stay where the measure is
    has_double: bool = True
    values_only: bool = False  # for formulas whose derivatives another test or entry checks
    one_formula: bool = False  # whether K_PP is plain K_PQ, so that others[0] shares its program
    tie: object = None  # rebuilds a kernel that holds the measure, from (kernel, measure)
    definition: object = None  # (k, x, y) -> K(x, y), for arrays (..., d) that broadcast
    corners: object = None  # (k, x) -> the y, as (m, d), where K(x, y) is not smooth; x by default
    law: object = None  # P -> (a family of scipy.stats, *its parameters)
    rule: object = None  # (P, breaks) -> nodes (n, d) and weights (n,), where SciPy has no law
    landmarks: object = None  # P -> the x, as (m, d), where K_P is not smooth; 0 by default

    def __post_init__(self):
        law = self.law and (lambda P: oracle.each_coordinate(*self.law(P)))
        for generic, owner, given in (
            (definitions.definition, self.kernel, self.definition),
            (definitions.corners, self.kernel, self.corners),
            (oracle.scipy_law, self.measure, law),
            (oracle.rule, self.measure, self.rule),
            (oracle.landmarks, self.measure, self.landmarks),
        ):
            if given:
                generic.register(type(owner), given)


INTERVAL, NORMAL = M.Uniform(0.2, 1.9), M.Gaussian(0.3, std=0.8)
OTHER_INTERVAL, OTHER_NORMAL = M.Uniform(-0.5, 0.7), M.Gaussian(1.1, std=0.45)
BOX, OTHER_BOX = M.Uniform([0.0, -1.0], [1.0, 0.5]), M.Uniform([0.4, -2.0], [1.7, 0.1])
DIAGONAL = M.Gaussian([0.3, -0.2], std=[0.5, 0.9])
CORRELATED = M.Gaussian([0.1, 0.4], cov=[[0.6, 0.25], [0.25, 0.5]])
SAMPLE = M.Empirical([[0.1, 0.2], [0.9, -0.4], [-0.3, 0.6]], [0.5, 0.7, -0.2])
CIRCLE, SPHERE = M.UniformSphere(1), M.UniformSphere(2)
SERIES = K.PowerSeries([1.0, 0.5, 0.3, 0.2], [[0, 0], [1, 2], [3, 1], [0, 4]])
EXPONENTIAL, LAPLACE, CAUCHY = M.Exponential(1.6), M.Laplace(0.3, 0.6), M.Cauchy(0.2, 0.5)
TRUNCATED = M.TruncatedGaussian(0.1, 0.9, -0.4, 1.5)
BETA = M.Beta(2.0, 3.0)
ANGLE = M.VonMises(0.4, 2.0)
SPECTRAL = K.SpectralMixture([0.7, 0.4], [[0.9, 1.3], [2.0, 0.8]], [[1.0, -0.5], [0.0, 2.0]])


def fix_beta(k, P):
    return k.replace(beta=jnp.ones_like(k.beta))


PAIRS = [
    Pair(
        "expquad-interval",
        K.ExpQuad(0.7),
        INTERVAL,
        (OTHER_INTERVAL, NORMAL),
        values_only=True,
        one_formula=True,
    ),
    Pair("expquad-normal", K.ExpQuad(0.7), NORMAL, (OTHER_NORMAL,), one_formula=True),
    Pair("expquad-box", K.ExpQuad([0.7, 40.0]), BOX, (DIAGONAL,)),
    Pair(
        "expquad-lebesgue",
        K.ExpQuad(0.9),
        M.Lebesgue([0, 1], [2, 2.5]),
        (SAMPLE,),
        values_only=True,
    ),
    Pair("expquad-correlated", K.ExpQuad([0.7, 1.2]), CORRELATED, (DIAGONAL,)),
    Pair("expquad-matrix", K.ExpQuad(matrix=[[1.0, -0.3], [-0.3, 0.8]]), DIAGONAL, (CORRELATED,)),
    Pair("expquad-empirical", K.ExpQuad(0.8), SAMPLE, (M.Empirical([[0.0, 1.0], [0.5, 0.5]]),)),
    Pair("matern-interval", K.Matern(2.5, 0.7), INTERVAL, (NORMAL,), values_only=True),
    Pair("matern-normal", K.Matern(1.5, 0.7), NORMAL, (OTHER_NORMAL,), one_formula=True),
    Pair("wendland-interval", K.Wendland(2, 0.9), INTERVAL, (NORMAL,), values_only=True),
    Pair("wendland-normal", K.Wendland(0, 1.3), NORMAL),
    Pair("brownian", K.Brownian(), OTHER_INTERVAL, (INTERVAL,), one_formula=True),
    Pair("brownian-at-one", K.Brownian(anchor=1), M.Uniform(0.1, 0.8)),
    Pair("fractional", K.FractionalBrownian(0.7), INTERVAL, (OTHER_INTERVAL,), one_formula=True),
    Pair("series-box", SERIES, BOX, (OTHER_BOX, DIAGONAL)),
    Pair("series-correlated", SERIES, CORRELATED),
    Pair("polynomial-box", K.Polynomial(3, 0.6), BOX, (DIAGONAL, CORRELATED)),
    Pair("polynomial-correlated", K.Polynomial(5, 0.6), CORRELATED, (DIAGONAL,)),
    Pair("linear-box", K.Linear(), BOX, (CORRELATED,)),
    Pair(
        "centred",
        Centred(K.Linear(), jnp.array([0.5])),
        NORMAL,
        values_only=True,
        definition=lambda k, x, y: (
            (x[..., 0] - float(k.centre[0])) * (y[..., 0] - float(k.centre[0]))
        ),
    ),
    Pair("linear-normal", K.Linear(), NORMAL),
    Pair("expquad-circle", K.ExpQuad(0.6), CIRCLE, (M.Gaussian([0.3, 0.5], std=0.4),)),
    Pair("expquad-sphere", K.ExpQuad(0.15), SPHERE),
    Pair("sphere-smooth", K.SphereSmooth(), SPHERE),
    Pair("sphere-sobolev", K.SphereSobolev(), SPHERE, on_support=True),
    Pair("on-circle", K.OnCircle(K.PeriodicSobolev(1)), CIRCLE),
    Pair("periodic-box", K.PeriodicSobolev(2, [0.9, 0.3]), BOX, (OTHER_BOX,), one_formula=True),
    Pair("unanchored", K.UnanchoredSobolev(3, 2.0), INTERVAL),
    Pair("fourier-interval", K.FourierSeries([0.6, 0.1, 0.3]), INTERVAL, (NORMAL,)),
    Pair("fourier-normal", K.FourierSeries([0.6, 0.1]), M.Gaussian(0.3, std=0.2)),
    Pair(
        "walsh", K.Walsh(2.5, 0.8), M.Uniform(0.21, 0.86), (M.Uniform(0.4, 0.93),), on_support=True
    ),
    Pair("sum", 2.0 * K.ExpQuad(0.7) + K.Linear() + 0.4, NORMAL, (M.Empirical([0.2, 1.0]),)),
    Pair("times", (K.ExpQuad([0.9, 2]) + 0.5) * K.ExpQuad(matrix=CORRELATED.cov), DIAGONAL),
    Pair("coregional", K.Coregional(K.ExpQuad(0.7), [[1.0, 0.4], [0.4, 0.5]]), NORMAL),
    Pair("mixture", K.ExpQuad(0.7), M.Mixture([NORMAL, M.Empirical([1.0, 2.0]), OTHER_NORMAL])),
    Pair("separable", K.Separable(K.Matern(1.5, [0.7, 1.4])), DIAGONAL),
    Pair("tensor", K.TensorProduct([K.ExpQuad(0.8), K.Polynomial(2)]), DIAGONAL),
    Pair("product", K.ExpQuad([0.8, 1.1]), M.Product([NORMAL, M.Empirical([0.0, 0.6])])),
    Pair(
        "lognormal", K.Warped(K.ExpQuad(0.7), jnp.log), M.LogNormal(0.1, std=0.4), on_support=True
    ),
    Pair("cancelled", K.Warped(K.ExpQuad(), jnp.arcsinh), M.Pushforward(NORMAL, jnp.sinh)),
    Pair("affine", K.ExpQuad(0.7), M.Pushforward(NORMAL, kd.transforms.Affine(0.3, 1.5))),
    Pair(
        "cdf",
        K.Warped(K.Polynomial(2), kd.transforms.Cdf(NORMAL)),
        NORMAL,
        tie=lambda k, P: k.replace(transform=kd.transforms.Cdf(P)),
    ),
    Pair(
        "growing",
        GrowingVariance(K.ExpQuad(0.9), 0.2),
        NORMAL,
        (OTHER_NORMAL,),
        values_only=True,
        tie=lambda k, P: k.replace(
            growth=0.3 / (9 + P.std**2)
        ),  # growth × variance must be below 1
        definition=lambda k, x, y: np.exp(
            k.growth * (x * x + y * y - 2) / 2 - ((x - y) / k.kernel.lengthscale) ** 2 / 2
        )[..., 0],
    ),
    Pair("stein", K.Stein(K.ExpQuad(0.9), NORMAL), NORMAL, tie=lambda k, P: k.replace(target=P)),
    Pair("expquad-exponential", K.ExpQuad(0.7), EXPONENTIAL, (NORMAL,)),
    Pair("expquad-laplace", K.ExpQuad(0.7), LAPLACE),
    Pair("expquad-gamma", K.ExpQuad(0.7), M.Gamma(2.5, 1.7)),
    Pair("expquad-cauchy", K.ExpQuad(0.7), CAUCHY),
    Pair("expquad-truncated", K.ExpQuad(0.7), TRUNCATED, has_double=False),
    Pair("matern-exponential", K.Matern(2.5, 0.7), EXPONENTIAL),
    Pair("vector-laplace", K.ExpQuad(0.9), M.Laplace([0.1, 0.4], [0.2, 0.3]), values_only=True),
    Pair("matern-laplace", K.Matern(0.5, 0.7), LAPLACE, (TRUNCATED,), values_only=True),
    Pair("rule", K.Wendland(2, 0.9), TRUNCATED, has_double=False),
    Pair("truncated-crossed", K.ExpQuad(0.7), TRUNCATED, (EXPONENTIAL,), values_only=True),
    Pair("cauchy-crossed", K.ExpQuad(0.7), CAUCHY, (INTERVAL, NORMAL), values_only=True),
    Pair("gamma-crossed", K.ExpQuad(0.7), M.Gamma(2.5, 1.7), (NORMAL,), values_only=True),
    Pair("bernoulli", K.Energy(), M.Bernoulli(0.3), (NORMAL,)),
    Pair("poisson", K.ExpQuad(1.3), M.Poisson(3.5), (M.Binomial(7, 0.4),)),
    Pair("geometric", K.Matern(0.5), M.Geometric(0.6), values_only=True),
    Pair("energy-interval", K.Energy(), OTHER_INTERVAL, (INTERVAL, NORMAL), one_formula=True),
    Pair("energy-normal", K.Energy(), NORMAL),
    Pair("imq-interval", K.IMQ(0.7, 0.8), INTERVAL, (OTHER_INTERVAL,), one_formula=True),
    Pair("imq-normal", K.IMQ(0.7, 1.0), NORMAL, (INTERVAL,), tie=fix_beta),
    Pair("imq-cauchy", K.IMQ(0.7, 1.0), CAUCHY, (NORMAL, INTERVAL), tie=fix_beta, values_only=True),
    Pair("scale-mixture", K.ScaleMixture(K.IMQ([0.9, 1.4], 1.7)), DIAGONAL),
    Pair("spectral", SPECTRAL, CORRELATED, (DIAGONAL,)),
    Pair(
        "sine-interval", K.ExpSineSquared(0.8, 0.7), INTERVAL, (OTHER_INTERVAL,), one_formula=True
    ),
    Pair("sine-angle", K.ExpSineSquared(0.6), ANGLE, (M.VonMises(2.0, 30.0),), has_double=False),
    Pair("sine-crossed", K.ExpSineSquared(0.6), ANGLE, (INTERVAL,), values_only=True),
    Pair(
        "discrepancy",
        K.Discrepancy("mixture"),
        M.Uniform(0.2, 0.8),
        (M.Uniform(0.3, 0.9),),
        on_support=True,
        one_formula=True,
    ),
    # `test_radial.py` has the rough orders and the derivatives of these two.
    Pair("matern-plane", K.Matern(9.2, [0.9, 1.4]), DIAGONAL, values_only=True),
    Pair("imq-plane", K.IMQ(1.2, 1.7), BOX, values_only=True),
    Pair("expquad-beta", K.ExpQuad(0.4), BETA),
    Pair("expquad-student", K.ExpQuad(0.7), M.StudentT(9.0, 0.2, 0.6), values_only=True),
    Pair("sine-gamma", K.ExpSineSquared(1.5, 4.0), M.Gamma(3.0, 4.0), values_only=True),
    Pair(
        "spectral-box",
        K.SpectralMixture([0.7], [[0.9, 1.3]], [[3.0, -0.5]]),
        M.Uniform([0.0, -1.0], [2.0, 0.5]),
        values_only=True,
    ),
]

# These are slow to compile, and `test_laws.py` checks their values. Here they are only traced.
TRACED_PAIRS = [
    Pair("traced", kernel, BETA)
    for kernel in (K.PeriodicSobolev(1), K.UnanchoredSobolev(1), K.Discrepancy(), K.Walsh())
]
# `test_products.py` checks the values of these.
TRACED_PAIRS += [
    Pair("traced", K.ExpQuad(), M.MultivariateStudentT(4, 0, CORRELATED.cov)),
    Pair("traced", K.OnColumns(K.ExpQuad(), 1), BOX),
    Pair("traced", K.Energy(), M.Laplace([0, 1], 0.5)),
    Pair("traced", K.ExpQuad(), M.LogNormal([0, 1], std=0.5)),
]
