"""The package's warnings, which point at the user's line however deep they arise."""

import contextlib
import os
import sys
import warnings
from pathlib import Path

import equinox
import jax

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
