"""Emukit's quadrature kernels, built on GPy as its documentation shows."""

import GPy
import numpy as np
from emukit.model_wrappers import gpy_quadrature_wrappers as wrappers
from emukit.quadrature import kernels
from emukit.quadrature.measures import GaussianMeasure, LebesgueMeasure
from emukit.quadrature.methods import VanillaBayesianQuadrature


def unit_box(dim):
    return LebesgueMeasure.from_bounds([(0.0, 1.0)] * dim, normalized=True)


def expquad_box(dim, lengthscale):
    kernel = wrappers.RBFGPy(GPy.kern.RBF(dim, lengthscale=lengthscale))
    return kernels.QuadratureRBFLebesgueMeasure(kernel, unit_box(dim))


def expquad_gaussian(dim, lengthscale):
    kernel = wrappers.RBFGPy(GPy.kern.RBF(dim, lengthscale=lengthscale))
    return kernels.QuadratureRBFGaussianMeasure(kernel, GaussianMeasure(np.zeros(dim), 1.0))


def matern_box(nu, dim, lengthscale):
    name = f"ProductMatern{int(2 * nu)}2"
    kernel = getattr(wrappers, f"{name}GPy")(lengthscales=np.full(dim, lengthscale))
    return getattr(kernels, f"Quadrature{name}LebesgueMeasure")(kernel, unit_box(dim))


def brownian_interval():
    kernel = wrappers.BrownianGPy(GPy.kern.Brownian())
    return kernels.QuadratureBrownianLebesgueMeasure(kernel, unit_box(1))


def fitted_integral(x, y):
    """Vanilla Bayesian quadrature on the unit cube, with a fitted RBF kernel."""
    model = GPy.models.GPRegression(x, y[:, None], kernel=GPy.kern.RBF(x.shape[1]))
    kernel = kernels.QuadratureRBFLebesgueMeasure(wrappers.RBFGPy(model.kern), unit_box(x.shape[1]))
    process = wrappers.BaseGaussianProcessGPy(kern=kernel, gpy_model=model)
    method = VanillaBayesianQuadrature(base_gp=process, X=x, Y=y[:, None])
    method.optimize()
    return method.integrate()[0]
