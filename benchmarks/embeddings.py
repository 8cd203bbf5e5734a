"""K_P at 1,000,000 points in float64, beside Emukit or the formula in NumPy and SciPy."""

from functools import partial

import emukit_peer
import jax.numpy as jnp
import numpy as np
from timing import RACE_COLUMNS, header, machine, race, row

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

N = 1_000_000


def cases():
    """The work, our kernel and measure, the points, the peer's name and call, and the target."""
    x = np.random.default_rng(0).uniform(size=(N, 4))
    box, normal = M.Uniform(np.zeros(4), np.ones(4)), M.Gaussian(np.zeros(4), std=1.0)
    peer = emukit_peer.expquad_box(4, 0.5).qK
    yield "ExpQuad, box, d = 4", K.ExpQuad(0.5), box, x, "Emukit", peer, 6
    peer = emukit_peer.expquad_gaussian(4, 0.5).qK
    yield "ExpQuad, Gaussian, d = 4", K.ExpQuad(0.5), normal, x, "Emukit", peer, 6


if __name__ == "__main__":
    machine()
    header(*RACE_COLUMNS)
    for work, k, P, x, peer_name, peer, target in cases():
        ours = partial(kd.kernel_mean, k, P, jnp.asarray(x))
        row(*race(work, ours, peer_name, partial(peer, x), target, atol=1e-12)[0])
