"""Prints the generating vector of `bq/sequences.py`, built component by component.

Each component minimises the largest ratio, over the sizes 2^m, of the lattice's squared worst-case
error to the least that any component gives at that size. The odd residues modulo 2^m are ±5^a, so
the errors of all candidates are one circular correlation for each m.
"""

import numpy as np

DIM, FIRST_LEVEL, LAST_LEVEL = 3, 10, 22
WEIGHT = 0.03  # of each coordinate in `PeriodicSobolev(1)`: small, so that pairs matter most


def factor(residues, size):
    t = residues % size / size
    return 1 + WEIGHT * 2 * np.pi**2 * (t * t - t + 1 / 6)


def product(vector, index, size):
    return np.prod([factor(index * z, size) for z in vector], axis=0)


def next_component(vector, powers):
    total = np.array([product([*vector, 1], np.arange(4), 4).sum()])
    worst = np.zeros(1)
    for level in range(3, LAST_LEVEL + 1):
        size = 2**level
        odd = powers[: size // 4] % size  # the points that this level adds, up to their sign
        spectra = np.fft.rfft([factor(odd, size), product(vector, odd, size)])
        total = np.tile(total, 2) + 2 * np.fft.irfft(spectra[0] * spectra[1].conj())
        worst, errors = np.tile(worst, 2), total / size - 1
        if level >= FIRST_LEVEL:
            worst = np.maximum(worst, errors / errors.min())
    return int(powers[np.argmin(worst)])


if __name__ == "__main__":
    modulus, powers, vector = 2**LAST_LEVEL, np.ones(1, np.int64), [1]
    while len(powers) < modulus // 4:
        powers = np.concatenate([powers, powers * pow(5, len(powers), modulus) % modulus])
    while len(vector) < DIM:
        vector.append(next_component(vector, powers))
    print(tuple(vector))
