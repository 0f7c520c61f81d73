"""The stored state of a simulation: an `.npz` archive, described in docs/batches.md."""

import io
import os
import time
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from .fingerprint import MEANINGS, fingerprint, same
from .job import Job
from .tally import Moments, Tally

FORMAT = "jaxsbvp-ensemble"
VERSION = 1

_REMEDY = "It was left untouched. Give another file name, or delete it to start again."


class Checkpoint:
    """One run's file. With several hosts, only the first reads and writes it."""

    def __init__(self, file: str | os.PathLike[str], job: Job, leaves: list[str]):
        self._file = Path(file)
        self._prints = fingerprint(job)
        self._leaves = leaves
        self._saved = 0
        self._due = 0.0

    def load(self, num_paths: int, keep: bool) -> Tally:
        """The paths done so far, if the file exists and belongs to this run."""
        content = _read_on_first_host(self._file)
        if content is None:
            return Tally()
        tally, prints, leaves = self._parse(content)
        differences = [MEANINGS[n] for n in MEANINGS if not same(self._prints[n], prints[n])]
        if differences or leaves != self._leaves:
            raise self._refusal(f"comes from a run with another {[*differences, 'observable'][0]}")
        if keep != bool(tally.values):
            raise self._refusal(f"was written with keep={not keep}")
        if tally.done > num_paths:
            raise self._refusal(
                f"already holds {tally.done} paths, more than the {num_paths} asked for"
            )
        self._saved = tally.done
        return tally

    def save(self, tally: Tally, *, only_if_due: bool = False) -> None:
        """Replace the file in one step, so that a kill leaves the old state or the new."""
        begin = time.monotonic()
        if tally.done == self._saved or jax.process_index() or only_if_due and begin < self._due:
            return
        failed, reasons = tally.all_failures().T
        arrays: dict = {f"run_{name}": value for name, value in self._prints.items()}
        arrays |= {"format": FORMAT, "version": VERSION, "leaves": self._leaves}
        arrays |= {"done": tally.done, "count": tally.count, "failed": failed, "reasons": reasons}
        for i, (mean, squares) in enumerate(tally.moments):
            arrays |= {f"mean_{i}": mean, f"squares_{i}": squares}
        arrays |= {f"values_{i}": values for i, values in enumerate(tally.all_values())}
        partial = self._file.with_name(f".{self._file.name}.{os.getpid()}.partial")
        try:
            with partial.open("wb") as stream:
                np.savez(stream, **arrays)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(self._file)
        finally:
            partial.unlink(missing_ok=True)
        # However large the file grows, writing it takes a twentieth of the time at most.
        self._saved, self._due = tally.done, begin + max(1, 20 * (time.monotonic() - begin))

    def _parse(self, content: bytes) -> tuple[Tally, dict[str, np.ndarray], list[str]]:
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                data = dict(archive)  # reads every member, which checks its CRC
            version = int(data["version"]) if data["format"] == FORMAT else None
            if version == VERSION:
                indices = range(len(data["leaves"]))
                tally = Tally(
                    int(data["done"]),
                    int(data["count"]),
                    tuple(Moments(data[f"mean_{i}"], data[f"squares_{i}"]) for i in indices),
                    (np.stack([data["failed"], data["reasons"]], axis=1),),
                    ([data[f"values_{i}"] for i in indices],) if "values_0" in data else (),
                )
                if tally.done == tally.count + len(data["failed"]):
                    return tally, {n: data[f"run_{n}"] for n in MEANINGS}, data["leaves"].tolist()
        except Exception as error:  # broken archives raise a wide range of errors
            raise self._refusal("is damaged, or is not a jaxsbvp checkpoint") from error
        if version is not None and version > VERSION:
            raise self._refusal(f"has format version {version}, which needs a newer jaxsbvp")
        raise self._refusal("is damaged, or is not a jaxsbvp checkpoint")

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._file} {reason}. {_REMEDY}")


def _read_on_first_host(file: Path) -> bytes | None:
    """The file's content, or `None` if it is yet to be written. Every host gets the same."""
    missing, unusable = -1, -2
    content, size = b"", missing
    if jax.process_index() == 0:
        if file.is_dir() or not os.access(file.parent, os.W_OK):
            size = unusable
        elif file.exists():
            content = file.read_bytes()
            size = len(content)
    if jax.process_count() > 1:
        size = int(multihost_utils.broadcast_one_to_all(np.array(size)))
        if size > 0:
            mine = np.frombuffer(content.ljust(size), np.uint8)
            content = np.asarray(multihost_utils.broadcast_one_to_all(mine), np.uint8).tobytes()
    if size == unusable:
        raise ValueError(f"Cannot write the checkpoint {file}: name a file in a writable folder.")
    return None if size == missing else content
