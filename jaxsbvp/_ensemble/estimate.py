"""What `expectation` returns."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._jax.tracing import stop_gradient

_MOST_PRINTED = 8  # numbers of one array


class LevelSummary(NamedTuple):
    """The first level holds the observable, and each other its change from half as many steps."""

    steps: int
    paths: int
    mean: PyTree
    stderr: PyTree
    failed: int  # paths that were left out: not solved on both grids, or not finite
    mismatched: int  # paths whose two grids gave far different solutions


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The mean of an observable, with its errors. Each is in the structure of the observable.

    Attributes:
        mean: The estimate, which `jax.grad` can differentiate. It is the sum of the levels' means,
            and of those that finer grids would add if they plainly shrink as the root of the step.
        stderr: Its sampling error.
        bias: An upper estimate of the size of the error that the grids leave.
        levels: For each grid, from coarse to fine: `steps`, `paths`, `mean`, `stderr`, `failed`
            and `mismatched`.
        success: Whether `sqrt(stderr**2 + bias**2)` is within `tol` for every number, with too
            few failed or mismatched paths to matter.
        message: Why not, or `""`.
    """

    mean: PyTree
    stderr: PyTree
    bias: PyTree
    levels: tuple[LevelSummary, ...]
    success: bool
    message: str

    def __repr__(self) -> str:
        paths = sum(x.paths for x in self.levels)
        grids = f"{self.levels[0].steps} to {self.levels[-1].steps}"
        lines = [f"Estimate: {self.message or 'within tol.'}", f"{paths:,} paths, on {grids} steps"]
        pairs = zip(jax.tree.leaves(self.stderr), jax.tree.leaves(self.bias), strict=True)
        for (where, mean), (stderr, bias) in zip(
            jax.tree.leaves_with_path(stop_gradient(self.mean)), pairs, strict=True
        ):
            name = "mean" + jax.tree_util.keystr(where)
            if np.size(mean) > _MOST_PRINTED:
                errors = f"+- {np.max(stderr):.2g}, bias {np.max(bias):.2g}"
                lines.append(f"{name} of shape {mean.shape}, at most {errors}")
                continue
            for at in np.ndindex(np.shape(mean)):
                errors = f"+- {stderr[at]:.2g}, bias {bias[at]:.2g}"
                lines.append(f"{name}{list(at) or ''} = {mean[at]:.6g} {errors}")
        return "\n  ".join(lines)
