"""What an algorithm asks of the way in which its kernels are run."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

Result = TypeVar("Result")
State = TypeVar("State")
# From a state and a note to the next ones, and the lanes that ask for another turn.
Turn = Callable[[State, Any], tuple[State, Any, Bool[Array, " lanes"]]]
# The scope of what a batch of easy paths never runs, for profilers and the count of launches.
RARELY_RUN = "retry"


class Driver(Protocol):
    """A way to run kernels. `_drivers` has one for Python, and one that stages a program."""

    # Whether calls of a kernel on the same shapes share compiled code, as within a program they
    # do not. It is then worth some needless work to make two calls alike.
    shares_code: bool

    def call(self, kernel: Callable[..., Result], *args: PyTree) -> Result:
        """Return `kernel(*args)`."""
        ...

    def choose(
        self, flag: ArrayLike, then: Callable[[], Result], otherwise: Callable[[], Result]
    ) -> Result:
        """Return `then() if flag else otherwise()`."""
        ...

    def loop(self, turn: Turn[State], state: State, note: Any = None) -> tuple[State, Any]:
        """Take turns, at least one, until no lane asks for another.

        Each leaves a note for the next. If the turns do not read it, it may start as `None`.
        """
        ...

    def any(self, flags: Bool[Array, " lanes"], usually: bool = True) -> ArrayLike:
        """Return a flag for `choose`: whether a kernel has set one of these.

        What is compiled ahead of time is the branch that is `usually` taken.
        """
        ...

    def bound(self, counts: Int[Array, " lanes"], most: int) -> int:
        """Return a number that sizes can depend on: at least these counts, and at most `most`."""
        ...
