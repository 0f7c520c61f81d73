"""What `probability` returns."""

import dataclasses

import jax
import numpy as np
import scipy

from .._jax.tracing import is_traced, stop_gradient
from .._model.solution import Solution

_MOST_SHOWN = 5  # ways, in print and in a plot


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Probability:
    """The chance of an event, with the paths by which it comes about.

    Attributes:
        value: The estimate, which `jax.grad` can differentiate.
        stderr: Its standard error. It is infinite if no path that was sampled met the event.
        success: Whether that is within `rtol` of the value, and can be trusted.
        samples: How many paths were sampled.
        likeliest: The likeliest solution for each way to the event, likeliest first. Each lies at
            the threshold. Ways that are much alike, such as neighbouring times, count as one.
            What subset simulation adds is shown by one typical path.
        shares: The share of the chance that is due to each. The rest is in ways not listed.
        solves: How many problems were solved in all, those of the search included.
        message: Why there is no success, or `""`.
    """

    value: float
    stderr: float
    success: bool
    samples: int
    likeliest: list[Solution]
    shares: list[float]
    solves: int
    message: str

    @property
    def index(self) -> float:
        """The reliability index, which is minus the normal quantile of the chance."""
        if is_traced(self.value):
            return -jax.scipy.special.ndtri(self.value)  # pyright: ignore[reportReturnType]
        return -float(scipy.special.ndtri(self.value))

    def __repr__(self) -> str:
        value = float(stop_gradient(self.value))
        error = f" ({self.stderr / value:.1%})" if value > 0 else ""
        lines = [
            f"Probability: {value:.3e} +- {self.stderr:.1e}{error}. {self.message}".strip(),
            f"reliability index {-scipy.special.ndtri(value):.2f}",
            f"{self.samples:,} paths sampled, and {self.solves:,} solves in all",
        ]
        shown, rest = main_ways(self)
        lines += [f"way {k}: {self.shares[k]:.1%} of the chance" for k in shown]
        if rest:
            lines.append(f"all other ways: {rest:.1%}")
        return "\n  ".join(lines)


def main_ways(result: Probability) -> tuple[list[int], float]:
    """Return the few ways with the largest shares, and the share of the rest if it would show."""
    shown = sorted(np.argsort(np.negative(result.shares), kind="stable")[:_MOST_SHOWN].tolist())
    rest = 1 - sum(result.shares[k] for k in shown)
    return shown, rest if shown and rest >= 0.005 else 0.0
