"""Grids, and the laws and algebra of Brownian paths."""

import diffrax
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean, close, sample

import jaxsbvp as sbvp

UNEVEN = jnp.array([0.0, 0.5, 0.7, 1.5, 2.0])
OTHER_KEY = jax.random.key(1)


@hypothesis.given(st.integers(7, 60), st.lists(st.integers(0, 97), max_size=6))
def test_a_grid_holds_its_times_and_is_as_even_as_it_can_be(steps, marks):
    through = -1 + 3 * np.array(marks) / 97
    ts = np.asarray(sbvp.grid(-1, 2, steps, through=through))
    assert (len(ts), ts[0], ts[-1]) == (steps + 1, -1, 2)
    assert np.isin(through, ts).all()
    assert np.diff(ts).min() > 0
    gaps = np.diff(np.unique([-1, *through, 2]))
    assert np.ceil(gaps / (np.diff(ts).max() * (1 - 1e-9))).sum() > steps


def assert_brownian(paths):
    """All first and second moments of the normalised increments and space-time areas."""
    root = np.sqrt(np.diff(paths.ts))[:, None]
    parts = [np.asarray(paths.dW) / root]
    parts += [] if paths.H is None else [np.asarray(paths.H) * np.sqrt(12) / root]
    z = np.concatenate(parts, axis=1).reshape(len(paths.dW), -1)
    assert_mean(z, 0)
    assert_mean(z[:, :, None] * z[:, None, :], np.eye(z.shape[1]))


def test_increments_and_space_time_areas_have_their_law():
    assert_brownian(sample(UNEVEN, 20_000, levy="space-time"))


def test_increments_do_not_depend_on_the_areas():
    plain, timed, full = (
        sbvp.BrownianPath.sample(KEY, UNEVEN, 2, levy=x) for x in (None, "space-time", "full")
    )
    assert np.array_equal(plain.dW, timed.dW) and np.array_equal(plain.dW, full.dW)
    assert np.array_equal(timed.H, full.H)
    assert np.array_equal(sbvp.BrownianPath.sample(jax.random.PRNGKey(0), UNEVEN, 2).dW, plain.dW)


@pytest.mark.parametrize("factor", [1, 4])
def test_levy_areas_have_their_law_before_and_after_coarsening(factor):
    paths = sample(UNEVEN, 100_000, 2, levy="full").coarsen(factor)
    close(paths.A, -paths.A.mT, 1e-15)
    h = float(paths.ts[1])
    A, W, H = paths.A[:, 0, 0, 1] / h, paths.dW[:, 0] / h**0.5, paths.H[:, 0] / h**0.5
    for u in (1, 2, 5):
        assert_mean(np.cos(u * A), 1 / np.cosh(u / 2))  # Levy's formula
    assert_mean(A**2 - (1 + np.sum(W**2, 1)) / 12, 0)
    assert_mean(A * (H[:, 0] * W[:, 1] - W[:, 0] * H[:, 1]), 1 / 6)


def test_coarsening_gives_the_integrals_of_the_finer_path():
    dW = sbvp.BrownianPath.sample(KEY, UNEVEN, 2).dW
    polygon = sbvp.BrownianPath(UNEVEN, dW, jnp.zeros((4, 2)), jnp.zeros((4, 2, 2)))
    whole, W = polygon.coarsen(2).coarsen(2), np.asarray(polygon.W)
    close(whole.dW[0], W[-1], 1e-15)
    close(2 * (whole.H[0] + W[-1] / 2), np.trapezoid(W, UNEVEN, axis=0), 1e-14)
    area = (np.trapezoid(W[:, 0], W[:, 1]) - np.trapezoid(W[:, 1], W[:, 0])) / 2
    close(whole.A[0, 0, 1], area, 1e-14)


@pytest.mark.parametrize("levy", [None, "space-time"])
def test_refining_keeps_the_path_and_the_law(levy):
    coarse = sample(UNEVEN[:3], 20_000, levy=levy)
    fine = coarse.refine(OTHER_KEY, 3)
    jax.tree.map(lambda a, b: close(a, b, 1e-14), fine.coarsen(3), coarse)
    assert_brownian(fine)


def test_refining_with_the_key_that_drew_the_path_is_still_independent():
    def both(key):
        return sbvp.BrownianPath.sample(key, UNEVEN[:3], 1).refine(key, 2).dW

    fine_ts = sbvp.BrownianPath.sample(KEY, UNEVEN[:3], 1).refine(KEY, 2).ts
    assert_brownian(sbvp.BrownianPath(fine_ts, jax.vmap(both)(jax.random.split(KEY, 20_000))))


def test_a_diffrax_tree_converts_with_its_areas():
    tree = diffrax.VirtualBrownianTree(0.0, 2.0, 1e-3, (2,), KEY, diffrax.SpaceTimeLevyArea)
    whole = sbvp.BrownianPath.from_diffrax(tree, UNEVEN).coarsen(4)
    expected = tree.evaluate(0.0, 2.0, use_levy=True)
    close(whole.dW[0], expected.W, 1e-12)
    close(whole.H[0], expected.H, 1e-12)
    plain = diffrax.VirtualBrownianTree(0.0, 2.0, 1e-3, (), KEY)
    assert sbvp.BrownianPath.from_diffrax(plain, UNEVEN).dW.shape == (4, 1)
    with pytest.raises(ValueError, match="SpaceTimeLevyArea"):
        sbvp.BrownianPath.from_diffrax(plain, UNEVEN, levy="space-time")
