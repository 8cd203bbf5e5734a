"""Emukit's quadrature kernels, built on GPy as its documentation shows."""

import GPy
import numpy as np
from emukit.model_wrappers import gpy_quadrature_wrappers as wrappers
from emukit.quadrature import kernels
from emukit.quadrature.measures import GaussianMeasure, LebesgueMeasure


def unit_box(dim):
    return LebesgueMeasure.from_bounds([(0.0, 1.0)] * dim, normalized=True)


def expquad_box(dim, lengthscale):
    kernel = wrappers.RBFGPy(GPy.kern.RBF(dim, lengthscale=lengthscale))
    return kernels.QuadratureRBFLebesgueMeasure(kernel, unit_box(dim))


def expquad_gaussian(dim, lengthscale):
    kernel = wrappers.RBFGPy(GPy.kern.RBF(dim, lengthscale=lengthscale))
    return kernels.QuadratureRBFGaussianMeasure(kernel, GaussianMeasure(np.zeros(dim), 1.0))
