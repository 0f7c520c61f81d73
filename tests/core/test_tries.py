"""Problems that need one try in particular."""

import hard
import pytest
from hard import Hard

# By the try's place in `strategies`. These came from a random search over the family.
NEEDED_BY = {
    1: [Hard("spring", 10, (1, 0), 30), Hard("spring", 5, (3, 0), 30)],
    3: [Hard("burgers", 200, (3, 3), -1), Hard("pendulum", 30, (3, -1), 1)],
    4: [Hard("pendulum", 5, (3, 0.5), 0), Hard("spring", 10, (-1, -2), 0)],
    6: [Hard("pendulum", 100, (0.5, 3), 30, 30)],
    7: [Hard("carrier", 50, (-0.5, 2), 0), Hard("pendulum", 200, (0, -0.5), 1)],
    8: [Hard("well", 30, (-0.5, -2), 3), Hard("well", 30, (-2, -1), 1)],
    9: [Hard("pole", 100, (-2, 0.5), -1, 30)],
    11: [Hard("corner", 200, (1, -0.5), 0), Hard("carrier", 100, (-0.5, -2), 1)],
    12: [Hard("well", 50, (1, 1), 0, 3), Hard("pendulum", 200, (1, 3), -1, 3)],
    13: [Hard("spring", 100, (0, -2), 0), Hard("spring", 10, (-1, -0.5), 0, 30)],
    14: [Hard("spring", 50, (1, 3), 0), Hard("spring", 30, (1, 3), 0, 30)],
    15: [Hard("pole", 30, (-2, -2), 0, 3)],
    17: [Hard("heat", 50, (1, 0), 1000)],
}


@pytest.mark.slow
@pytest.mark.parametrize("place", NEEDED_BY)
def test_without_it_a_problem_fails_even_with_twice_the_steps(place):
    def needs_it(case):
        solution = hard.solve(case)
        budget = min(800, 2 * int(solution.stats["num_steps"]))
        return solution.success and not hard.solve(case, place, budget).success

    # Far from a solution Newton's path is chaotic, so rounding decides which neighbour shows it.
    neighbours = (x._replace(k=x.k * (1 + 1e-9 * j)) for j in range(40) for x in NEEDED_BY[place])
    assert any(map(needs_it, neighbours))
