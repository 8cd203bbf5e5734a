"""Bayesian quadrature."""

from kedict_jax.bq.automatic import expectation, from_data
from kedict_jax.bq.evidence import LogEvidence, log_evidence
from kedict_jax.bq.integration import integrate, next_nodes
from kedict_jax.bq.nodes import greedy_nodes, optimize_nodes, sobol_nodes
from kedict_jax.bq.square_root import SquareRootPosterior, wsabi
from kedict_jax.gp.kernel_fit import KernelFit, fit
from kedict_jax.gp.likelihood import log_marginal_likelihood
from kedict_jax.gp.posterior import Posterior, posterior

__all__ = [
    "KernelFit",
    "LogEvidence",
    "Posterior",
    "SquareRootPosterior",
    "expectation",
    "fit",
    "from_data",
    "greedy_nodes",
    "integrate",
    "log_evidence",
    "log_marginal_likelihood",
    "next_nodes",
    "optimize_nodes",
    "posterior",
    "sobol_nodes",
    "wsabi",
]
