"""Print the bytes that each job moves between the host and its device, in a GPU's layout.

It runs as a process of its own, since it changes how every array is read. On a CPU, NumPy reads
JAX's memory in place, so that way is shut, and what is left is counted where all reads pass. JAX
logs the copies to the device itself.
"""

import ctypes
import json
import math
import os
import re
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import array, pjit

import jaxsbvp as sbvp

PATHS, STEPS = 256, 256
_BUFFER_SLOT = 20  # `tp_as_buffer`, in pointers from the start of a CPython type

jax.config.update("jax_enable_x64", True)
ctypes.cast(id(array.ArrayImpl), ctypes.POINTER(ctypes.c_void_p))[_BUFFER_SLOT] = None
pjit._get_fastpath_data = lambda *_, **__: None  # whose log leaves out the shapes
fetched = []
read = array.ArrayImpl._value.fget
array.ArrayImpl._value = property(lambda x: fetched.append(x.nbytes) or read(x))


def crossing(job):
    """Return what a warm call moves, as a share of the bytes of its batch's states."""
    states = max(job().size, PATHS * STEPS * 2)
    fetched.clear()
    with tempfile.TemporaryFile("w+") as log:
        stderr = os.dup(2)
        os.dup2(log.fileno(), 2)
        with jax.transfer_guard_host_to_device("log_explicit"):
            jax.config.update("jax_transfer_guard_host_to_device", "log_explicit")  # for threads
            jax.block_until_ready(job())
            jax.config.update("jax_transfer_guard_host_to_device", "allow")
        os.dup2(stderr, 2)
        log.seek(0)
        copies = re.findall(r"aval=ShapedArray\([a-z]+(\d*)\[([\d,]*)\]", log.read())
    sent = [int(bits or 8) // 8 * math.prod(json.loads(f"[{shape}]")) for bits, shape in copies]
    return (sum(fetched) + sum(sent)) / (8 * states)


problem = sbvp.Problem(
    lambda t, y, k: jnp.array([y[1], k * (y[0] + y[0] ** 3)]),
    lambda t, y, k: jnp.array([[0.0], [0.3]]),
    sbvp.TwoPoint(lambda a, b, k: (a[0] - 1, b[0])),
)
key = jax.random.key(0)
paths = sbvp.BrownianPath.sample(jax.random.split(key, PATHS), sbvp.grid(0, 1, STEPS), 1)


def batch(k=9.0, guess=(0.0, 0.0), **options):
    return sbvp.solve_batch(problem, paths, guess, k, **options)


earlier = batch()
JOBS = {
    "a batch": lambda: batch().ys,
    "a warm start": lambda: batch(guess=earlier).ys,
    "a gradient": lambda: jax.grad(lambda k: jnp.mean(batch(k).ys ** 2))(9.0),
    "tol": lambda: batch(tol=1e-4, key=key).ys,
    "a fetch": lambda: np.sum(np.asarray(batch().ys)),
    "a copy back": lambda: jnp.sin(np.ones((PATHS, STEPS, 2))),
}
print(json.dumps({name: crossing(job) for name, job in JOBS.items()}))
