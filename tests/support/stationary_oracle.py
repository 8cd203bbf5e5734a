"""Embeddings of 1-D stationary kernels by mpmath quadrature of k(t) against the law of x − y."""

import functools
import itertools

import mpmath as mp


def expquad(t):
    return mp.exp(-t * t / 2)


def matern(nu):
    """The paper's sum, with its factorials."""
    p, f = int(nu), mp.factorial

    @functools.cache
    def coefficients():
        return [f(p) / f(2 * p) * f(p + i) / f(i) / f(p - i) * 2 ** (p - i) for i in range(p + 1)]

    def profile(t):
        u = mp.sqrt(2 * nu) * t
        return mp.exp(-u) * sum(c * u ** (p - i) for i, c in enumerate(coefficients()))

    return profile


def wendland(order):
    b, c = {0: (0, 0), 2: (3, 0), 4: (5, 8)}[order]
    return lambda t: max(1 - t, 0) ** (order + 1) * (1 + b * t + c * t * t)


def normal_mass(lo, hi):
    return mp.ncdf(-lo) - mp.ncdf(-hi) if lo > 0 else mp.ncdf(hi) - mp.ncdf(lo)


def difference_law(form, a, b, c, d):
    """The density of x − y, where it has corners or bumps, and the width of the bumps."""
    if form == "uniform-point":
        return lambda t: (a - c < t < b - c) / (b - a), [a - c, b - c], 0
    if form == "uniform-uniform":
        return (
            lambda t: max(min(b, d + t) - max(a, c + t), 0) / (b - a) / (d - c),
            [a - c, a - d, b - c, b - d],
            0,
        )
    if form == "uniform-gaussian":
        return lambda t: normal_mass((a - c - t) / d, (b - c - t) / d) / (b - a), [a - c, b - c], d
    std = b if form == "gaussian-point" else mp.hypot(b, d)
    return lambda t: mp.npdf(t, a - c, std), [a - c], std


def embedding(profile, form, theta):
    """theta is the lengthscale, then two numbers for each argument (a point ignores its second)."""
    scale = theta[0]
    density, marks, std = difference_law(form, *theta[1:])
    grades = [s * g for s in (-1, 1) for g in (0, 1, 3, 8, 20, 50, 130)]
    edges = {g * scale for g in grades} | {m + g * std for m in marks for g in grades}

    def integrand(t):
        return profile(abs(t) / scale) * density(t)

    edges = sorted(e for e in edges if std or min(marks) <= e <= max(marks))
    spans = list(itertools.pairwise(edges))
    sizes = [
        (b - a) * max(integrand(a + (b - a) * f) for f in (1e-3, 0.5, 0.999)) for a, b in spans
    ]
    # mpmath's error test is absolute, so each panel is scaled to the size of the whole.
    size = max(sizes)
    total = sum(
        mp.quad(lambda t: integrand(t) / size, span, method="gauss-legendre")
        for span, part in zip(spans, sizes, strict=True)
        if part > size * 1e-32
    )
    return total * size


def along(profile, form, theta, direction):
    """The value, and its first and second derivatives in a direction."""
    digits = 48 if form == "uniform-point" else 32  # at a tie the error is of the order of the step
    with mp.workdps(digits):
        h = mp.mpf(10) ** (-digits // 3)
        moved = [
            [mp.mpf(t) + s * h * mp.mpf(v) for t, v in zip(theta, direction, strict=True)]
            for s in (-1, 0, 1)
        ]
        below, at, above = (embedding(profile, form, point) for point in moved)
        return float(at), float((above - below) / (2 * h)), float((above - 2 * at + below) / h**2)
