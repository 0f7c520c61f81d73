"""Rare events whose chances are known, each as the arguments of `probability`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxsbvp as sbvp


class Case(NamedTuple):
    problem: sbvp.Problem
    ts: np.ndarray
    guess: object
    args: object
    observe: object
    above: float
    chance: float

    def run(self, key, **options):
        options = {"observe": self.observe, "above": self.above} | options
        return sbvp.probability(self.problem, key, self.ts, self.guess, self.args, **options)


BRIDGE = sbvp.Problem(
    lambda t, y, drift: drift, lambda t, y, _: 1.0, sbvp.TwoPoint(lambda a, b, _: (a, b))
)
AT_REST = sbvp.Problem(lambda t, y, _: 0 * y, None, sbvp.Initial(0.0))


def of_a_bridge(observe, above, chance, steps=512):
    return Case(
        BRIDGE, np.linspace(0, 1, steps + 1), 0.0, sbvp.Unknown(0.0), observe, above, chance
    )


def of_normals(count, function, above, chance):
    normals = sbvp.Normal(np.zeros(count), 1.0)
    return Case(
        AT_REST, np.array([0.0, 1.0]), 0.0, normals, lambda s: function(s.args), above, chance
    )


def any_of(levels):
    chance = -np.expm1(norm.logcdf(levels).sum())
    return of_normals(len(levels), lambda x: x, levels, chance)


def paraboloid(count):
    def height(x):
        return x.sum() / count**0.5 - 1.25 * (x[0] - x[1]) ** 2

    return of_normals(count, height, 4.0, 6.6206e-6)


def tanh_flow(deviations):
    """`X(1) = tanh((W(1) - 1) / 2)`."""
    problem = sbvp.Problem(
        lambda t, y, _: y**2 - 1, lambda t, y, _: 1 - y**2, sbvp.TwoPoint(lambda a, b, _: a + b)
    )
    above = np.tanh((deviations - 1) / 2)
    return Case(
        problem, np.linspace(0, 1, 257), 0.0, None, lambda s: s.ys[-1], above, norm.sf(deviations)
    )


def early_fold():
    """On each path the fold is at `2 tan(Z / 2)`, with `Z = 1 + W(1) / 5`."""
    problem = sbvp.Problem(
        lambda t, y, _: 1 + y**2,
        lambda t, y, _: 0.2 * (1 + y**2),
        sbvp.TwoPoint(lambda a, b, rise: b - a - rise),
    )
    inputs = (np.linspace(0, 1, 129), lambda t: t - 0.5, sbvp.Unknown(1.0))
    return Case(
        sbvp.at_fold(problem), *inputs, lambda s: -s.args, -2 * np.tan(0.05), norm.cdf(-4.5)
    )


def peak_of_a_bridge(above, steps):
    """Sum the chances of first passing the level at each step, by the midpoint rule in space."""
    deviation = steps**-0.5
    spacing = deviation / 16
    below = above - spacing * (np.arange(int((above + 3) / spacing)) + 0.5)
    x = np.r_[above + spacing * (np.arange(160, 0, -1) - 0.5), below]
    kernel = norm.pdf(spacing * np.arange(-160, 161), 0, deviation) * spacing
    density = norm.pdf(x, 0, deviation)
    chance = 0.0
    for step in range(1, steps):
        returning = norm.pdf(x, 0, (1 - step / steps) ** 0.5) / norm.pdf(0)
        chance += spacing * (density * returning)[x > above].sum()
        density = np.convolve(density * (x < above), kernel, "same")
    return chance


CASES = {
    "energy": of_a_bridge(lambda s: jnp.trapezoid(s.ys**2, s.ts), 2.5, 9.7421e-7),
    "peak": of_a_bridge(lambda s: s.ys.max(), 3.0, peak_of_a_bridge(3.0, 512)),
    "any time": of_a_bridge(lambda s: s.ys, 3.0, peak_of_a_bridge(3.0, 512)),
    "paraboloid": paraboloid(2),
    "paraboloid of 300": paraboloid(300),
    "product": of_normals(2, lambda x: jnp.abs(x[0] * x[1]), 12.5, 8.0351e-7),
    "flow": tanh_flow(5.0),
    "fold": early_fold(),
}


def peak_of_a_walk(steps):
    """The same event, from normals that are summed in the observable. It costs far less."""

    def peak(x):
        walk = jnp.cumsum(x) / steps**0.5
        return jnp.max(walk - walk[-1] * np.arange(1, steps + 1) / steps)

    return of_normals(steps, peak, 3.0, peak_of_a_bridge(3.0, steps))
