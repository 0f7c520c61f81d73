"""Each `LinearSolver`, against NumPy on the matrix of the whole grid.

The problem is `y' = (A + t A') y` under Euler's method, whose steps NumPy can write down.
"""

import jax
import numpy as np
import pytest
from helpers import close

import jaxsbvp as sbvp
from jaxsbvp._large.attempt import PRODUCTS
from jaxsbvp._large.march import MARCHING
from jaxsbvp._model.levy import Increment
from jaxsbvp._prepared.method import Method
from jaxsbvp._prepared.prepared import Prepared
from jaxsbvp._prepared.stages import tangent_slots
from jaxsbvp._shooting.attempt import BLOCKS
from jaxsbvp._shooting.system import Paths
from jaxsbvp._shooting.tangent import Solved

D, STEPS, LANES = 12, 64, 2
TS = np.linspace(0, 1, STEPS + 1)
RNG = np.random.default_rng(0)
A, A_RATE = RNG.normal(size=(2, D, D)) / D**0.5
AT_THREE_TIMES = {0: np.eye(D), 24: RNG.normal(size=(D, D)) / D, STEPS: -np.eye(D) / 3}
slow = pytest.mark.slow


def whole_matrix(rates, conditions):
    """A row of blocks for each step, and then the conditions."""
    matrix = np.zeros((STEPS + 1, D, STEPS + 1, D))
    for n, t in enumerate(TS[:-1]):
        matrix[n, :, n] = np.eye(D) + (rates + t * A_RATE) / STEPS
        matrix[n, :, n + 1] = -np.eye(D)
    for point, block in conditions.items():
        matrix[-1, :, point] = block
    return matrix.reshape((STEPS + 1) * D, -1)


@pytest.mark.both_widths
@pytest.mark.parametrize(
    ("kind", "growth", "is_staged"),
    [
        (MARCHING, 0, False),
        pytest.param(BLOCKS, 40, False, marks=slow),
        pytest.param(PRODUCTS, 0, False, marks=slow),
        pytest.param(PRODUCTS, 40, False, marks=slow),
        pytest.param(PRODUCTS, 40, True, marks=slow),
    ],
    ids=["marching", "blocks", "products", "products with breaks", "the same, staged"],
)
def test_a_solve_and_its_transpose(kind, growth, is_staged):
    rates = A + np.diag(growth * (np.arange(D) < 2))  # two modes then grow by 1e13
    conditions = {0: np.eye(D)} if kind is MARCHING else AT_THREE_TIMES
    boundary = sbvp.Linear(TS[list(conditions)], np.stack(list(conditions.values())), np.zeros(D))
    problem = sbvp.Problem(lambda t, y, _: (rates + t * A_RATE) @ y, None, boundary)
    setup = Prepared.of(problem, TS, np.zeros(D), None, Method.of(sbvp.Euler(), None, None), float)
    system = setup.with_system(solver=kind).system
    no_noise = Paths(Increment(np.zeros((STEPS, 0, LANES)), None, None), [])
    solved = jax.device_put(Solved(system, no_noise, np.zeros((STEPS + 1, D, LANES))))
    rhs, x_bar = np.random.default_rng(1).normal(size=(2, STEPS + 1, D, LANES))

    def answers(solved, rhs, x_bar):
        slots = tangent_slots(solved.system)
        nodes = np.repeat(np.arange(STEPS + 1)[:, None] % 8 == 0, LANES, 1)
        solver = kind.about(solved, slots, solved.ys, nodes, np.ones(LANES, bool))
        if kind is PRODUCTS and not is_staged:
            assert (solver.pieces > 1) == (growth > 0)
        return solver.solve(rhs), solver.solve_transposed(x_bar)

    x, rhs_bar = (jax.jit(answers) if is_staged else answers)(solved, rhs, x_bar)
    matrix = whole_matrix(rates, conditions)
    # GMRES aims at a tenth of Newton's tolerance, and the others are limited by rounding.
    accuracy = 1e-8 if kind is PRODUCTS else 100 * np.finfo(float).eps * np.linalg.cond(matrix)
    for found, side, operator in ((x, rhs, matrix), (rhs_bar, x_bar, matrix.T)):
        exact = -np.linalg.solve(operator, side.reshape(-1, LANES))
        close(np.reshape(found, exact.shape), exact, accuracy * np.abs(exact).max())
