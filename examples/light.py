"""The posterior of a Student-t model for Newcomb's measurements, and a Metropolis chain on it."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from kedict_jax import measures

DATA = np.loadtxt(Path(__file__).parent / "data" / "newcomb.txt")


def log_posterior(theta):
    """theta is the location and the log scale, under a flat prior."""
    return jnp.sum(jax.scipy.stats.t.logpdf(DATA, 3, theta[0], jnp.exp(theta[1])))


TARGET = measures.Unnormalized(log_posterior, dim=2)


def metropolis(key, start, steps):
    def step(theta, key):
        move, accept = jax.random.split(key)
        proposal = theta + jnp.array([0.6, 0.12]) * jax.random.normal(move, (2,))
        gain = log_posterior(proposal) - log_posterior(theta)
        theta = jnp.where(jnp.log(jax.random.uniform(accept)) < gain, proposal, theta)
        return theta, theta

    return np.array(jax.lax.scan(step, jnp.array(start), jax.random.split(key, steps))[1])


def on_grid():
    """A grid of shape (200, 200, 2) and the posterior mass of its cells, as a reference."""
    grid = np.stack(np.meshgrid(np.linspace(23, 32, 200), np.linspace(0.6, 2.3, 200)), axis=-1)
    return grid, np.array(jax.nn.softmax(TARGET.log_prob(grid), axis=None))
