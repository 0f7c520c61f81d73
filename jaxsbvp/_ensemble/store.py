"""One run's hold on its file: locked, replaced in one step, and saved when the run is ended."""

import contextlib
import glob
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import filelock
import jax
import numpy as np
from jax.experimental import multihost_utils

_MISSING, _UNUSABLE, _BUSY = -1, -2, -3


@contextlib.contextmanager
def held(file: Path) -> Iterator[bytes | None]:
    """Lock the file, and give its content or `None`. The first host does it for all."""
    with contextlib.ExitStack() as stack:
        content = b""
        size = _MISSING
        if jax.process_index() == 0:
            try:
                content, size = _take(file, stack)
            except filelock.Timeout:
                size = _BUSY
            except OSError:
                size = _UNUSABLE
        if jax.process_count() > 1:
            size = int(multihost_utils.broadcast_one_to_all(np.array(size)))
            if size > 0:
                mine = np.frombuffer(content.ljust(size), np.uint8)
                content = np.asarray(multihost_utils.broadcast_one_to_all(mine), np.uint8).tobytes()
        if size == _UNUSABLE:
            raise ValueError(
                f"Cannot write the checkpoint {file}: name a file in a writable folder."
            )
        if size == _BUSY:
            raise ValueError(
                f"The checkpoint {file} is in use by another run, which holds its lock. Wait for "
                "that to end, or give another file name."
            )
        yield None if size == _MISSING else content


def _take(file: Path, stack: contextlib.ExitStack) -> tuple[bytes, int]:
    if file.is_dir() or not os.access(file.parent, os.W_OK):
        return b"", _UNUSABLE
    lock = file.with_name(f".{file.name}.lock")
    stack.enter_context(filelock.FileLock(lock, timeout=0))
    stack.callback(_remove, lock)
    # With the lock held, these can only be left over from a run that was killed.
    for partial in file.parent.glob(f".{glob.escape(file.name)}.[0-9]*.partial"):
        _remove(partial)
    content = file.read_bytes() if file.exists() else None
    return (b"", _MISSING) if content is None else (content, len(content))


def _remove(file: Path) -> None:
    with contextlib.suppress(OSError):
        file.unlink()


@contextlib.contextmanager
def replacing(file: Path) -> Iterator[BinaryIO]:
    """Give a stream that replaces the file in one step: a kill leaves the old or the new."""
    partial = file.with_name(f".{file.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as stream:
            if file.exists():
                shutil.copymode(file, partial)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


class Termination:
    """Turns SIGTERM into `SystemExit`, so that the run is saved on the way out."""

    def __init__(self) -> None:
        self.signalled = False
        self._saving = False
        self._previous = None

    def __enter__(self) -> "Termination":
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGTERM) != signal.SIG_IGN:
            self._previous = signal.signal(signal.SIGTERM, self._handle) or signal.SIG_DFL
        return self

    def _handle(self, *_: object) -> None:
        first = not self.signalled
        self.signalled = True
        if first and not self._saving:
            raise SystemExit(128 + signal.SIGTERM)

    def wait_for_save(self) -> None:
        self._saving = True

    def __exit__(self, *_: object) -> None:
        if self._previous is not None:
            signal.signal(signal.SIGTERM, self._previous)
        if self.signalled:
            if callable(self._previous):
                self._previous(signal.SIGTERM, None)
            raise SystemExit(128 + signal.SIGTERM)
