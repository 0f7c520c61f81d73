"""Problems that need one try in particular."""

import hard
import jax.numpy as jnp
import numpy as np
import pytest
from hard import Hard
from helpers import close
from scipy.integrate import solve_ivp

import jaxsbvp as sbvp

# By the try's place in `strategies`. They came from a random search over the family, for problems
# whose need does not hang on rounding.
NEEDED_BY = {
    0: Hard("spring", 30, (1, 3), 1),
    1: Hard("spring", 10, (1, 0), 30),
    3: Hard("pendulum", 30, (3, -1), 1),
    4: Hard("pendulum", 5, (3, 0.5), 0),
    5: Hard("spring", 30, (-2, 0), -1, 10),
    6: Hard("well", 50, (-2, 3), 3),
    7: Hard("carrier", 50, (-0.5, 2), 0),
    8: Hard("well", 30, (-0.5, -2), 3),
    9: Hard("pole", 100, (-2, 0.5), -1, 30),
    10: Hard("lagerstrom", 10, (0, 1), 1, 300),
    11: Hard("corner", 200, (1, -0.5), 0),
    12: Hard("pendulum", 200, (1, 3), -1, 3),
    13: Hard("spring", 100, (0, -2), 0),
    14: Hard("spring", 50, (1, 3), 0),
    15: Hard("pole", 30, (-2, -2), 0, 3),
    16: Hard("mixture", 10, (0.2, 0.7), 1),
    17: Hard("heat", 50, (1, 0), 1000),
}


@pytest.mark.slow
@pytest.mark.parametrize("place", NEEDED_BY)
def test_without_it_a_problem_fails_even_with_twice_the_steps(place):
    for nudge in (0, 1e-9, 2e-9):
        case = NEEDED_BY[place]._replace(k=NEEDED_BY[place].k * (1 + nudge))
        solution = hard.solve(case)
        assert solution.success
        assert hard.misfit(case, solution.ys) < 1e-6
        assert not hard.solve(case, place, min(800, 2 * int(solution.stats["num_steps"]))).success


@pytest.mark.slow
def test_without_the_march_a_chaotic_flow_with_conditions_at_its_start_fails():
    def lorenz(t, y, _=None):
        return jnp.array(
            [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
        )

    problem = sbvp.Problem(lorenz, None, sbvp.TwoPoint(lambda a, b, _: a - 1))
    inputs = (problem, sbvp.grid(0, 50, 50_000), np.ones(3))
    reference = solve_ivp(lorenz, (0, 1), np.ones(3), "DOP853", rtol=1e-10, atol=1e-10)
    close(sbvp.solve(*inputs).ys[1000], reference.y[:, -1], 1e-4)
    with hard.leaving_out(2):
        assert not sbvp.solve(*inputs, throw=False).success
