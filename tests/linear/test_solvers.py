"""Each solver of the linear problem, against NumPy on the whole matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

from jaxsbvp._linear.mesh import Strips, make_mesh, make_slots
from jaxsbvp._linear.orthogonal import Orthogonal
from jaxsbvp._linear.staircase import log_determinant, solve_rows, solve_shooting
from jaxsbvp._linear.system import LinearSystem

SLOTS, LANES = 12, 3
CONDITION_POINTS = np.array([0, 4, 4, 9, 11], np.int32)
WIDTHS = {
    "a CPU's": Strips(),
    "a GPU's": Strips.of_length(4, SLOTS),  # three strips, the last one short
    "the tree alone": Strips.of_length(1, SLOTS),
}


def dense(system, nodes, lane):
    """One lane's matrix: the conditions, and then a row of blocks for each later node."""
    G, B = (x[..., lane] for x in system)
    places = list(np.flatnonzero(nodes[:, lane]))
    d = G.shape[1]
    matrix = np.zeros((len(places), d, len(places), d))
    for point, block in zip(CONDITION_POINTS, B, strict=True):
        matrix[0, :, places.index(point)] += block
    for k, n in enumerate(places[1:], 1):
        matrix[k, :, k - 1] = G[n]
        matrix[k, :, k] = -np.eye(d)
    return matrix.reshape(len(places) * d, -1), places


@pytest.mark.parametrize(
    ("widths", "d"),
    [
        *((widths, 3) for widths in WIDTHS),
        pytest.param("a GPU's", 2, marks=pytest.mark.slow),
        pytest.param("a GPU's", 11, marks=[pytest.mark.slow, pytest.mark.gpu_widths]),
        ("a CPU's", 11),
    ],
)
def test_a_solve_its_transpose_and_the_determinant(widths, d):
    rng = np.random.default_rng(d)
    system = LinearSystem(
        *(rng.normal(size=(n, d, d, LANES)) for n in (SLOTS, len(CONDITION_POINTS)))
    )
    r, x_bar = rng.normal(size=(2, SLOTS, d, LANES))
    b = rng.normal(size=(d, LANES))
    unit = np.exp(rng.normal(size=(d, LANES)))
    slots = make_slots(np.int32(SLOTS - 1), CONDITION_POINTS, 1, SLOTS, False, WIDTHS[widths])
    nodes = (rng.random((SLOTS, LANES)) < 0.6) | slots.forced[:, None]

    @jax.jit
    def answers(slots, system):
        mesh = make_mesh(slots, jnp.asarray(nodes), jnp.ones(LANES, bool))
        factors = Orthogonal.factorise(mesh, system, jnp.asarray(unit))
        transposed = factors.solve_transposed(mesh, jnp.asarray(x_bar * nodes[:, None]))
        return factors.solve(mesh, jnp.asarray(r), b), transposed, factors.log_determinant(mesh)

    x, (r_bar, b_bar), determinant = jax.device_get(answers(slots, system))
    for lane in range(LANES):
        matrix, places = dense(system, nodes, lane)
        accuracy = 100 * np.finfo(float).eps * np.linalg.cond(matrix)

        exact = -np.linalg.solve(matrix, np.r_[b[:, lane], r[places[1:], :, lane].ravel()])
        close(x[places, :, lane].ravel(), exact, accuracy * np.abs(exact).max())
        assert not x[~nodes[:, lane], :, lane].any()

        exact = -np.linalg.solve(matrix.T, x_bar[places, :, lane].ravel())
        found = np.r_[b_bar[:, lane], r_bar[places[1:], :, lane].ravel()]
        close(found, exact, accuracy * np.abs(exact).max())

        # With the continuity rows negated, the matrix has the determinant of simple shooting's.
        matrix[d:] *= -1
        sign, log = np.linalg.slogdet(matrix)
        close(determinant.log[lane], log, accuracy * len(matrix))
        assert determinant.sign[lane] == sign


def test_the_staircase_solves_rows_that_have_no_flow_from_node_to_node():
    rng = np.random.default_rng(0)
    G, C = rng.normal(size=(2, SLOTS - 1, 2, 2, 1))
    C[3, 0] = 0
    B = rng.normal(size=(SLOTS, 2, 2, 1))
    r, b = rng.normal(size=(SLOTS - 1, 2, 1)), rng.normal(size=(2, 1))
    x = np.asarray(jax.jit(solve_shooting)(G, B, C, r, b)[0])[..., 0]
    product = np.vectorize(np.matmul, signature="(i,j),(j)->(i)")
    close(product(G[..., 0], x[:-1]) + product(C[..., 0], x[1:]), -r[..., 0], 1e-9)
    close(product(B[..., 0], x).sum(0), -b[:, 0], 1e-9)


def test_the_derivatives_of_an_elimination_are_those_of_a_dense_solve():
    table = np.random.default_rng(0).normal(size=(4, 6))

    def ours(table):
        lane = table[..., None]
        return jnp.sum(solve_rows(lane) ** 3) + log_determinant(lane[:, :4])[0]

    def dense(table):
        matrix, sides = table[:, :4], table[:, 4:]
        return jnp.sum(jnp.linalg.solve(matrix, sides) ** 3) + jnp.linalg.slogdet(matrix)[1]

    for transform in (jax.grad, jax.hessian):
        found, expected = (jax.jit(transform(fn))(table) for fn in (ours, dense))
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
