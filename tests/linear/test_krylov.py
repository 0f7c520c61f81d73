"""GMRES, against NumPy on the whole matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsbvp._large.gmres import Goal, gmres

BREAKS, D, LANES = 2, 60, 3
SIZE = BREAKS * D
RESIDUAL = 1e-10
MOST_AMPLIFICATION = 1e8


def search(matrices, rhs, earlier=None):
    def product(x):
        return jnp.einsum("lij,jl->il", matrices, x.reshape(SIZE, LANES)).reshape(x.shape)

    goal = Goal(jnp.full(LANES, RESIDUAL), jnp.full(LANES, MOST_AMPLIFICATION))
    return gmres(product, lambda x: x, rhs, goal, jnp.ones(LANES, bool), earlier)


DRIVEN = {
    "from Python": search,
    "staged": jax.jit(search),
}


@pytest.mark.parametrize("driven", DRIVEN)
def test_slow_modes_set_the_cost_and_a_singular_lane_spoils_no_other(driven):
    """Each matrix is `I - M`, for a flow `M` that forgets all but a few modes."""
    rng = np.random.default_rng(0)
    slow = 6
    multipliers = np.zeros((LANES, SIZE))
    multipliers[:, :slow] = rng.uniform(-3, 0.9, (LANES, slow))
    multipliers[-1, 0] = 1  # a mode that is free
    modes = np.eye(SIZE) + rng.normal(size=(LANES, SIZE, SIZE)) / (2 * np.sqrt(SIZE))
    matrices = (modes * (1 - multipliers)[:, None]) @ np.linalg.inv(modes)
    rhs = rng.normal(size=(SIZE, LANES))

    found, directions = jax.device_get(DRIVEN[driven](matrices, rhs.reshape(BREAKS, D, LANES)))

    # The matrix has `slow + 1` eigenvalues, and that is the degree of its minimal polynomial.
    assert directions.fresh <= slow + 1
    assert found.amplification[-1] >= MOST_AMPLIFICATION
    for lane in range(LANES - 1):
        inverse = np.linalg.inv(matrices[lane])
        amplification = np.linalg.norm(inverse, 2)
        error = found.x[..., lane].ravel() + inverse @ rhs[:, lane]
        assert np.linalg.norm(error) <= amplification * RESIDUAL
        assert found.amplification[lane] <= amplification


@pytest.mark.parametrize("change", [0.01, 1.0], ids=["a little", "wholly"])
def test_stale_directions_never_spoil_an_answer_and_save_products_if_the_matrix_is_near(change):
    rng = np.random.default_rng(1)
    slow = 20
    modes = np.linalg.qr(rng.normal(size=(LANES, SIZE, slow)))[0]
    multipliers = rng.uniform(-3, 0.9, (2, LANES, 1, slow))
    multipliers[1] = (1 - change) * multipliers[0] + change * multipliers[1]
    before, after = np.eye(SIZE) - (modes * multipliers) @ modes.swapaxes(1, 2)
    sides = rng.normal(size=(2, BREAKS, D, LANES))

    _, made = search(before, sides[0])
    stale = made._replace(stale=made.fresh, fresh=made.stale)
    found, helped = search(after, sides[1], stale)

    misses = np.einsum("lij,jl->il", after, np.reshape(found.x, (SIZE, LANES)))
    assert np.linalg.norm(misses + sides[1].reshape(SIZE, LANES), axis=0).max() <= RESIDUAL
    if change < 1:
        assert helped.fresh < search(after, sides[1])[1].fresh / 2
