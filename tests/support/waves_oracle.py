"""References for oscillating kernels under laws that span many periods."""

import numpy as np
from oracle import panels
from scipy import special


def dense_rule(law, step, breaks=(), level=1e-16):
    """Gauss panels no longer than `step`, graded towards the ends, the mode and the `breaks`."""
    levels = np.geomspace(level, 0.5, 40)
    edges = np.concatenate([law.ppf(levels), law.isf(levels)])
    low, high = edges.min(), edges.max()
    edges = np.concatenate([edges, np.arange(low, high, step), np.clip(breaks, low, high)])
    nodes, weights = panels(np.unique(edges), 20)
    return nodes, weights * law.pdf(nodes)


def student_spectrum(df, t):
    """E cos(tY) for Student's t of scale 1."""
    z = np.sqrt(df) * np.abs(t)
    return 2 * (z / 2) ** (df / 2) * special.kv(df / 2, z) / special.gamma(df / 2)
