"""The settings that code is traced and run under: JAX's own, and the kind of device."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from .tracing import Device

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# "cpu" or "gpu", once a call has chosen. It is part of the key of every `jit` cache.
chosen_layout = jax.make_user_context(None)


def default_device() -> Device:
    """Return the device on which JAX would now put new work."""
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        return jax.local_devices(backend=device)[0]
    return device


def default_platform() -> str:
    """Return the kind of that device, such as "cpu"."""
    is_set = jax.default_device.value is not None
    return default_device().platform if is_set else jax.default_backend()


def on_accelerator() -> bool:
    """Return whether to lay the work out for a device that pays for each turn of a loop."""
    return (chosen_layout.value or asked_layout() or default_platform()) != "cpu"


def asked_layout() -> str | None:
    """Return the layout that the environment asks for, if it does."""
    layout = os.environ.get("JAXSBVP_LAYOUT", "").strip().lower()
    if layout not in ("", "cpu", "gpu"):
        raise ValueError(
            f'JAXSBVP_LAYOUT is "{layout}". Set it to "cpu" or "gpu", or leave it unset to let the '
            "device that holds the work decide."
        )
    return layout or None


def with_own_settings(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `fn` without two of JAX's debugging aids, which would flag what is done on purpose.

    NaN marks a rejected trial and an idle lane, and masks are multiplied with numbers. Products
    also keep all their digits, unless the user chose otherwise. A GPU's default keeps three.
    """

    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with (
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"),
            chosen_layout(chosen_layout.value or asked_layout()),
        ):
            return fn(*args, **kwargs)

    return call


def carrying_settings(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Wrap `fn` to be run in another thread under the settings that hold in this one.

    A thread inherits nothing from a `with` block. The setting `jax_name` is made by `jax.name`.
    """
    settings = dict(jax.config.values)
    layout = chosen_layout.value
    context = contextvars.copy_context()  # NumPy's `errstate` lives here

    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with contextlib.ExitStack() as stack:
            stack.enter_context(chosen_layout(layout))
            for name, value in jax.config.values.items():
                if settings.get(name, value) != value:
                    manager = getattr(jax, name.removeprefix("jax_"), None)
                    if manager is not None:
                        stack.enter_context(manager(settings[name]))
            return context.copy().run(fn, *args, **kwargs)

    return call


def in_double_precision(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run `fn` with x64 on, whatever the user chose."""

    @with_own_settings
    @functools.wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.enable_x64(True):
            return fn(*args, **kwargs)

    return call
