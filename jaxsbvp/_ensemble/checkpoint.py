"""Resuming a run, and refusing a file that answers another question."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._jax.capture import Captured
from . import store
from .archive import VERSION, Stored, parse, to_arrays
from .job import Job
from .signature import own_digest, signature
from .sketch import Sketch, as_rows
from .tally import Piece, Tally

_REMEDY = "It was left untouched. Give another file name, or delete it to start again."
_MOST_REPLAYED = 2**14  # paths, which take about a second to solve again

Replay = Callable[[np.ndarray], Iterable[Piece]]


class Checkpoint:
    """One run's file. With several hosts, only the first writes it."""

    def __init__(self, file: Path, job: Job, leaves: list[str], probabilities: np.ndarray | None):
        self._file = file
        self._job = job
        marks = signature(job, VERSION)
        key = np.asarray(jax.random.key_data(job.key))
        self._ours = Stored(Tally(), leaves, key, np.asarray(job.ts), marks, probabilities)
        self._saved = (0, 0)
        self._due = 0.0
        self._earlier_method: np.ndarray | None = None

    def resume(self, content: bytes, num_paths: int, keep: bool, solve: Replay) -> Tally:
        """Return the paths done so far, if they are this run's. `solve` solves numbered paths."""
        stored = parse(content, f"The checkpoint {self._file}", _REMEDY)
        ours = self._ours
        tally = stored.tally
        alike = {
            "key": np.array_equal(ours.key, stored.key),
            "grid": ours.ts.dtype == stored.ts.dtype and _equal(ours.ts, stored.ts, self._job),
            "observable": ours.leaves == stored.leaves,
        }
        for name in (name for name, is_alike in alike.items() if not is_alike):
            raise self._refusal(f"comes from a run with another {name}")
        if keep != bool(tally.values):
            raise self._refusal(f"was written with keep={not keep}")
        if tally.done > num_paths:
            raise self._refusal(
                f"already holds {tally.done} paths, more than the {num_paths} asked for"
            )
        if not self._vouched_for(stored) and not _solves_alike(tally, solve, self._job):
            raise self._refusal(
                "comes from a run with another problem, observable, stepper or tolerance: its "
                "first paths give other values now"
            )
        self._saved = (tally.done, tally.count)
        if ours.probabilities is None:  # so that a sketch is never lost
            self._ours = ours._replace(probabilities=stored.probabilities)
        elif tally.sketch is None:
            if not keep:
                raise self._refusal("was written without `quantiles`, which need every path")
            tally = dataclasses.replace(tally, sketch=Sketch().add(as_rows(tally.all_values())))
        if not np.array_equal(self._ours.probabilities, stored.probabilities):  # pyright: ignore
            self._saved = (0, 0)
        method = stored.signature.get("method", np.array(""))
        if method != ours.signature["method"] and tally.count < tally.done:
            self._earlier_method = method
        return tally

    @property
    def may_recover(self) -> bool:
        """Whether the stored failures came from other options, so that another try may help."""
        return self._earlier_method is not None

    def recovered(self) -> None:
        self._earlier_method = None
        self._saved = (0, 0)

    def _vouched_for(self, stored: Stored) -> bool:
        """Return whether the functions are known to be the stored ones. Raise if they are not."""
        theirs = stored.signature
        if stored.version == 1:
            return False
        ours = signature(self._job, stored.version)
        ours["own"] = own_digest(self._job, stored.tally.done, stored.version)
        names = ["own", "data", "thresholds"]
        # Version 2 saw only some entries of a table, and came from another way of tracing.
        comparable = stored.version >= 3 and ours["jax"] == theirs["jax"]
        names += ["numbers"] * bool(comparable and len(ours["numbers"]) == len(theirs["numbers"]))
        # Version 3 wrapped the functions in other operations.
        comparable = comparable and stored.version >= 4
        # The trace of a user's stepper holds our own arithmetic too, which a release may change.
        if comparable and isinstance(self._job.prepared.system.advance, Captured):
            comparable = ours["code"] == theirs["code"]
        names += ["code", "numbers"] * bool(comparable)
        if stored.version >= 3:
            names += ["guess"]
            names += ["tables"] * np.array_equal(ours["table_sizes"], theirs["table_sizes"])
        if not all(_equal(ours[name], theirs[name], self._job, name == "guess") for name in names):
            raise self._refusal("comes from a run with another problem or another observable")
        return comparable and ours["method"] == theirs["method"]

    def save(self, tally: Tally, *, only_if_due: bool = False) -> None:
        begin = time.monotonic()
        state = (tally.done, tally.count)
        if state == self._saved or jax.process_index() or only_if_due and begin < self._due:
            return
        marks = self._ours.signature | {"own": own_digest(self._job, tally.done, VERSION)}
        if self._earlier_method is not None:
            marks["method"] = self._earlier_method
        arrays: Any = to_arrays(self._ours._replace(tally=tally, signature=marks))
        with store.replacing(self._file) as stream:
            np.savez(stream, **arrays)
        # However large the file grows, writing it takes a twentieth of the time at most.
        self._saved = state
        self._due = begin + max(1, 20 * (time.monotonic() - begin))

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._file} {reason}. {_REMEDY}")


def _equal(ours: np.ndarray, stored: np.ndarray, job: Job, is_computed: bool = False) -> bool:
    if ours.shape != stored.shape or ours.dtype.kind != "f":
        return np.array_equal(ours, stored)
    rtol = 64 * np.finfo(job.prepared.guess.dtype).eps
    # A computed entry may be all rounding, which differs between machines.
    atol = rtol * np.abs(ours).max(initial=0, where=np.isfinite(ours)) * is_computed
    return bool(np.allclose(ours, stored, rtol=rtol, atol=atol, equal_nan=True))


def _solves_alike(tally: Tally, solve: Replay, job: Job) -> bool:
    """Solve some stored paths again, and compare the means.

    They must agree closely if the file has the mean of just those paths. Otherwise, as for a long
    run of version 1, they can only be held to their sampling error.
    """
    first = min(tally.done, _MOST_REPLAYED)
    if tally.witness and tally.done > _MOST_REPLAYED:
        first = tally.witness[0]
    numbers = np.setdiff1d(np.arange(first), tally.all_failures()[:, 0])
    again = functools.reduce(Tally.add, solve(numbers), Tally())
    if not again.count:
        return True
    means = [m.mean for m in tally.moments]
    exact = first == tally.done
    if tally.values:
        means = [x[: len(numbers)].mean(0) for x in tally.all_values()]
        exact = True
    elif tally.witness and not exact:
        means = tally.witness[1]
        exact = True
    exact = exact and again.count == len(numbers)
    accuracy = 1e-7 if job.prepared.guess.dtype == np.float64 else 2e-3
    for stored, whole, new in zip(means, tally.moments, again.moments, strict=True):
        with np.errstate(invalid="ignore"):
            spread = np.sqrt(np.maximum(whole.squares / tally.count, new.squares / again.count))
            size = np.max(np.abs(stored) + spread, initial=0, where=np.isfinite(spread))
            allowed = accuracy * size + (0 if exact else 6 * spread / np.sqrt(again.count))
            if np.any(np.abs(new.mean - stored) > allowed):
                return False
    return True
