"""Trace a user's function, and explain what goes wrong in it."""

import collections
import contextlib
import inspect
import os
import re
import traceback
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.errors
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .capture import Captured, capture
from .tracing import is_traced

_LIBRARIES = (
    "<frozen",
    *(f"{Path(file).parents[1]}{os.sep}" for file in (__file__, jax.__file__)),
    f"{Path(contextlib.__file__).parent}{os.sep}",
)
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_RENAMED = {"pow": "power", "fabs": "abs", "asarray": "array"}

_repeatable: collections.deque[Hashable] = collections.deque(maxlen=256)


@contextlib.contextmanager
def explained(name: str, call: str, about: str = "") -> Iterator[None]:
    """Name the callback, the line and the remedy in an error that a user's function raises."""
    try:
        yield
    except _TRACER_ERRORS as error:
        where, line = culprit(error)
        raise TypeError(
            f"JAX cannot trace {name}, which is called as {call}{where}. {_remedy(error, line)}"
        ) from error
    except Exception as error:
        where, _ = culprit(error)
        if where or not isinstance(error, ValueError):  # the others are our own refusals
            error.add_note(f"Raised in {name}, which is called as {call}{where}. {about}".strip())
        raise


def culprit(error: BaseException) -> tuple[str, str]:
    """Return where the user's code raised, as the end of a sentence, and that line."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(_LIBRARIES):
            text = f" (`{frame.line}`)" if frame.line else ""
            return f", at {Path(frame.filename).name}, line {frame.lineno}{text}", frame.line or ""
    return "", ""


def _remedy(error: Exception, line: str) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "Its inputs are traced, so `if`, `and`, `or`, `min` and `max` cannot look at them. Use "
            "jnp.where(condition, a, b), &, |, jnp.minimum and jnp.maximum."
        )
    swaps = {
        f"jnp.{_RENAMED.get(name, name)} for {module}.{name}"
        for module, name in re.findall(r"\b(np|numpy|math)\.(\w+)\(", line)
        if hasattr(jnp, _RENAMED.get(name) or name)
    }
    advice = f": write {', '.join(sorted(swaps))}" if swaps else ""
    return (
        f"Its inputs are traced, so use jax.numpy and jax.scipy, not numpy, math or scipy{advice}. "
        "Leave out float() and int(), index tables that are jnp arrays, and set entries with "
        "y.at[i].set(value)."
    )


def require_arguments(name: str, fn: PyTree, call: str) -> None:
    """Refuse a plain function that cannot be called as `call`, such as `drift(t, y, args)`."""
    if not inspect.isfunction(fn):
        return
    try:
        inspect.signature(fn, follow_wrapped=False).bind(*call.split(","))
    except TypeError:
        raise TypeError(
            f"{name} takes {inspect.signature(fn)}, but it is called as {call}. Give it those "
            "arguments, even ones that it does not use."
        ) from None


def capture_repeatable(name: str, fn: Callable[..., PyTree], *args: PyTree, guard: int) -> Captured:
    """Capture `fn`, unless a second call would compute something else."""
    captured = capture(fn, *args, guard=guard)
    mark = _mark(captured)
    if mark not in _repeatable:
        if mark == _mark(capture(fn, *args, guard=guard)):
            _repeatable.append(mark)
        else:
            raise ValueError(
                f"{name} gives other numbers each time it is called, as if it drew random ones. "
                "JAX calls it once, so one draw would be frozen for all times and paths. "
                "Put noise in `diffusion`, and a random parameter in `args` as Normal(mean, std)."
            )
    return captured


def _mark(captured: Captured) -> Hashable:
    """Hash the numbers in a function.

    Its code may be new each time for other reasons than chance.
    """
    known = [x for x in jax.tree.leaves(captured) if isinstance(x, np.ndarray) or _is_small(x)]
    known += captured.code.program.known.values()
    return hash(tuple(np.asarray(x).flat[:64].tobytes() for x in known))


def _is_small(x: Any) -> bool:
    readable = not is_traced(x) and x.is_fully_addressable
    return readable and x.size <= 64 and jnp.issubdtype(x.dtype, jnp.inexact)
