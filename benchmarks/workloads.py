"""The problems that are timed. Each is `x'' = force(x) + amplitude(x) noise` with fixed ends."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

STEPS = 512
LEFT, RIGHT = 1.0, 0.5


@dataclasses.dataclass(frozen=True)
class Workload:
    """`force` and `amplitude` take `(x, lam)`, with the oscillators along the first axis."""

    name: str
    lam: float
    segments: int  # for the peers: the fastest count tried that solves every path
    force: Callable = lambda x, lam: lam**2 * (x + x**3)
    amplitude: Callable | None = None  # None is additive noise of size lam
    oscillators: int = 1

    def drift(self, t, y, lam):
        if self.oscillators == 1:
            return jnp.array([y[1], self.force(y[0], lam)])
        return jnp.concatenate([y[self.oscillators :], self.force(y[: self.oscillators], lam)])

    def diffusion(self, t, y, lam):
        size = lam if self.amplitude is None else self.amplitude(y[0], lam)
        return jnp.array([[0.0]] * self.oscillators + [[size]] * self.oscillators)

    def boundary(self, ya, yb, lam):
        return jnp.concatenate([ya[: self.oscillators] - LEFT, yb[: self.oscillators] - RIGHT])

    def guess(self, t):
        line = [LEFT + (RIGHT - LEFT) * t] * self.oscillators
        return jnp.array(line + [RIGHT - LEFT] * self.oscillators)


def _coupled(x, lam):
    return lam**2 * (x + x**3) + lam * (2 * x - x[::-1]) * jnp.arange(1, len(x) + 1) / 4


WORKLOADS = {
    w.name: w
    for w in (
        Workload("mild", 1.0, 1),
        Workload("unstable", 20.0, 32),
        Workload("multiplicative", 5.0, 8, amplitude=lambda x, lam: lam * x),
        Workload("sine", 8.0, 8, force=lambda x, lam: lam**2 * (x + jnp.sin(2 * x) / 3)),
        Workload("d4", 9.0, 16, force=_coupled, oscillators=2),
        Workload("d8", 5.0, 8, force=_coupled, oscillators=4),
    )
}
