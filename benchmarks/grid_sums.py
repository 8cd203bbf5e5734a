"""The MMD of a million points in the plane with `tol=`, beside a non-uniform FFT of them."""

import finufft
import jax
import jax.numpy as jnp
import numpy as np
from timing import header, machine, row, seconds, show, warm

import kedict_jax as kd

COUNT, MODES, TOL, TARGET = 1_000_000, 64, 1e-10, 6
PERIOD = 20.0  # in lengthscales: the data's range, and enough for the kernel to die out


def fourier_mmd2(transform):
    """ExpQuad(1) as a Fourier series, whose coefficients are its spectral density."""
    frequencies = 2 * np.pi / PERIOD * np.arange(-MODES // 2, MODES // 2)
    density = np.sqrt(2 * np.pi) / PERIOD * np.exp(-(frequencies**2) / 2)
    return density @ np.abs(transform) ** 2 @ density


def main():
    machine()
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(COUNT // 2, 2)), rng.normal(0.2, 1, size=(COUNT // 2, 2))
    angles = np.ascontiguousarray(2 * np.pi / PERIOD * np.vstack([x, y]).T)
    strengths = np.repeat([2 / COUNT, -2 / COUNT], COUNT // 2).astype(complex)
    far = jnp.asarray(x).at[:10].multiply(1e6)
    k, x, y = kd.kernels.ExpQuad(1.0), jnp.asarray(x), jnp.asarray(y)

    def peer():
        return finufft.nufft2d1(*angles, strengths, (MODES, MODES), eps=TOL)

    def mmd2(k, x, tol=TOL, y=y):
        return kd.mmd2(k, x, y, tol=tol)

    with_gradient = jax.jit(jax.value_and_grad(mmd2, (0, 1)))
    works = {
        "ExpQuad MMD², tol=1e-10": lambda: mmd2(k, x),
        "with 10 far outliers": lambda: mmd2(k, far),
        "with its gradient in ℓ and x": lambda: with_gradient(k, x, TOL, y),
        "ℓ = 0.1": lambda: mmd2(kd.kernels.ExpQuad(0.1), x),
        "IMQ, tol=1e-10": lambda: mmd2(kd.kernels.IMQ(1.0), x),
        "Matérn 5/2, tol=1e-6": lambda: mmd2(kd.kernels.Matern(2.5, 1.0), x, 1e-6),
    }
    expected, peer_time = fourier_mmd2(peer()), warm(peer)
    header("1,000,000 points in the plane", "FINUFFT", "ours", "ratio", "target", "first call")
    for place, (name, work) in enumerate(works.items()):
        first, result = seconds(work)
        time, target = warm(work), ""
        if place == 0:
            np.testing.assert_allclose(result, expected, rtol=0, atol=TOL)
            target = f"at most {TARGET}" + ("" if time <= TARGET * peer_time else ", missed")
        row(name, show(peer_time), show(time), f"{time / peer_time:.1f}", target, show(first))


if __name__ == "__main__":
    main()
