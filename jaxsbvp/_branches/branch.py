"""What `follow` returns, and the loop that collects it."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._jax.settings import with_own_settings
from .._model.args import Sweep
from .._model.solution import Solution
from .._runtime.messages import progress_bar, warn
from .arc import Arc, Lost
from .corrector import Corrector
from .point import Point
from .walker import Found, Stuck, Walker

End = Literal["range", "closed", "until", "max_steps", "failed"]


class Course(NamedTuple):
    """What a branch was followed with. Those that cross it inherit it."""

    corrector: Corrector
    sweep: Sweep
    until: Callable[[Solution], ArrayLike] | None
    max_steps: int
    progress: bool | None


class Branch:
    """Solutions in the order in which they were met, folds and branch points among them.

    `branch[i]` is a `Solution`, whose `args` hold its value of the parameter.

    Attributes:
        values: The parameter at each.
        end: Why it ended: `"range"`, `"closed"`, `"until"`, `"max_steps"` or `"failed"`.
        message: The cause and the remedy, if it failed, was interrupted, or ran out of steps.
    """

    values: np.ndarray
    end: End
    message: str

    def __init__(self, course: Course, walker: Walker, found: list[Found], end: End, message: str):
        self._course: Course | None = course
        self._walker = walker
        self._points = [x.point for x in found]
        self._kinds = [x.kind for x in found]
        self._solutions: dict[int, Solution] = {}
        self.values = np.array([x.zs[0, course.corrector.parameter] for x in self._points])
        self.end = end
        self.message = message

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Solution]:
        return (self[i] for i in range(len(self)))

    @with_own_settings
    def __getitem__(self, index: int | slice) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        if chosen not in self._solutions:
            self._solutions[chosen] = self._live().corrector.solution(self._points[chosen])
        return self._solutions[chosen]

    @property
    def folds(self) -> list[Solution]:
        """The solutions at which the parameter turns back."""
        return [self[i] for i in self._places("fold")]

    @property
    def branch_points(self) -> list[Solution]:
        """The solutions at which another branch crosses this one."""
        return [self[i] for i in self._places("crossing")]

    @with_own_settings
    def at(self, value: float) -> list[Solution]:
        """Every solution on the branch at that value of the parameter, in the order met."""
        corrector = self._live().corrector
        misses = self.values - self.values.dtype.type(value)
        found = []
        for i in range(len(self) - (self.end == "closed")):
            if misses[i] == 0:
                found.append(self[i])
            elif i + 1 < len(self) and np.sign(misses[i]) * np.sign(misses[i + 1]) < 0:
                found.append(self._between(corrector, i, float(value)))
        return found

    @with_own_settings
    def switch(self, k: int, direction: int = 1) -> "Branch":
        """Return the branch that crosses at `branch_points[k]`, followed one way from there.

        It keeps this one's range and options. `direction` is 1 for the half on which the first
        component that changes sets out upwards, and -1 for the other.
        """
        course = self._live()
        places = self._places("crossing")
        if not -len(places) <= k < len(places):
            raise IndexError(f"There is no branch point {k}: this branch has {len(places)}.")
        if direction not in (1, -1):
            raise ValueError(f"`direction` is 1 or -1, not {direction!r}.")
        crossing = self._points[places[k]]
        walker = copy.copy(self._walker)

        def points() -> Iterator[Found]:
            first = walker.leave(crossing, direction)
            yield Found(first, "plain")
            yield from walker.walk(first)

        return collect(course, walker, crossing, points())

    def _between(self, corrector: Corrector, i: int, value: float) -> Solution:
        a, b = self._points[i : i + 2]
        # The tangent at a crossing may be the other branch's.
        if i == 0 and a.sign == 0:
            a = a._replace(tangent=b.tangent)
        try:
            return corrector.solution(Arc(corrector, self._walker.metric, a, b).where(value))
        except Lost:
            near = min((i, i + 1), key=lambda j: abs(self.values[j] - value))
            if self._points[near].sign == 0:  # so near a crossing that the problem is singular
                return self[near]
            raise RuntimeError(
                f"No solution was found at {value:g}, between branch[{i}] and branch[{i + 1}]. "
                "Follow it again with a smaller `tol`."
            ) from None

    def _places(self, kind: str) -> list[int]:
        return [i for i, x in enumerate(self._kinds) if x == kind]

    def _live(self) -> Course:
        if self._course is None:
            raise ValueError(
                "A stored Branch has lost its problem, so it can solve nothing new. Give one of "
                "its solutions as the guess to `solve` or `follow`."
            )
        return self._course

    def __getstate__(self) -> dict[str, Any]:
        # The problem cannot be pickled, so each solution is made now.
        kept = {name: vars(self)[name] for name in ("values", "end", "message", "_kinds")}
        return kept | {"_solutions": dict(enumerate(self)), "_course": None}

    def __repr__(self) -> str:
        values = self.values
        lines = [
            f"Branch: {len(self)} solutions, from {values[0]:.6g} to {values[-1]:.6g}, "
            f"end {self.end!r}. {self.message}".strip()
        ]
        for name, kind in (("folds", "fold"), ("branch points", "crossing")):
            if places := self._places(kind):
                lines.append(f"{name} at " + ", ".join(f"{values[i]:.9g}" for i in places))
        return "\n  ".join(lines)


def collect(course: Course, walker: Walker, start: Point, points: Iterator[Found]) -> Branch:
    """Whatever goes wrong, what has been found is returned."""
    found = [Found(start, "plain")]
    end: End = "max_steps"
    message = f"Raise `max_steps` from {course.max_steps}, or end it with `until`."
    parameter = course.corrector.parameter
    steps = 0
    with progress_bar(course.progress, None, "step") as bar:
        try:
            for new in points:
                if not np.array_equal(new.point.zs, found[-1].point.zs):
                    found.append(new)
                steps += new.kind == "plain"
                bar.set_postfix(value=f"{new.point.zs[0, parameter]:.6g}", refresh=False)
                bar.update()
                if new.kind in ("range", "closed"):
                    end = new.kind
                    message = ""
                    break
                if course.until is not None and course.until(course.corrector.solution(new.point)):
                    end = "until"
                    message = ""
                    break
                if steps >= course.max_steps:
                    break
        except Stuck as reason:
            end = "failed"
            message = str(reason)
        except KeyboardInterrupt:
            end = "failed"
            message = "Interrupted."
    if end == "failed":
        value = found[-1].point.zs[0, parameter]
        warn(f"The branch was followed only as far as {value:.6g}. {message}")
    return Branch(course, walker, found, end, message)
