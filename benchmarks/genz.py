"""Genz's test integrands on the unit cube, each with its exact integral."""

import numpy as np
from scipy import special


def oscillatory(a, u):
    exact = np.real(np.exp(2j * np.pi * u[0]) * np.prod((np.exp(1j * a) - 1) / (1j * a)))
    return lambda x: np.cos(2 * np.pi * u[0] + x @ a), exact


def product_peak(a, u):
    exact = np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
    return lambda x: np.prod(1 / (a**-2 + (x - u) ** 2), axis=-1), exact


def gaussian(a, u):
    exact = np.prod(np.sqrt(np.pi) / (2 * a) * (special.erf(a * (1 - u)) + special.erf(a * u)))
    return lambda x: np.exp(-np.sum((a * (x - u)) ** 2, axis=-1)), exact


def continuous(a, u):
    exact = np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a)
    return lambda x: np.exp(-np.sum(a * np.abs(x - u), axis=-1)), exact


def discontinuous(a, u):
    upper = np.where(np.arange(len(a)) < 2, u, 1)
    return lambda x: np.exp(x @ a) * np.all(x <= upper, axis=-1), np.prod(np.expm1(a * upper) / a)
