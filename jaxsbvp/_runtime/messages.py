"""Warnings, which point at the user's line however deep they arise, and progress bars."""

import contextlib
import importlib.util
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import equinox
import jax
import tqdm

_LIBRARIES = (
    "<frozen",
    contextlib.__file__,
    f"{Path(__file__).parents[1]}{os.sep}",
    *(f"{Path(str(module.__file__)).parent}{os.sep}" for module in (jax, equinox)),
    f"{Path(contextlib.__file__).parent / 'functools.py'}",
)


class SolverWarning(RuntimeWarning):
    """The class of every warning that jaxsbvp gives, for `warnings.filterwarnings`."""


def warn(text: str) -> None:
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
        level += 1
    warnings.warn(text, SolverWarning, stacklevel=level)


def progress_bar(wanted: bool | None, total: int | None, unit: str, initial: int = 0) -> Any:
    """Return a bar with rate and time left. `None` shows it in terminals and notebooks only."""
    in_notebook = "ipykernel" in sys.modules
    if wanted is None:
        wanted = in_notebook or all(x is not None and x.isatty() for x in (sys.stdout, sys.stderr))
    bar = tqdm.tqdm
    if wanted and in_notebook and importlib.util.find_spec("ipywidgets"):
        bar = importlib.import_module("tqdm.notebook").tqdm
    silent = not wanted or jax.process_index() != 0
    return bar(total=total, initial=initial, unit=unit, disable=silent, dynamic_ncols=True)
