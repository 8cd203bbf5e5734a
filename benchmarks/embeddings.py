"""K_P of each family at 1,000,000 points in float64, beside Emukit or NumPy and SciPy."""

from functools import partial

import emukit_peer
import jax.numpy as jnp
import numpy as np
import numpy_peer as plain
from timing import RACE_COLUMNS, header, machine, race, row

import kedict_jax as kd
from kedict_jax import kernels as K
from kedict_jax import measures as M

N = 1_000_000


def cases():
    """The work, our kernel and measure, the points, the peer's name and call, and the target."""
    x = np.random.default_rng(0).uniform(size=(N, 4))
    box, normal = M.Uniform(np.zeros(4), np.ones(4)), M.Gaussian(np.zeros(4), std=1.0)
    line, unit, standard = x[:, :1].copy(), M.Uniform(0.0, 1.0), M.Gaussian(0.0, std=1.0)
    peer = emukit_peer.matern_box(2.5, 1, 0.5).qK
    yield "Matérn 5/2, interval", K.Matern(2.5, 0.5), unit, line, "Emukit", peer, 8
    peer = emukit_peer.brownian_interval().qK
    yield "Brownian, interval", K.Brownian(), unit, line, "Emukit", peer, 8

    t, sphere = line[:, 0], x[:, :3].copy()
    shell, coefficients = M.UniformSphere(2), 1 / np.arange(1, 9) ** 2
    for work, k, P, points, peer in [
        ("Matérn 3/2, Gaussian", K.Matern(1.5, 0.5), standard, t, plain.matern_gaussian),
        ("Wendland 2, interval", K.Wendland(2, 0.5), unit, t, plain.wendland_interval),
        ("Wendland 0, Gaussian", K.Wendland(0, 0.5), standard, t, plain.wendland_gaussian),
        ("fractional Brownian", K.FractionalBrownian(0.3), unit, t, plain.fractional),
        ("Polynomial 3, Gaussian, d = 4", K.Polynomial(3), normal, x, plain.cubic_gaussian),
        ("PowerSeries, box, d = 4", K.PowerSeries(*plain.SERIES), box, x, plain.series_box),
        ("ExpQuad, S²", K.ExpQuad(0.5), shell, sphere, plain.expquad_sphere),
        ("PeriodicSobolev 2, interval", K.PeriodicSobolev(2), M.Uniform(0, 0.7), t, plain.periodic),
        (
            "FourierSeries, interval",
            K.FourierSeries(coefficients),
            M.Uniform(0, 0.7),
            t,
            plain.fourier,
        ),
    ]:
        yield work, k, P, points, "NumPy", peer, 8


if __name__ == "__main__":
    machine()
    header(*RACE_COLUMNS)
    for work, k, P, x, peer_name, peer, target in cases():
        ours = partial(kd.kernel_mean, k, P, jnp.asarray(x))
        row(*race(work, ours, peer_name, partial(peer, x), target, atol=1e-12)[0])
