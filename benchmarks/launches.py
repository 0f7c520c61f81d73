"""Count the kernels that a GPU would launch, on a machine that has none. Nothing is timed.

XLA's GPU compiler builds each job for an A100, and the optimised program is read. It needs
`pip install --no-deps --target FOLDER jax-cuda13-plugin jax-cuda13-pjrt`, at JAX's version, with
FOLDER on PYTHONPATH, and `ptxas` from a CUDA toolkit. Run it with JAX_PLATFORMS=cpu.
"""

import argparse
import dataclasses
import math
import re
import time
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import peers
import timing
from jax.experimental import topologies
from workloads import STEPS, WORKLOADS

import jaxsbvp as sbvp

PATHS = 4096
NEWTON_STEPS = 5  # about what the workloads take

# From NVIDIA's data sheet for the A100-SXM4-80GB.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 65536,
    "registers_per_core_limit": 65536,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 80 * 2**30,
}
_NO_LAUNCH = [
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "after-all",
]


class Instruction(NamedTuple):
    name: str
    opcode: str
    bytes: int  # of its result
    operands: list[str]
    attributes: str


def optimised_program(fn, shape):
    """The instructions of each computation, by name."""
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    placement = jax.sharding.SingleDeviceSharding(topology.devices[0])
    with mock.patch.object(jax, "default_backend", return_value="gpu"):
        lowered = jax.jit(fn).lower(jax.ShapeDtypeStruct(shape, float, sharding=placement))
    program = {}
    for block in re.finditer(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", _text(lowered), re.M | re.S):
        lines = map(_instruction, block[3].splitlines())
        program["main" if block[1] else block[2]] = {x.name: x for x in lines if x}
    return program


def _text(lowered):
    return lowered.compile().as_text()


def _instruction(line):
    found = re.match(r"\s*(?:ROOT )?%(\S+) = (.+?) ([a-z][a-z0-9-]*)\(([^)]*)\)(.*)", line)
    if found is None:
        return None
    name, types, opcode, operands, attributes = found.groups()
    size = 0
    for bits, shape in re.findall(r"\b[a-z]+(\d*)\[([0-9,]*)\]", types):
        size += -(-int(bits or 1) // 8) * math.prod(int(n) for n in shape.split(",") if n)
    return Instruction(name, opcode, size, re.findall(r"%([^\s,]+)", operands), attributes)


def _callees(instruction, *keys):
    lists = (re.search(rf"\b{key}=(\{{[^}}]*\}}|%[^\s,]+)", instruction.attributes) for key in keys)
    return [name for found in lists if found for name in re.findall(r"%([^\s,}]+)", found[1])]


def _fusion_bytes(body):
    """What a fusion reads and writes. Of a slice, or of an update in place, only that part."""

    def origin(name):
        while body[name].opcode == "bitcast":
            (name,) = body[name].operands
        return body[name]

    def read_by(user, parameter):
        if user.opcode in ("slice", "dynamic-slice", "gather"):
            return user.bytes
        in_place = user.opcode == "dynamic-update-slice" and origin(user.operands[0]) is parameter
        return 0 if in_place else parameter.bytes

    moved = 0
    for parameter in (x for x in body.values() if x.opcode == "parameter"):
        users = [
            x
            for x in body.values()
            if x.opcode != "bitcast" and any(origin(name) is parameter for name in x.operands)
        ]
        moved += min(parameter.bytes, sum(read_by(user, parameter) for user in users))
    *_, root = body.values()
    for result in map(origin, root.operands if root.opcode == "tuple" else [root.name]):
        updates = result.opcode == "dynamic-update-slice"
        moved += body[result.operands[1]].bytes if updates else result.bytes
    return moved


@dataclasses.dataclass
class Tally:
    """Launches and bytes, with one turn of each loop whose length the compiler does not know."""

    first_try: np.ndarray
    retries: np.ndarray
    largest_loop: np.ndarray  # of the first try, which is taken to be Newton's


def tally(program, name="main"):
    total = Tally(*np.zeros((3, 2), np.int64))
    body = program[name]
    for x in body.values():
        keys = ("body", "to_apply", "branch_computations", "true_computation", "false_computation")
        if x.opcode not in ("while", "call", "conditional"):
            if x.opcode == "fusion":
                total.first_try += (1, _fusion_bytes(program[_callees(x, "calls")[0]]))
            elif x.opcode not in _NO_LAUNCH:
                total.first_try += (1, x.bytes + sum(body[name].bytes for name in x.operands))
            continue
        inner = max((tally(program, y) for y in _callees(x, *keys)), key=lambda t: t.first_try[0])
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', x.attributes)
        turns = int(known[1]) if known else 1
        if re.search(r'op_name="[^"]*\bretry\b', x.attributes):
            total.retries += turns * (inner.first_try + inner.retries)
            continue
        total.first_try += turns * inner.first_try
        total.retries += turns * inner.retries
        loop = inner.first_try if x.opcode == "while" and not known else turns * inner.largest_loop
        total.largest_loop = max(total.largest_loop, loop, key=lambda cost: cost[0])
    return total


def batch(workload, steps=STEPS, paths=PATHS):
    ts = sbvp.grid(0.0, 1.0, steps)

    def solve(dW, lam=workload.lam):
        noise = sbvp.BrownianPath(ts, dW)
        problem = peers.problem_of(workload)
        return sbvp.solve_batch(problem, noise, workload.guess, lam, chunk_size=paths).ys

    return solve, (paths, steps, 1)


def gradient(workload):
    solve, shape = batch(workload)
    return lambda dW: jax.grad(lambda lam: jnp.mean(solve(dW, lam) ** 2))(workload.lam), shape


def plain_jax(workload):
    solve = peers.plain_jax(workload, sbvp.grid(0.0, 1.0, STEPS), chunk=PATHS)
    return lambda dW: solve(dW, workload.lam), (PATHS, STEPS, 1)


def conditioned():
    """Fifty exact readings, which cut the record into as many independent stretches."""
    ts = sbvp.grid(0.0, 5.0, 500)
    data = sbvp.Observations(np.arange(1, 51) / 10, np.sin(np.arange(50)) / 5)

    def likelihood(k):
        problem = sbvp.Problem(
            lambda t, x, _: -k * (x + x**3), lambda t, x, _: 0.5, sbvp.Initial(0.0)
        )
        posterior = sbvp.condition(problem, data, jax.random.key(0), ts, 0.0, num_paths=256)
        return posterior.log_likelihood

    return likelihood, ()


UNSTABLE = WORKLOADS["unstable"]
JOBS = {
    "unstable": lambda: batch(UNSTABLE),
    "plain JAX": lambda: plain_jax(UNSTABLE),
    "4,096 steps": lambda: batch(UNSTABLE, 4096),
    "gradient": lambda: gradient(UNSTABLE),
    "d = 4": lambda: batch(WORKLOADS["d4"]),
    "d = 8": lambda: batch(WORKLOADS["d8"]),
    "d = 64": lambda: batch(dataclasses.replace(WORKLOADS["d8"], oscillators=32), paths=16),
    "condition": conditioned,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(JOBS), default=list(JOBS))
    options = parser.parse_args()
    timing.start(cores=2)
    timing.table("job", "first try", "a Newton step", "each loop once", "KiB a path", "compile, s")
    for name in options.only:
        fn, shape = JOBS[name]()
        began = time.perf_counter()
        found = tally(optimised_program(fn, shape))
        launches, moved = found.first_try + (NEWTON_STEPS - 1) * found.largest_loop
        timing.row(
            name,
            f"{launches:,}",
            f"{found.largest_loop[0]:,}",
            f"{found.first_try[0] + found.retries[0]:,}",
            f"{moved / (shape[0] if shape else 256) / 1024:,.0f}",
            f"{time.perf_counter() - began:.0f}",
        )


if __name__ == "__main__":
    main()
