"""What a run's functions compute, in a form that outlasts the process.

Under one version of JAX, an unchanged function gives the same operations on the same numbers.
Under another, only the thresholds that it compares with can be relied on.
"""

import hashlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive

from .._runtime.capture import Captured
from .job import Job

_MOST_NUMBERS = 256


def signature(job: Job) -> dict[str, np.ndarray]:
    setup, model = job.setup, job.setup.model
    parts = (*model.callbacks, job.observe, setup.system.advance)
    functions = [fn for fn in parts if isinstance(fn, Captured)]
    normals = [x for x in setup.sources if hasattr(x, "std")]
    data = ([(fn.constants, fn.numbers) for fn in functions], model.args, model.bounds, normals)
    rule = setup.rule.code.program.key if isinstance(setup.rule, Captured) else ()
    return {
        "jax": np.array(jax.__version__),
        "code": _digest([fn.code.program.key for fn in functions]),
        "numbers": _summary(jax.tree.leaves(data)),
        "data": _summary(jax.tree.leaves(data[1:])),
        "thresholds": np.unique([x for fn in functions[:5] for x in _thresholds(fn)]),
        "method": _digest(
            (
                rule,
                _summary(jax.tree.leaves((setup.rule, setup.tolerance, setup.max_steps))).tobytes(),
            )
        ),
    }


def own_digest(job: Job, paths: int) -> np.ndarray:
    """Of the `PerPath` data of the first paths. A longer run may bring more."""
    values = [np.asarray(x.values[:paths]) for x in job.setup.sources if hasattr(x, "values")]  # pyright: ignore
    return _summary(values)


def _digest(key: Any) -> np.ndarray:
    def text(x: Any) -> str:
        if isinstance(x, tuple | list):
            return "(" + ",".join(map(text, x)) + ")"
        stable = Primitive | bytes | str | int | float | np.dtype | np.generic
        return repr(x) if isinstance(x, stable) else ""  # the rest holds addresses and placement

    return np.array(hashlib.sha256(text(key).encode()).hexdigest())


def _summary(arrays: list[Any]) -> np.ndarray:
    """Some entries of each, and a weighted sum of all. A hash would not allow for rounding."""
    parts = [np.zeros(0)]
    for x in arrays:
        x = np.ravel(x if hasattr(x.dtype, "kind") else jax.random.key_data(x))
        x = np.concatenate([np.real(x), np.imag(x)]) if x.dtype.kind == "c" else x.astype(float)
        weights = 2 + np.cos(np.arange(len(x)))
        parts += [
            x[:: len(x) // _MOST_NUMBERS + 1],
            [np.sum(weights * np.abs(x), where=np.isfinite(x))],
        ]
    return np.concatenate(parts)


def _thresholds(fn: Captured) -> list[float]:
    program = fn.code.program
    numbers = dict(
        zip(program.numbers, () if fn.numbers is None else np.asarray(fn.numbers), strict=True)
    )
    values = ((program.known | numbers).get(place) for place in program.compared)
    return [
        float(x) for x in values if x is not None and x.dtype.kind == "f" and 0 < abs(x) < np.inf
    ]
