"""`from_model` on the real libraries. Each right value comes from that library's own predictions.

`make test-models` runs these in an environment of their own.
"""

import gpjax as gpx
import gpytorch
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import process_oracle as oracle
import pytest
import tinygp
import torch
from botorch.models import SingleTaskGP, transforms
from gpytorch import kernels as gk
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import preprocessing
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from sklearn.pipeline import make_pipeline
from tinygp import kernels as tk

import kedict_jax as kd
from kedict_jax import measures as M

X = stats.qmc.Sobol(2, seed=1).random(32)
Y = 5 + np.sin(4 * X[:, 0]) + X[:, 0] * X[:, 1]
Z = np.random.default_rng(0).random((9, 2))
RAW = np.array([3.0, 100.0]) + np.array([2.0, 300.0]) * X
L2 = tk.L2Distance()


def check(process, points, mean, variance, rtol=1e-6):
    ours, std = process.predict(points, return_std=True)
    assert_allclose(ours, np.ravel(mean), rtol=rtol)
    assert_allclose(std**2, np.ravel(variance), rtol=100 * rtol)


def regressor(kernel, alpha=1e-4):
    return GaussianProcessRegressor(kernel, alpha=alpha, normalize_y=True, optimizer=None)


@pytest.mark.parametrize(
    ("kernel", "scalers", "dim"),
    [
        (2 * sk.RBF([1, 2]) + sk.DotProduct(0.5) ** 2, ["StandardScaler"], 2),
        (sk.Matern([1, 2], nu=0.8) * sk.RationalQuadratic(2, 0.7), ["RobustScaler"], 2),
        (sk.Matern(0.4, nu=np.inf) + 3, ["MaxAbsScaler", "MinMaxScaler"], 2),
        (sk.ExpSineSquared(1.2, 0.7) * sk.RBF(2), ["StandardScaler"], 1),
    ],
)
def test_scikit_learn(kernel, scalers, dim):
    steps = [getattr(preprocessing, name)() for name in scalers]
    model = make_pipeline(*steps, regressor(kernel + 2 * sk.WhiteKernel(0.01), np.full(32, 1e-3)))
    table = pd.DataFrame(RAW, columns=["depth", "load"]).iloc[:, :dim]
    process, points = kd.gp.from_model(model.fit(table, Y)), 1.02 * table[:9]
    mean, std = model.predict(points, return_std=True)
    check(process, points, mean, std**2 - 0.02 * Y.var())
    assert process.column_names == tuple(table)
    assert_allclose(process.noise, 0.021 * Y.var())


class Exact(gpytorch.models.ExactGP):
    def __init__(self, kernel, x=X, warp=lambda x: x, mean=gpytorch.means.ConstantMean):
        super().__init__(
            torch.tensor(x), torch.tensor(Y), gpytorch.likelihoods.GaussianLikelihood()
        )
        self.level, self.covariance, self.warp = mean(), kernel, warp
        self.double()
        generator = torch.Generator().manual_seed(0)
        for parameter in self.parameters():
            parameter.data = torch.rand(parameter.shape, generator=generator, dtype=torch.float64)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(
            self.level(x), self.covariance(self.warp(x))
        )


@pytest.mark.parametrize(
    "kernel",
    [
        gk.ScaleKernel(gk.RBFKernel(active_dims=[1])) + gk.MaternKernel(1.5, ard_num_dims=2),
        gk.RQKernel() * gk.PeriodicKernel(ard_num_dims=2) + gk.ConstantKernel(),
        gk.LinearKernel(ard_num_dims=2) + gk.PolynomialKernel(2) + gk.CosineKernel(active_dims=[0]),
        gk.SpectralMixtureKernel(3, ard_num_dims=2),
    ],
)
def test_gpytorch(kernel):
    process = kd.gp.from_model(model := Exact(kernel))
    assert model.training
    theirs = model.eval()(torch.tensor(Z))
    check(process, Z, theirs.mean.detach(), theirs.variance.detach())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("noise", [None, 0.01 + X[:, :1] / 10])
def test_botorch(dtype, noise):
    def tensor(x):
        return None if x is None else torch.tensor(x, dtype=dtype)

    scaler = transforms.Normalize(2, indices=[1])
    model = SingleTaskGP(tensor(RAW), tensor(Y[:, None]), tensor(noise), input_transform=scaler)
    model.mean_module.constant = 0.4
    theirs = model.posterior(tensor(1.02 * RAW[:9]))  # which leaves it in the mode of evaluation
    rtol = 1e-6 if dtype == torch.float64 else 1e-4
    check(
        kd.gp.from_model(model),
        1.02 * RAW[:9],
        theirs.mean.detach(),
        theirs.variance.detach(),
        rtol,
    )


@pytest.mark.parametrize(
    ("kernel", "dim"),
    [
        (
            2.0 * tinygp.transforms.Linear(jnp.array([2.0, 0.5]), tk.Matern52(distance=L2))
            + tk.Exp(3.0),
            2,
        ),
        (tinygp.transforms.Cholesky(jnp.array([[1.0, 0], [0.3, 0.5]]), tk.ExpSquared(0.8)), 2),
        (tinygp.transforms.Subspace(1, tk.Matern32(0.5)) + tk.Polynomial(2, 1.5, 0.3), 2),
        (tk.ExpSineSquared(0.6, gamma=1.3) * tk.RationalQuadratic(alpha=2.0) + tk.Cosine(0.9), 1),
        (1.5 * tk.quasisep.Matern32(0.4, 2.0) + tk.quasisep.Exp(2.0), 1),
    ],
)
def test_tinygp(kernel, dim):
    x, z = (X, Z) if dim == 2 else (np.sort(X[:, 0]), np.sort(Z[:, 0]))
    model = tinygp.GaussianProcess(kernel, x, diag=0.01, mean=4.0)
    theirs = model.condition(Y, z, diag=0.0).gp
    check(kd.gp.from_model(model, Y), z, theirs.mean, theirs.variance)


@pytest.mark.parametrize(
    "kernel",
    [
        gpx.kernels.RBF(lengthscale=[0.5, 1.0], variance=2.0) + gpx.kernels.Matern12([1]),
        gpx.kernels.Periodic(lengthscale=0.7, period=1.3)
        * gpx.kernels.RationalQuadratic(alpha=2.0),
        gpx.kernels.Linear(variance=0.5)
        + gpx.kernels.Polynomial(variance=0.3)
        + gpx.kernels.Matern52(),
    ],
)
def test_gpjax(kernel):
    prior = gpx.gps.Prior(kernel, gpx.mean_functions.Constant(4.0))
    model, data = prior * gpx.likelihoods.Gaussian(obs_stddev=0.1), gpx.Dataset(X, Y[:, None])
    theirs = model.predict(Z, data)
    for process in (kd.gp.from_model(model, data), kd.gp.from_model(model.condition(data))):
        check(process, Z, theirs.mean, theirs.variance - prior.jitter)


@pytest.mark.filterwarnings("ignore")
def test_what_has_no_counterpart_is_refused_by_name():
    x, y = torch.tensor(X), torch.tensor(Y[:, None])
    refused = {
        "PairwiseKernel": regressor(sk.PairwiseKernel()).fit(X, Y),
        "ExpSineSquared of a distance in 2": regressor(sk.ExpSineSquared(), 10).fit(X, Y),
        "PCA": make_pipeline(PCA(), regressor(sk.RBF())).fit(X, Y),
        "one output": regressor(sk.RBF()).fit(X, X),
        "not fitted": regressor(sk.RBF()),
        "LinearMean": Exact(gk.RBFKernel(), mean=lambda: gpytorch.means.LinearMean(2)),
        "misses its own predictions": Exact(gk.RBFKernel(), warp=torch.sin),
        "Log": SingleTaskGP(x, y, outcome_transform=transforms.Log()),
        "give it as data=y": tinygp.GaussianProcess(tk.ExpSquared(), X, diag=0.1),
    }
    for message, model in refused.items():
        with pytest.raises(ValueError, match=message):
            kd.gp.from_model(model)
    with pytest.raises(ValueError, match="Matern32 of L1Distance in 2 dimensions"):
        kd.gp.from_model(tinygp.GaussianProcess(tk.Matern32(), X, diag=1.0), Y)


LAWS = [stats.gamma(9, scale=0.45), stats.lognorm(0.2, scale=250)]


@pytest.mark.parametrize(
    ("kernel", "tolerance"),
    [
        (sk.RBF([1, 2]) * sk.DotProduct() + 2, 1e-9),
        (sk.Matern([3, 5], nu=2.5) + sk.DotProduct(), 1e-6),
        (sk.RationalQuadratic(1.5, 0.8), 1e-6),
    ],
)
def test_second_moments_under_other_laws(kernel, tolerance):
    model = make_pipeline(preprocessing.StandardScaler(), regressor(kernel)).fit(RAW, Y)
    process, P, axes = (
        kd.gp.from_model(model),
        M.Product(LAWS),
        [oracle.of_law(law, 30) for law in LAWS],
    )
    found, (points, w) = process.sobol(P), oracle.tensor(axes)
    for ours, right in zip(
        (found.first, found.total, found.second), oracle.sobol(model.predict, axes), strict=True
    ):
        assert_allclose(ours, right, atol=tolerance)
    (mean, std), found = model.predict(points, return_std=True), process.predict_uncertain(P)
    right = oracle.moments(mean, std**2, points, w)
    for ours, value in zip(
        (found.mean, found.variance, found.input_covariance), right, strict=True
    ):
        assert_allclose(ours, value, rtol=tolerance)
    if tolerance < 1e-6:  # a radial kernel's K_PP under these laws takes many seconds
        assert_allclose(process.integral(P).mean, right[0], rtol=1e-8)


def test_main_effects_of_scaled_dot_products():
    kernel = sk.RBF([1, 2]) * sk.DotProduct() + sk.DotProduct() ** 2 + sk.DotProduct()
    model = make_pipeline(preprocessing.StandardScaler(), regressor(kernel, 1e-2)).fit(RAW, Y)
    z, w = oracle.panels([100, 250, 400])
    mean, covariance = model.predict(np.c_[np.full_like(z, 4.0), z], return_cov=True)
    effect = kd.gp.from_model(model).main_effect(M.Uniform([3, 100], [5, 400]), 0, 4.0)
    assert_allclose([effect.mean, effect.variance], [w @ mean, w @ covariance @ w], rtol=1e-7)


@pytest.mark.parametrize("kernel", [1e3 * sk.RBF([1.5, 6]), 1e3 * sk.Matern([8, 20], nu=2.5)])
def test_a_float64_emulator_keeps_its_digits_in_float32(kernel):
    model, axes = regressor(kernel, 1e-10).fit(X, Y), [oracle.panels(np.linspace(0, 1, 9))] * 2
    with jax.enable_x64(False):
        process = kd.gp.from_model(model)
        found = jax.jit(type(process).sobol)(process, M.Uniform([0, 0], [1, 1]))
    first, total, _ = oracle.sobol(model.predict, axes)
    assert found.first.dtype == np.float32
    assert_allclose([found.first, found.total], [first, total], atol=1e-6)


def test_gradients_of_a_rollout_and_of_the_next_design_point():
    process = kd.gp.from_model(regressor(sk.RBF([0.5, 0.9])).fit(X, Y - 5))

    def step(P, _):
        found = process.predict_uncertain(P)
        cov = (
            P.cov.at[0, 0]
            .set(found.variance / 9)
            .at[[0, 1], [1, 0]]
            .set(found.input_covariance[1] / 3)
        )
        return M.Gaussian(P.mean.at[0].set(found.mean / 3), cov=cov), found.variance

    def rollout(start):
        return jax.lax.scan(step, M.Gaussian(start, cov=0.01 * jnp.eye(2)), length=3)[1].sum()

    def next_point(candidate):
        return process.integrated_variance(M.Uniform([0, 0], [1, 1]), candidate)

    starts = np.array([0.9, 0.4]) + np.outer(np.arange(-2, 3), [5e-3, 0])
    for function in (rollout, next_point):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(starts)
        assert_allclose(slopes[2, 0], values @ np.array([1, -8, 0, 8, -1]) / (12 * 5e-3), rtol=1e-4)
