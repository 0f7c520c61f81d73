"""The method of J. R. Dormand and P. J. Prince, J. Comput. Appl. Math. 6 (1980), 19-26."""

from typing import ClassVar

from .runge_kutta import ExplicitSRK, same_for_both

_STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
)
_WEIGHTS = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)


class Dopri5(ExplicitSRK):
    """Six explicit stages. Order 5 without noise, and R3's strong orders with it."""

    _order: ClassVar[int] = 5

    def __init__(self):
        self.tableau = same_for_both([row + (0,) * (6 - len(row)) for row in _STAGES], _WEIGHTS)
