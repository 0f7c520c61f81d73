"""What a simulation returns."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from .._model.results import NAMES
from .archive import parse, structure_of
from .tally import Tally

# Paths fail in the tails, so each is taken to lie this many standard deviations from the mean.
_FAILED_OFF = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Statistics of an observable over the solved paths, as NumPy arrays.

    Attributes:
        ts: The grid.
        mean: The mean, in the structure of the observable. NaN if no path was solved.
        variance: The sample variance. For complex values, that of the distance from the mean.
        count: How many paths were solved.
        failed: The numbers of the paths that failed, which the statistics leave out.
        reasons: For each of those, the name of its result, such as `"singular"`.
        values: With `keep=True`, the observable of each solved path, in order. Else `None`.
        quantiles: If asked for, those of the observable, on a leading axis. Else `None`.
        probabilities: Which quantiles those are.
    """

    ts: np.ndarray
    mean: PyTree
    variance: PyTree
    count: int
    failed: np.ndarray
    reasons: np.ndarray
    values: PyTree
    quantiles: PyTree = None
    probabilities: np.ndarray | None = None

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> "Ensemble":
        """Open a checkpoint of `simulate`, without its model.

        Dicts come back as dicts, lists and tuples as tuples, and other containers as dicts.
        """
        file = Path(file).expanduser()
        stored = parse(file.read_bytes(), f"The file {file}")
        structure = structure_of(stored.leaves)
        return to_ensemble(stored.tally, structure, stored.ts, stored.probabilities)

    @property
    def stderr(self) -> PyTree:
        """The standard error of the mean."""
        return jax.tree.map(lambda v: np.sqrt(v / max(self.count, 1)), self.variance)

    @property
    def success(self) -> bool:
        """Whether the paths that failed are too few to move the mean by a standard error."""
        return len(self.failed) * _FAILED_OFF <= self.count**0.5 and self.count > 0

    def __repr__(self) -> str:
        doubt = "" if self.success else " The statistics are biased by their absence."
        lines = [f"Ensemble: {self.count:,} paths solved, {len(self.failed):,} failed.{doubt}"]
        errors = jax.tree.leaves(self.stderr)
        for (where, mean), error in zip(jax.tree.leaves_with_path(self.mean), errors, strict=True):
            name = "mean" + jax.tree_util.keystr(where)
            if mean.ndim == 0:
                lines.append(f"{name} = {mean:.6g} +- {error:.2g}")
            else:
                lines.append(
                    f"{name} of shape {mean.shape}, standard error up to {error.max(initial=0):.2g}"
                )
        for where, values in jax.tree.leaves_with_path(self.quantiles):
            if values.ndim == 1 and self.probabilities is not None:
                pairs = zip(self.probabilities, values, strict=True)
                listed = ", ".join(f"{100 * p:g}%: {x:.6g}" for p, x in pairs)
                lines.append(f"quantiles{jax.tree_util.keystr(where)} = {listed}")
        return "\n  ".join(lines)


def to_ensemble(
    tally: Tally,
    rebuild: Callable[[list], PyTree],
    ts: np.ndarray,
    probabilities: np.ndarray | None,
) -> Ensemble:
    failed, codes = tally.all_failures().T
    means = [m.mean + (0 if tally.count else np.nan) for m in tally.moments]
    variances = [
        m.squares / (tally.count - 1 if tally.count > 1 else np.nan) for m in tally.moments
    ]
    values = rebuild(tally.all_values()) if tally.values else None
    quantiles = None
    if probabilities is not None and tally.sketch is not None:
        edges = np.cumsum([np.size(mean) for mean in means])[:-1]
        columns = zip(np.split(tally.sketch.quantiles(probabilities), edges, 1), means, strict=True)
        quantiles = rebuild([x.reshape(len(x), *np.shape(mean)) for x, mean in columns])
    statistics = (rebuild(means), rebuild(variances), tally.count, failed, np.array(NAMES)[codes])
    return Ensemble(ts, *statistics, values, quantiles, probabilities)
