"""Large states, beside what a user would write by hand in JAX.

The periodic problem is `du = (u_xx - u / 10 - u^3 + 2 cos(x - 2 pi t)) dt + dW / 2` on a circle,
with noise that is white in space, on 256 steps. The peer is undamped Newton with JAX's GMRES, on
steps of order 1: the exponential Euler method, or SK-ROCK. It checks nothing.
"""

import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import timing
from jax import lax

import jaxsbvp as sbvp
from jaxsbvp._large import products

STEPS = 256
TS = np.linspace(0, 1, STEPS + 1)


class Ring:
    def __init__(self, d):
        self.d = d
        self.spacing = 2 * np.pi / d
        self.x = self.spacing * np.arange(d)
        self.rates = -((2 * np.sin(self.x / 2) / self.spacing) ** 2)
        self.noise = 0.5 / self.spacing**0.5
        self.dW = np.random.default_rng(0).normal(size=(STEPS, d)) / STEPS**0.5

    def laplacian(self, u):
        return (jnp.roll(u, 1) - 2 * u + jnp.roll(u, -1)) / self.spacing**2

    def source(self, t, u, forcing=2.0):
        return forcing * jnp.cos(self.x - 2 * np.pi * t) - u / 10 - u**3

    def solve(self, name, forcing=2.0):
        problem = sbvp.Problem(
            lambda t, u, forcing: self.laplacian(u) + self.source(t, u, forcing),
            lambda t, u, _: jnp.full(self.d, self.noise),
            sbvp.Periodic(),
            noise="diagonal",
        )
        stepper = (
            sbvp.Chebyshev() if name == "Chebyshev" else sbvp.Exponential(self.rates, "fourier")
        )
        return sbvp.solve(
            problem, sbvp.BrownianPath(TS, self.dW), 0 * self.x, forcing, stepper=stepper
        )

    def exponential_euler(self):
        z = np.minimum(self.rates[: self.d // 2 + 1] / STEPS, -1e-12)
        weights = np.stack(
            [np.exp(z), np.expm1(z) / z / STEPS, self.noise * np.sqrt(np.expm1(2 * z) / (2 * z))]
        )

        def step(t, u, dW):
            return jnp.fft.irfft(
                jnp.sum(weights * jnp.fft.rfft(jnp.stack([u, self.source(t, u), dW])), 0)
            )

        return step

    def sk_rock(self):
        """With `T_s(w0) = cosh(2)`, which leaves a quarter of a stiff mode after a step."""
        s = int(np.ceil(np.sqrt((30 - self.rates.min()) / STEPS / np.tanh(2))))
        w0 = np.cosh(2 / s)
        w1 = np.sinh(2 / s) / (s * np.tanh(2))
        T = np.cosh(2 * np.arange(s + 1) / s)

        def step(t, u, dW):
            def change(u):
                return (self.laplacian(u) + self.source(t, u)) / STEPS

            def stage(last_two, weight):
                older, newer = last_two
                return (newer, older + weight * (w1 * change(newer) + w0 * (newer - older))), None

            kick = s * w1 * self.noise * dW
            first = u + (w1 * change(u + kick / 2) + kick) / w0
            return lax.scan(stage, (u, first), 2 * T[1:-1] / T[2:])[0][1]

        return step

    def by_hand(self, name):
        step = self.sk_rock() if name == "Chebyshev" else self.exponential_euler()

        @jax.jit
        def solve(dW):
            def flow(start):
                return lax.scan(lambda u, x: (step(x[0], u, x[1]), u), start, (TS[:-1], dW))

            def miss(start):
                return flow(start)[0] - start

            def improve(state):
                start, residual = state
                options = {"tol": 1e-4, "restart": 10, "maxiter": 3, "solve_method": "incremental"}
                start -= jax.scipy.sparse.linalg.gmres(
                    lambda v: jax.jvp(miss, (start,), (v,))[1], residual, **options
                )[0]
                return start, miss(start)

            start = flow(jnp.zeros(self.d))[0]
            start, _ = lax.while_loop(
                lambda x: jnp.abs(x[1]).max() > 1e-8, improve, (start, miss(start))
            )
            return flow(start)[1]

        return lambda: solve(self.dW)


def periodic(d, name):
    """Print one row. It has a process to itself, for the sake of the first call and the memory."""
    ring = Ring(d)
    jax.jit(jnp.cumsum)(ring.x).block_until_ready()  # which starts the compiler
    first, _ = timing.seconds(lambda: ring.solve(name))
    memory = timing.peak_megabytes()
    calls = {
        "ours": lambda: ring.solve(name).ys[:-1],
        "peer": ring.by_hand(name),
        "gradient": lambda: jax.grad(lambda x: jnp.mean(ring.solve(name, x).ys ** 2))(2.0),
    }
    rounds = 8 if d < 4096 else 2
    (ours, _, ys), (peer, compiling, us), (gradient, _, _) = timing.race(calls, rounds).values()
    # Only the slow modes can agree, since SK-ROCK leaves the fast ones too quiet.
    slow, difference = (np.fft.rfft(x)[:, :4] for x in (ys, ys - us))
    assert np.std(difference) < 0.05 * np.std(slow)
    cells = (ours, peer, peer / ours, first, first / (peer + compiling), gradient / ours)
    timing.row(name, f"{d:,}", *(f"{x:.2f}" for x in cells), f"{memory:.0f}")


def scaling():

    timing.table("states", "warm, s", "products with the Jacobian")
    for d in (1000, 10_000):
        ring = Ring(d)
        ((warm, _, _),) = timing.race({d: lambda ring=ring: ring.solve("Exponential")}, 2).values()
        with mock.patch.object(products, "respond", wraps=products.respond) as counted:
            ring.solve("Exponential")
        timing.row(f"{d:,}", f"{warm:.2f}", counted.call_count)


def initial_values():
    """Heun's method on 16 paths of the heat equation with 256 states, at half its longest step."""
    ring = Ring(256)
    ts = np.linspace(0, 0.15, 1025)
    h = ts[1]
    dW = jnp.asarray(np.random.default_rng(0).normal(size=(16, 1024, 256)) * h**0.5)
    start = np.sin(ring.x)
    problem = sbvp.Problem(
        lambda t, u, _: ring.laplacian(u),
        lambda t, u, _: jnp.full(256, ring.noise),
        sbvp.Initial(start),
        noise="diagonal",
    )

    def step(u, dW):
        euler = u + h * ring.laplacian(u) + ring.noise * dW
        u = (u + euler + h * ring.laplacian(euler) + ring.noise * dW) / 2
        return u, u

    scan = jax.jit(jax.vmap(lambda dW: lax.scan(step, jnp.asarray(start), dW)[1]))
    paths = sbvp.BrownianPath(ts, dW)
    calls = {
        "ours": lambda: sbvp.solve_batch(problem, paths, start, stepper=sbvp.Heun()).ys,
        "scan": lambda: scan(dW),
    }
    (ours, our_wait, ys), (peer, its_wait, us) = timing.race(calls).values()
    assert np.allclose(ys[:, 1:], us)
    timing.table("job", "warm, s", "by `lax.scan`", "first call, s", "by `lax.scan`")
    cells = (ours, peer, ours + our_wait, peer + its_wait)
    timing.row("From `Initial`: 16 paths of 256 states", *(f"{x:.3f}" for x in cells))


def rod_drift(t, u, flux):
    """Eight cells, with a flux into the first that is linear between its knots."""
    entering = jnp.interp(t, np.linspace(0, 1, len(flux)), flux)
    return 8 * -jnp.diff(jnp.concatenate([entering[None], -8 * jnp.diff(u), jnp.zeros(1)]))


def rod(flux, noise):
    diffusion = (lambda t, u, _: jnp.full(8, noise)) if noise else None
    return sbvp.Problem(
        lambda t, u, _: rod_drift(t, u, flux),
        diffusion,
        sbvp.Initial(np.zeros(8)),
        noise="diagonal",
    )


def boundary_control():
    """Adam on a flux of 201 knots, which brings the far end of 32 noisy rods to 1."""
    ts = np.linspace(0, 1, 201)
    optimizer = optax.adam(0.05)
    key = jax.random.key(0)

    def calibrate(steps):
        def loss(solutions):
            return jnp.mean((solutions.ys[:, 100:, -1] - 1) ** 2)

        options = {"num_paths": 32, "optimizer": optimizer, "steps": steps, "stepper": sbvp.Heun()}
        return sbvp.calibrate(
            lambda q: rod(q, 0.1), np.zeros(201), loss, key, ts, np.zeros(8), **options
        ).params

    def loss(flux, dW):
        def step(u, x):
            euler = u + rod_drift(x[0], u, flux) / 200 + 0.1 * x[1]
            u = (u + euler + rod_drift(x[0] + 1 / 200, euler, flux) / 200 + 0.1 * x[1]) / 2
            return u, u[-1]

        far = jax.vmap(lambda dW: lax.scan(step, jnp.zeros(8), (ts[:-1], dW))[1])(dW)
        return jnp.mean((far[:, 99:] - 1) ** 2)

    @jax.jit
    def descend(flux, state, key):
        gradient = jax.grad(loss)(flux, jax.random.normal(key, (32, 200, 8)) / 200**0.5)
        update, state = optimizer.update(gradient, state)
        return flux + update, state

    def by_hand(steps):
        flux = jnp.zeros(201)
        state = optimizer.init(flux)
        for k in range(steps):
            flux, state = descend(flux, state, jax.random.fold_in(key, k))
        return flux

    first = [timing.seconds(lambda run=run: run(1))[0] for run in (calibrate, by_hand)]
    warm = [timing.seconds(lambda run=run: run(200))[0] / 200 for run in (calibrate, by_hand)]
    timing.row("A step of Adam on 201 knots", *(f"{x:.3f}" for x in warm + first))


def unknown_flux():
    """A flux of 101 knots with a random walk as its prior, from 100 readings."""
    ts = np.linspace(0, 1, 401)
    knots = np.linspace(0, 1, 101)
    truth = sbvp.solve(rod(np.sin(5 * knots), 0), ts, np.zeros(8))
    values = truth.ys[4::4, 2] + 0.01 * np.random.default_rng(0).normal(size=100)
    readings = sbvp.Observations(ts[4::4], values, observe=lambda u: u[2], sigma=0.01)

    def prior(flux):
        return -jnp.sum(jnp.diff(flux, prepend=0) ** 2) / (2 * 0.2**2)

    def fit():
        options = {"ts": ts, "guess": np.zeros(8), "log_prior": prior}
        return sbvp.calibrate(lambda q: rod(q, 0), np.zeros(101), readings, **options).params

    first, warm = (timing.seconds(fit)[0] for _ in range(2))
    timing.row("A fit of 101 knots to 100 readings", f"{warm:.3f}", "", f"{first:.3f}", "")


def main():
    if len(sys.argv) > 1:
        jax.config.update("jax_enable_x64", True)
        job, *arguments = sys.argv[1:]
        globals()[job](*(int(x) if x.isdigit() else x for x in arguments))
        return
    timing.start(cores=2)
    timing.table(
        "stepper",
        "states",
        "warm, s",
        "by hand",
        "our lead",
        "first call, s",
        "times the peer's",
        "a gradient, in solves",
        "peak MB",
    )
    jobs = [
        ["periodic", str(d), name] for name in ("Exponential", "Chebyshev") for d in (1024, 4096)
    ]
    for job in [*jobs, ["scaling"], ["initial_values"], ["boundary_control"], ["unknown_flux"]]:
        subprocess.run([sys.executable, __file__, *job], check=True)


if __name__ == "__main__":
    main()
