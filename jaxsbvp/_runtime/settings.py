"""The settings that code is traced and run under: JAX's own, and the kind of device."""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Within `with as_accelerator(True):`, a CPU runs the program that a GPU would get. It is part of
# the key of every `jit` cache.
as_accelerator = jax.make_user_context(False)


def on_accelerator() -> bool:
    """Whether to lay the work out for a device that pays for each turn of a loop."""
    return as_accelerator.value or jax.default_backend() != "cpu"


def with_own_settings(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `fn` without two of JAX's debugging aids, which would flag what is done on purpose.

    NaN marks a rejected trial and an idle lane, and masks are multiplied with numbers.
    """

    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.debug_nans(False), jax.debug_infs(False), jax.numpy_dtype_promotion("standard"):
            return fn(*args, **kwargs)

    return call


def carrying_settings(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`fn`, to be run in another thread under the settings that hold in this one.

    A thread inherits nothing from a `with` block. The setting `jax_name` is made by `jax.name`.
    """
    settings = dict(jax.config.values)
    accelerated = as_accelerator.value
    context = contextvars.copy_context()  # NumPy's `errstate` lives here

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with contextlib.ExitStack() as stack:
            stack.enter_context(as_accelerator(accelerated))
            for name, value in jax.config.values.items():
                if settings.get(name, value) != value:
                    manager = getattr(jax, name.removeprefix("jax_"), None)
                    if manager is not None:
                        stack.enter_context(manager(settings[name]))
            return context.copy().run(fn, *args, **kwargs)

    return call
