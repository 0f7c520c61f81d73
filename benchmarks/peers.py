"""Each way to do the job, as a function from increments `(paths, steps, 1)` to trajectories."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.integrate
from workloads import LEFT, RIGHT, STEPS

import jaxsbvp as sbvp

TOLERANCE = 1e-8  # the default of jaxsbvp
# After a full Newton step this small, the error is as small as ours, about 1e-10.
LAST_STEP = 1e-5
# The peers are also faster in chunks that fit the cache than in one large vmap.
CHUNK = 1024


def problem_of(workload):
    return sbvp.Problem(workload.drift, workload.diffusion, sbvp.TwoPoint(workload.boundary))


def jaxsbvp_direct(workload, ts):
    problem = problem_of(workload)

    def run(dW, lam):
        return sbvp.solve_batch(problem, sbvp.BrownianPath(ts, dW), workload.guess, lam).ys

    return run


def jaxsbvp(workload, ts):
    return jax.jit(jaxsbvp_direct(workload, ts))


def _over_paths(solve_one, chunk=CHUNK // 4):
    def run(dW, lam):
        return jax.lax.map(lambda dW: solve_one(dW, lam), dW, batch_size=min(chunk, len(dW)))

    return jax.jit(run)


def _shooting(workload, ts, integrate, find_root, chunk=None):
    """Multiple shooting on equal segments. `integrate(y, ts, dW, lam, save)` solves one."""
    count = workload.segments
    rows = np.arange(count)[:, None] * (STEPS // count) + np.arange(STEPS // count + 1)
    guess = jax.vmap(workload.guess)(ts[rows[:, 0]])

    def solve_one(dW, lam):
        def segments(starts, save):
            pieces = (starts, ts[rows], dW.reshape(count, -1, 1))
            return jax.vmap(lambda *piece: integrate(*piece, lam, save))(*pieces)

        starts = find_root(lambda starts: segments(starts, False), guess, lam)
        ys = segments(starts, True)
        return ys.reshape(STEPS, -1)[:, :1]  # x alone, which spares the peer half its output

    return _over_paths(solve_one, chunk or (CHUNK if count < 8 else CHUNK // 4))


def _residual(workload, starts, ends, lam):
    conditions = workload.boundary(starts[0], ends[-1], lam)
    return jnp.concatenate([(ends[:-1] - starts[1:]).ravel(), conditions])


def plain_jax(workload, ts, chunk=None, unroll=1):
    """R3 scans vmapped over equal segments, `jacfwd` by segment, and dense undamped Newton."""

    def integrate(y, ts, dW, lam, save):
        # It knows that the grid is even and that the equations do not read the time.
        def step(y, w):
            def k(y):
                return (
                    workload.drift(0, y, lam) * (1 / STEPS)
                    + workload.diffusion(0, y, lam)[:, 0] * w
                )

            k1 = k(y)
            k2 = k(y + k1 / 2)
            y = y + (2 * k1 + 3 * k2 + 4 * k(y + 0.75 * k2)) / 9
            return y, y if save else None

        end, ys = jax.lax.scan(step, y, dW[:, 0], unroll=unroll)
        return ys if save else end

    def find_root(ends_of, guess, lam):
        def iterate(carry):
            starts, _, count = carry
            # Segments are independent, so d tangents give all their Jacobians at once.
            blocks, ends = jax.jacfwd(lambda shift: (ends_of(starts + shift),) * 2, has_aux=True)(
                jnp.zeros(guess.shape[1])
            )

            def linearised(delta):
                moved = ends + jnp.einsum("kij,kj->ki", blocks, delta)
                return _residual(workload, starts + delta, moved, lam)

            zero = jnp.zeros_like(starts)
            matrix = jax.jacfwd(linearised)(zero).reshape(starts.size, starts.size)
            delta = jnp.linalg.solve(matrix, linearised(zero)).reshape(starts.shape)
            return starts - delta, jnp.max(jnp.abs(delta)), count + 1

        return jax.lax.while_loop(
            lambda c: (c[1] > LAST_STEP) & (c[2] < 30), iterate, (guess, jnp.inf, 0)
        )[0]

    run = _shooting(workload, ts, integrate, find_root, chunk)
    folded = jax.jit(lambda dW: run(dW, workload.lam))  # its parameter is a constant too
    return lambda dW, lam: folded(dW)


def diffrax_optimistix(workload, ts, chunk=None):
    """Diffrax's Heun on the given increments, in forward mode, under Optimistix's Newton."""

    def integrate(y, ts, dW, lam, save):
        h = ts[1] - ts[0]

        def increment(t0, t1):
            return dW[jnp.round((t0 - ts[0]) / h).astype(int)]

        terms = diffrax.MultiTerm(
            diffrax.ODETerm(workload.drift), diffrax.ControlTerm(workload.diffusion, increment)
        )
        ys = diffrax.diffeqsolve(
            terms,
            diffrax.Heun(),
            ts[0],
            ts[-1],
            None,
            y,
            lam,
            saveat=diffrax.SaveAt(steps=True) if save else diffrax.SaveAt(t1=True),
            stepsize_controller=diffrax.StepTo(ts),
            adjoint=diffrax.ForwardMode(),
            max_steps=len(dW),
            throw=False,
        ).ys
        return ys if save else ys[0]

    def find_root(ends_of, guess, lam):
        return optimistix.root_find(
            lambda starts, _: _residual(workload, starts, ends_of(starts), lam),
            optimistix.Newton(TOLERANCE, TOLERANCE),
            guess,
            max_steps=30,
            throw=False,
        ).value

    return _shooting(workload, ts, integrate, find_root, chunk)


# Collocation needs a continuous right-hand side, so these two solve for u = v - lam W.


def scipy_solve_bvp(workload, ts):
    """`solve_bvp` in a loop, from the same grid, at its default tolerance."""
    ts = np.asarray(ts)
    guess = np.asarray(jax.vmap(workload.guess)(ts)).T

    def solve_one(dW, lam):
        W = np.concatenate([[0], np.cumsum(dW)])

        def rates(t, y):
            return np.array([y[1] + lam * np.interp(t, ts, W), workload.force(y[0], lam)])

        solution = scipy.integrate.solve_bvp(
            rates, lambda a, b: np.array([a[0] - LEFT, b[0] - RIGHT]), ts, guess, max_nodes=10**5
        )
        x, u = solution.sol(ts)
        return np.stack([x, u + lam * W], 1) if solution.success else np.full((len(ts), 2), np.nan)

    return lambda dW, lam: np.stack([solve_one(path, lam) for path in np.asarray(dW)])


def tinydiffeq_solve_bvp(workload, ts):
    """The JAX port of `solve_bvp`, vmapped, with its mesh held to the grid."""
    import tinydiffeq  # here, so that a machine with a GPU need not have it

    guess = jax.vmap(workload.guess)(ts)

    def rates(t, y, z, args):
        W, lam = args
        return jnp.array([y[1] + lam * jnp.interp(t, ts, W), workload.force(y[0], lam)])

    def conditions(ya, yb):
        return jnp.array([ya[0] - LEFT, yb[0] - RIGHT])

    def solve_one(dW, lam):
        W = jnp.concatenate([jnp.zeros(1), jnp.cumsum(dW)])
        y = tinydiffeq.solve_bvp(rates, conditions, ts, guess, args=(W, lam), max_nodes=len(ts)).y
        return y.at[:, 1].add(lam * W)

    return _over_paths(solve_one)
