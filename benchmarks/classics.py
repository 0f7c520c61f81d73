"""Classic boundary value problems without noise, with known answers.

Each is `x'' = force(xp, t, x, x')` between two given values, where `xp` is NumPy or `jax.numpy`.
The numbered ones are from the test set of J. R. Cash and F. Mazzia, with their parameter e.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxsbvp as sbvp

PI = np.pi


class Classic(NamedTuple):
    force: Callable
    exact: Callable  # x and x' at an array of times
    span: tuple[float, float] = (0.0, 1.0)

    @property
    def ends(self):
        return self.exact(np.array(self.span))[0]

    def problem(self):
        left, right = map(float, self.ends)
        return sbvp.Problem(
            lambda t, y, _: jnp.array([y[1], self.force(jnp, t, y[0], y[1])]),
            None,
            sbvp.TwoPoint(lambda a, b, _: (a[0] - left, b[0] - right)),
        )

    def line(self):
        """The guess."""
        slope = np.diff(self.ends)[0] / np.diff(self.span)[0]
        return sbvp.Guess(self.span, np.stack([self.ends, [slope, slope]], axis=1))

    def error(self, ts, ys):
        """The largest of either component, against that component's size."""
        exact = np.stack(self.exact(np.asarray(ts)), axis=1)
        return np.max(np.abs(ys - exact) / np.abs(exact).max(0))


def two_layers(e):  # 1
    k = e**-0.5
    return Classic(
        lambda xp, t, x, v: x / e,
        lambda t: (
            (np.exp(-k * t) + np.array([[-1], [1]]) * np.exp(k * (t - 2)))
            * np.array([[1], [-k]])
            / (1 - np.exp(-2 * k))
        ),
    )


def right_layer(e):  # 2
    def exact(t):
        layer = np.exp((t - 1) / e)
        return np.array([1 - layer, -layer / e]) / (1 - np.exp(-1 / e))

    return Classic(lambda xp, t, x, v: v / e, exact)


def stiff_cosine(e):  # 3
    def force(xp, t, x, v):
        c, s = xp.cos(PI * t), xp.sin(PI * t)
        return (x - (2 + c) * v - (1 + e * PI**2) * c - (2 + c) * PI * s) / e

    return Classic(force, lambda t: (np.cos(PI * t), -PI * np.sin(PI * t)), (-1.0, 1.0))


def left_layer(e):  # 4
    def exact(t):
        layer = np.exp(-(1 + e) * (1 + t) / e)
        return np.exp(t - 1) + layer, np.exp(t - 1) - (1 + e) / e * layer

    return Classic(lambda xp, t, x, v: ((1 + e) * x - v) / e, exact, (-1.0, 1.0))


def shock(e):  # 6
    k = (2 * e) ** 0.5

    def exact(t):
        front = np.array([special.erf(t / k), 2 / k / PI**0.5 * np.exp(-((t / k) ** 2))])
        return np.array([np.cos(PI * t), -PI * np.sin(PI * t)]) + front / special.erf(1 / k)

    def force(xp, t, x, v):
        return -(t * v + e * PI**2 * xp.cos(PI * t) + PI * t * xp.sin(PI * t)) / e

    return Classic(force, exact, (-1.0, 1.0))


def spike(e):  # 9
    return Classic(
        lambda xp, t, x, v: -(4 * t * v + 2 * x) / (e + t**2),
        lambda t: (1 / (e + t**2), -2 * t / (e + t**2) ** 2),
        (-1.0, 1.0),
    )


def airy(e):  # 15, with the end values of the Airy function
    k = e ** (-1 / 3)
    return Classic(
        lambda xp, t, x, v: t * x / e,
        lambda t: (special.airy(k * t)[0], k * special.airy(k * t)[1]),
        (-1.0, 1.0),
    )


def oscillator(k):  # 16
    return Classic(lambda xp, t, x, v: -(k**2) * x, lambda t: (np.sin(k * t), k * np.cos(k * t)))


def steep_ramp(e):  # 17
    return Classic(
        lambda xp, t, x, v: -3 * e * x / (e + t**2) ** 2,
        lambda t: (t / np.sqrt(e + t**2), e / (e + t**2) ** 1.5),
        (-0.1, 0.1),
    )


def corner(e):  # 20
    def exact(t):
        z = (t - 0.745) / e
        return 1 + e * (np.logaddexp(z, -z) - np.log(2)), np.tanh(z)

    return Classic(lambda xp, t, x, v: (1 - v**2) / e, exact)


def quadratic_layer(e):  # 21
    k = e**-0.5
    return Classic(
        lambda xp, t, x, v: (x + x**2 - xp.exp(-2 * k * t)) / e,
        lambda t: (np.exp(-k * t), -k * np.exp(-k * t)),
    )


def troesch(m, slope):  # 23, from the slope at 0
    def exact(t):
        sn, cn, dn, _ = special.ellipj(m * t, 1 - slope**2 / 4)
        z = slope / 2 * sn / cn
        return 2 / m * np.arcsinh(z), slope * dn / cn**2 / np.sqrt(1 + z**2)

    return Classic(lambda xp, t, x, v: m * xp.sinh(m * x), exact)


def bratu(k):
    theta = optimize.brentq(lambda x: x - np.sqrt(2 * k) * np.cosh(x / 4), 0, 4.8, xtol=1e-15)

    def exact(t):
        z = (t - 0.5) * theta / 2
        return -2 * np.log(np.cosh(z) / np.cosh(theta / 4)), -theta * np.tanh(z)

    return Classic(lambda xp, t, x, v: -k * xp.exp(x), exact)


def holt():
    def exact(t):
        x = special.erfcx(t) * np.exp(-(t**2) / 2)
        return x, t * x - 2 / PI**0.5 * np.exp(-(t**2) / 2)

    return Classic(lambda xp, t, x, v: (1 + t**2) * x, exact, (0.0, 10.2))


def burgers(e):
    """The half of a viscous shock on one side of its centre."""
    return Classic(
        lambda xp, t, x, v: x * v / e,
        lambda t: (-np.tanh(t / (2 * e)), (np.tanh(t / (2 * e)) ** 2 - 1) / (2 * e)),
    )


def catenary():
    return Classic(
        lambda xp, t, x, v: 3 * xp.sqrt(1 + v**2),
        lambda t: (np.cosh(3 * t - 1) / 3, np.sinh(3 * t - 1)),
    )


CLASSICS = {
    "two layers, e = 1e-4": two_layers(1e-4),
    "right layer, e = 1e-3": right_layer(1e-3),
    "stiff cosine, e = 1e-3": stiff_cosine(1e-3),
    "left layer, e = 1e-4": left_layer(1e-4),
    "shock, e = 1e-3": shock(1e-3),
    "spike, e = 1e-2": spike(1e-2),
    "Airy, e = 1e-3": airy(1e-3),
    "oscillator, k = 30": oscillator(30.0),
    "steep ramp, e = 1e-4": steep_ramp(1e-4),
    "corner, e = 0.05": corner(0.05),
    "quadratic layer, e = 1e-4": quadratic_layer(1e-4),
    "Troesch, m = 5": troesch(5.0, 4.57504614063e-2),
    "Bratu, k = 3": bratu(3.0),
    "Holt": holt(),
    "Burgers, e = 0.02": burgers(0.02),
    "catenary": catenary(),
}
