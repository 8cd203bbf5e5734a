"""What an estimator returns."""

import statistics
from typing import Any

import jax
from jax import Array

from kedict_jax.core.arrays import is_float_array
from kedict_jax.core.staging import to_device, to_host
from kedict_jax.kernels.base import Kernel
from kedict_jax.optimize.fitting import FitResult, M


class Estimate(FitResult[M]):
    """A `FitResult` with the kernel that was used, and sandwich standard errors.

    Attributes:
        kernel: The kernel, as given or chosen.
        stderr: Shaped like the model: 0 for a fixed parameter, and infinite for one that the data
            do not determine. It is None after `stderr=False`.
        covariance: H⁻¹ J H⁻¹, for the loss's Hessian H and the scatter J of the rows' gradients. It
            is between the entries of the free leaves, in their order, or None like `stderr`.
        inlier_share: The share of the data that the model explains, after `contaminated=True`.
        dof: The effective number of rows less that of the free numbers, or None like `stderr`.

    Examples:
        >>> result = estimate.minimum_mmd(measures.Gaussian(0, std=1), [-1, 0, 1], fixed="std")
        >>> print(result.stderr.mean > 0, result.stderr.std)
        True 0.0
    """

    kernel: Kernel
    stderr: M
    covariance: Array | None
    inlier_share: Array | None = None
    dof: Array | None = None

    def interval(self, level: float = 0.95) -> tuple[M, M]:
        """The normal confidence interval estimate ± z stderr of each parameter.

        Args:
            level: The confidence level, as a concrete number.

        Returns:
            The lower and upper ends, each shaped like the model.

        Raises:
            ValueError: Unless 0 < level < 1, or if the fit was made with `stderr=False`.

        Examples:
            >>> P = measures.Gaussian(0, std=1)
            >>> lower, upper = estimate.minimum_mmd(P, [-1, 0, 1], fixed="std").interval(0.9)
            >>> print(lower.mean < 0 < upper.mean)
            True
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, got {level}")
        if self.stderr is None:
            raise ValueError("this fit was made with stderr=False")
        z = statistics.NormalDist().inv_cdf((1 + level) / 2)

        def end(sign: int) -> Any:
            return jax.tree.map(
                lambda value, error: value + sign * z * error if is_float_array(value) else value,
                *to_host((self.model, self.stderr)),
            )

        return to_device((end(-1), end(1)))
