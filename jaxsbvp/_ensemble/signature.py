"""What a run's functions compute, in a form that outlasts the process.

Under one version of JAX, an unchanged function gives the same operations on the same numbers.
Under another, only its tables, and the thresholds that it compares with, can be relied on.
"""

import hashlib
import re
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array, ArrayLike

from .._jax.capture import Captured
from .._jax.tracing import EitherArray
from .._model.args import PerPath
from .job import Job

_MOST_STORED = 2**16  # entries of an array, or half a megabyte. A larger one is hashed.
_SAMPLED_BY_VERSION_2 = 256

Signature = dict[str, np.ndarray]


def signature(job: Job, version: int) -> Signature:
    """Return the signature of a run, as that version of the format has it."""
    prepared = job.prepared
    model = prepared.model
    describe = _describer(version)
    parts = (*model.callbacks, job.observe, prepared.system.advance)
    functions = [fn for fn in parts if isinstance(fn, Captured)]
    normals = [x for x in prepared.sources if hasattr(x, "std")]
    closed_over = jax.tree.leaves([(fn.constants, fn.numbers) for fn in functions])
    data = jax.tree.leaves((model.args, model.bounds, normals, model.box))
    rule = prepared.rule.code.program.key if isinstance(prepared.rule, Captured) else ()
    system = prepared.system
    options = jax.tree.leaves(
        (
            prepared.rule,
            prepared.tolerance[:2],
            prepared.max_steps,
            system.advance,
            system.condition_points,
        )
    )
    rule += (
        prepared.stepper_name,
        re.sub("0x[0-9a-f]+", "", str(jax.tree.structure(system.advance))),
        model.calculus,
        model.diagonal,
        len(prepared.strategies),
        prepared.check is None,
        str(jax.random.key_impl(job.key)),
        jax.config.values.get("jax_threefry_partitionable"),
    )
    # By size, since another JAX may meet them in another order.
    tables = sorted((x.size, describe([x]).tolist()) for x in _tables(functions))
    return {
        "jax": np.array(jax.__version__),
        "code": _digest([fn.code.program.key for fn in functions]),
        "numbers": describe(closed_over + data),
        "data": describe(data),
        "guess": describe([prepared.guess]),
        "thresholds": np.unique([x for fn in functions[:5] for x in _thresholds(fn)]),
        "method": _digest((rule, describe(options).tobytes())),
        "table_sizes": np.array([size for size, _ in tables], int),
        "tables": np.array([x for _, entries in tables for x in entries], float),
    }


def own_digest(job: Job, paths: int, version: int) -> np.ndarray:
    """Return a digest of the first paths' `PerPath` data. A longer run may bring more."""
    values = [np.asarray(x.values[:paths]) for x in job.prepared.sources if isinstance(x, PerPath)]
    return _describer(version)(values)


def _describer(version: int) -> Callable[[Sequence[ArrayLike]], np.ndarray]:
    one = _every_entry if version >= 3 else _some_entries
    return lambda arrays: np.concatenate([np.zeros(0), *(one(_flat(x)) for x in arrays)])


def _flat(x: EitherArray) -> np.ndarray:
    x = np.ravel(x if hasattr(x.dtype, "kind") else jax.random.key_data(x))
    return np.concatenate([np.real(x), np.imag(x)]) if x.dtype.kind == "c" else x


def _every_entry(x: np.ndarray) -> np.ndarray:
    """Floats are stored if they fit, since a hash would not allow for another machine's rounding.

    A hash is cut into pieces so small that no allowance for rounding can hide a change in one.
    """
    if x.dtype.kind == "f" and x.size <= _MOST_STORED:
        return x.astype(float)
    content = x.astype(x.dtype.newbyteorder("<")).tobytes()
    return np.frombuffer(hashlib.sha256(content).digest(), np.uint8).astype(float)


def _some_entries(x: np.ndarray) -> np.ndarray:
    """Return some of the entries, with a weighted sum of the sizes of all."""
    x = x.astype(float)
    total = np.sum((2 + np.cos(np.arange(len(x)))) * np.abs(x), where=np.isfinite(x))
    return np.append(x[:: len(x) // _SAMPLED_BY_VERSION_2 + 1], total)


def _tables(functions: list[Captured]) -> list[Array]:
    return [x for fn in functions for x in fn.constants if x.size > 1]


def _digest(key: object) -> np.ndarray:
    def text(x: object) -> str:
        if isinstance(x, tuple | list):
            return "(" + ",".join(map(text, x)) + ")"
        stable = Primitive | bytes | str | int | float | np.dtype | np.generic
        return repr(x) if isinstance(x, stable) else ""  # the rest holds addresses and placement

    return np.array(hashlib.sha256(text(key).encode()).hexdigest())


def _thresholds(fn: Captured) -> list[float]:
    program = fn.code.program
    numbers = dict(
        zip(program.numbers, () if fn.numbers is None else np.asarray(fn.numbers), strict=True)
    )
    values = ((program.known | numbers).get(place) for place in program.compared)
    return [
        float(x) for x in values if x is not None and x.dtype.kind == "f" and 0 < abs(x) < np.inf
    ]
