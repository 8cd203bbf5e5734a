"""A linear fit that resists outliers and leverage points: Rousseeuw and Yohai's S-estimate."""

import numpy as np

# The biweight's reach, in standard deviations, for 50% breakdown and for 95% efficiency.
_RESISTANT, _EFFICIENT = 1.5476, 4.685
_SUBSETS = 200
_FINALISTS = 5
_SCREENING_ROWS = 500


def least_squares(matrix: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A fit for each row of `weights` and `target`. It is zero in undetermined directions."""
    weighted = matrix.T * weights[..., None, :]
    gram = weighted @ matrix
    size = np.sqrt(np.einsum("...ii->...i", gram))[..., None] + 1e-150
    balanced = gram / size / size.swapaxes(-1, -2) + 1e-12 * np.eye(matrix.shape[1])
    return (np.linalg.solve(balanced, weighted @ target[..., None] / size) / size)[..., 0]


def _closeness(residuals: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The biweight's weight is the square of this, and its loss is 1 less the cube."""
    return 1 - np.minimum(abs(residuals) / reach[..., None], 1) ** 2


def _scale(residuals: np.ndarray, free: int, least: float, steps: int) -> np.ndarray:
    """The scale at which the mean loss is half the share of the rows that are not `free`."""
    scale = np.maximum(np.quantile(abs(residuals), 0.5 + free / residuals.shape[-1] / 2, -1), least)
    for _ in range(steps):
        near = _closeness(residuals, _RESISTANT * scale)
        loss = (1 - near * near * near).sum(axis=-1)
        scale = np.maximum(scale * np.sqrt(2 * loss / (residuals.shape[-1] - free)), least)
    return scale


def _descend(
    matrix: np.ndarray, y: np.ndarray, fits: np.ndarray, least: float, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Reweighted steps from each of `fits`. The results come in the order of their scales."""
    for _ in range(steps):
        residuals = y - fits @ matrix.T
        reach = _RESISTANT * _scale(residuals, matrix.shape[1], least, 4)
        fits = fits + least_squares(matrix, residuals, _closeness(residuals, reach) ** 2)
    scales = _scale(y - fits @ matrix.T, matrix.shape[1], least, 12)
    order = np.argsort(scales, kind="stable")
    return fits[order], scales[order]


def _median_fit(matrix: np.ndarray, y: np.ndarray, least: float) -> np.ndarray:
    """Nearly the least absolute deviations, with remote rows weighted down."""
    fit, trust = np.zeros(matrix.shape[1]), 1 / np.linalg.norm(matrix, axis=1)
    for _ in range(30):
        residuals = y - matrix @ fit
        floor = max(0.1 * np.median(abs(residuals)), least)
        fit = fit + least_squares(
            matrix, residuals, trust * floor / np.maximum(abs(residuals), floor)
        )
    return fit


def resistant_fit(matrix: np.ndarray, y: np.ndarray, least: float) -> tuple[np.ndarray, float]:
    """Coefficients, and a scale of the residuals that is at least `least`.

    The candidates pass through random subsets of rows, as in the fast S algorithm. They are moves
    from a median fit, which holds where a subset says nothing, as about a rare indicator.
    """
    (count, free), rng = matrix.shape, np.random.default_rng(0)
    base = _median_fit(matrix, y, least)
    subsets = np.array([rng.choice(count, free, replace=False) for _ in range(_SUBSETS)])
    moves = np.linalg.pinv(matrix[subsets], 1e-9) @ (y - matrix @ base)[subsets][..., None]
    rows = rng.permutation(count)[: max(_SCREENING_ROWS, 5 * free)]
    screened, _ = _descend(matrix[rows], y[rows], base + moves[..., 0], least, 2)
    fits, scales = _descend(matrix, y, np.vstack([base, screened[:_FINALISTS]]), least, 20)
    fit = fits[0]
    for _ in range(20):
        residuals = y - matrix @ fit
        weights = _closeness(residuals, _EFFICIENT * scales[0]) ** 2
        fit = fit + least_squares(matrix, residuals, weights)
    return fit, float(scales[0])
