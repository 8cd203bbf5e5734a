"""What an estimator returns."""

import jax
import numpy as np
from jax import Array

from kedict_jax.core.constraints import Constraint, Covariance
from kedict_jax.core.fields import static
from kedict_jax.core.pytree import KeyPath, brief, owners
from kedict_jax.core.summary import Summary, entry_names, interval_headings
from kedict_jax.kernels.base import Kernel
from kedict_jax.optimize.fitting import FitResult, M
from kedict_jax.optimize.parameters import dotted
from kedict_jax.runtime.precision import is_float_array
from kedict_jax.runtime.staging import namespace, nans_allowed, to_device, to_host
from kedict_jax.runtime.types import Num, Tree
from kedict_jax.special.student import student_half_width

Limits = tuple[tuple[str, float, float], ...]


class Estimate(FitResult[M]):
    """A `FitResult` with the kernel that was used, and sandwich standard errors.

    Attributes:
        kernel: The kernel, as given or chosen.
        stderr: Shaped like the model: 0 for a fixed parameter, and infinite for one that the data
            do not determine. It is None after `stderr=False`.
        covariance: H⁻¹ J H⁻¹, for the loss's Hessian H and the scatter J of the rows' gradients. In
            a regression it is corrected for leverage. It is between the entries of the free leaves,
            in their order, or None like `stderr`.
        inlier_share: The share of the data that the model explains, after `contaminated=True`.
        dof: The effective number of rows less that of the free numbers, or None like `stderr`.
        entry_dof: In a regression, each parameter's own degrees of freedom, shaped like `stderr`:
            few for the effect of a small group.
        bounds: The name and the two limits of each leaf that `bounds=` confined, or None.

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
    entry_dof: M | None = None
    bounds: Limits | None = static(default=None, kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[M, M]:
        """A confidence interval for each parameter, inside its field's range and any `bounds`.

        It is estimate ± t stderr, for Student's quantile t with `entry_dof` or else `dof`, on the
        log scale for a positive number or a variance, and on the logit scale for a probability or
        a weight. An infinite error, or a `dof` below 1, gives the whole range. A matrix gets an
        interval for each entry.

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
        quantile = self._quantile(level)
        if self.stderr is None:
            raise ValueError("this fit was made with stderr=False")
        return self._interval(quantile)

    def _quantile(self, level: float) -> list[Num]:
        """One for each leaf of the model."""
        common = student_half_width(
            level, np.inf if self.dof is None else to_host(self.dof, np.inf)
        )
        if self.entry_dof is None:
            return [common] * len(jax.tree.leaves(self.model))
        dofs = to_host(jax.tree.leaves(self.entry_dof), np.inf)
        return [student_half_width(level, dof) if is_float_array(dof) else common for dof in dofs]

    def _interval(self, quantile: list[Num]) -> tuple[M, M]:
        model, stderr = to_host((self.model, self.stderr), np.inf)
        with nans_allowed():
            return to_device(_ends(model, stderr, quantile, self.bounds or ()))

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the estimates, with their standard errors and intervals.

        A row is named by its path in the model, as in `fixed=`, and by its index in an array.

        Args:
            level: The confidence level of the intervals.

        Returns:
            A table that prints in a terminal and in a notebook. Fixed parameters are listed below
                it. After `stderr=False` it has the estimates alone.

        Raises:
            ValueError: Unless 0 < level < 1.

        Examples:
            >>> fit = estimate.minimum_mmd(measures.Gaussian(0, std=1), [-1, 0, 1, 2, 4])
            >>> [row[0] for row in fit.summary().rows]
            ['mean', 'std']
        """
        quantile = self._quantile(level)
        columns, trees = ["parameter", "estimate"], [self.model]
        if self.stderr is not None:
            columns += ["std. error", *interval_headings(level)]
            trees += [self.stderr, *self._interval(quantile)]
        paths = [path for path, _ in jax.tree.leaves_with_path(self.model)]
        constraints, rows, fixed = _constraints(self.model), [], []
        for path, *leaves in zip(paths, *map(jax.tree.leaves, trees), strict=True):
            name = dotted(path) or "model"
            if not is_float_array(leaves[0]) and not isinstance(leaves[0], float):
                continue
            if self.stderr is not None and not np.any(np.asarray(leaves[1])):
                fixed.append(f"{name} = {brief(leaves[0])}")
            else:
                is_symmetric = isinstance(constraints.get(path), Covariance)
                rows += _rows(name, leaves, is_symmetric=is_symmetric)
        return Summary("Estimate", columns, rows, self._notes(fixed))

    def _notes(self, fixed: list[str]) -> list[str]:
        notes = [f"Fixed, or with no error: {', '.join(fixed)}."] if fixed else []
        if self.inlier_share is not None:
            share = np.round(np.asarray(self.inlier_share, float), 3)
            notes.append(f"Inlier share: {brief(np.asarray(share))}.")
        if self.dof is not None:
            dof = np.round(np.asarray(self.dof, float), 1)
            notes.append(f"Degrees of freedom: {brief(np.asarray(dof))}.")
        if np.all(np.asarray(self.converged)):
            return [*notes, f"Converged after {brief(self.steps)} steps."]
        return [*notes, "NOT CONVERGED: these numbers may be far from the optimum."]


def _constraints(model: Tree) -> dict[KeyPath, Constraint]:
    """The constraint of each leaf that declares one."""
    return {
        (*path, jax.tree_util.GetAttrKey(name)): constraint
        for path, node in owners(model)
        for name, constraint in node.field_constraints.items()
    }


def _half_width(value: Num, error: Num, quantile: Num) -> Num:
    """After `vmap`, `quantile` has the batch axes with which every leaf begins."""
    xp = namespace(error, quantile)
    quantile = quantile.reshape(quantile.shape + (1,) * (value.ndim - quantile.ndim))
    return xp.where(error == 0, 0, quantile.astype(value.dtype)) * error


def _ends(model: M, stderr: M, quantiles: list[Num], bounds: Limits) -> tuple[M, M]:
    pairs, structure = jax.tree.flatten_with_path(model)
    halves: dict[KeyPath, Num] = {}
    siblings: dict[KeyPath, dict[str, tuple[Num, Num]]] = {}
    constraints, limits = _constraints(model), {name: ends for name, *ends in bounds}
    for (path, value), error, quantile in zip(
        pairs, jax.tree.leaves(stderr), quantiles, strict=True
    ):
        if is_float_array(value):
            halves[path] = half = _half_width(value, error, quantile)
            if path in constraints:
                siblings.setdefault(path[:-1], {})[path[-1].name] = value - half, value + half

    def of_leaf(path: KeyPath, value: Num) -> tuple[Num, Num]:
        if path not in halves:
            return value, value
        constraint = constraints.get(path, Constraint())
        lower, upper = constraint.interval(value, halves[path], siblings.get(path[:-1], {}))
        low, high = limits.get(dotted(path), (-np.inf, np.inf))
        return lower.clip(low, high), upper.clip(low, high)

    ends = [of_leaf(*pair) for pair in pairs]
    lower, upper = (jax.tree.unflatten(structure, [end[side] for end in ends]) for side in (0, 1))
    return lower, upper


def _rows(name: str, leaves: list[Num], *, is_symmetric: bool) -> list[tuple[object, ...]]:
    """One for each entry, or for each in the lower triangle."""
    shape = np.shape(leaves[0])
    rows = zip(entry_names(name, shape), *(np.asarray(x).ravel() for x in leaves), strict=True)
    indexed = zip(np.ndindex(shape), rows, strict=True)
    return [row for index, row in indexed if not is_symmetric or index[-2] >= index[-1]]
