"""The stored form of a simulation: an `.npz` archive, described in docs/checkpoints.md."""

import ast
import io
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from .sketch import Sketch
from .tally import Moments, Tally

FORMAT = "jaxsbvp-ensemble"
VERSION = 4

_STEP = re.compile(r"""\[('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^\]]*)\]|\.(\w+)""")


class Stored(NamedTuple):
    tally: Tally
    leaves: list[str]  # the place and the shape of each leaf of the observable
    key: np.ndarray
    ts: np.ndarray
    signature: dict[str, np.ndarray]  # empty in version 1
    probabilities: np.ndarray | None
    version: int = VERSION


def to_arrays(stored: Stored) -> dict[str, object]:
    tally = stored.tally
    failed, reasons = tally.all_failures().T
    arrays: dict[str, object] = {"format": FORMAT, "version": VERSION, "leaves": stored.leaves}
    arrays |= {"done": tally.done, "count": tally.count, "failed": failed, "reasons": reasons}
    arrays |= {"nonfinite": tally.all_nonfinite()}
    arrays |= {"run_key": stored.key, "run_ts": stored.ts}
    arrays |= {f"signature_{name}": value for name, value in stored.signature.items()}
    for i, (mean, squares) in enumerate(tally.moments):
        arrays |= {f"mean_{i}": mean, f"squares_{i}": squares}
    arrays |= {f"values_{i}": values for i, values in enumerate(tally.all_values())}
    if tally.witness:
        arrays |= {"witness": tally.witness[0]}
        arrays |= {f"witness_{i}": mean for i, mean in enumerate(tally.witness[1])}
    if tally.sketch:
        arrays |= dict(zip(("sketch", "sketch_sizes"), tally.sketch.flat(), strict=True))
        arrays |= {
            "sketch_thinnings": tally.sketch.thinnings,
            "probabilities": stored.probabilities,
        }
    return arrays


def parse(content: bytes, name: str, remedy: str = "") -> Stored:
    """Read any version up to this one. `name` and `remedy` begin and end a refusal."""
    damaged = ValueError(f"{name} is damaged, or is not a jaxsbvp checkpoint. {remedy}".strip())
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            data = dict(archive)  # reads every member, which checks its CRC
        version = int(data["version"]) if data["format"] == FORMAT else 0
        stored = _from_arrays(data) if 0 < version <= VERSION else None
    except Exception as error:  # broken archives raise a wide range of errors
        raise damaged from error
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which needs a newer jaxsbvp. {remedy}"
        )
    if stored is None or stored.tally.done != stored.tally.count + len(data["failed"]):
        raise damaged
    return stored


def _from_arrays(data: dict[str, np.ndarray]) -> Stored:
    def each(name: str) -> list[np.ndarray]:
        return [data[f"{name}_{i}"] for i in range(len(data["leaves"]))]

    def group(prefix: str) -> dict[str, np.ndarray]:
        return {k.removeprefix(prefix): v for k, v in data.items() if k.startswith(prefix)}

    sketch = None
    if "sketch" in data:
        sketch = Sketch.of(data["sketch"], data["sketch_sizes"], int(data["sketch_thinnings"]))
    tally = Tally(
        int(data["done"]),
        int(data["count"]),
        tuple(map(Moments, each("mean"), each("squares"))),
        (np.stack([data["failed"], data["reasons"]], axis=1),),
        (each("values"),) if "values_0" in data else (),
        (data["nonfinite"],) if "nonfinite" in data else (),
        sketch,
        (int(data["witness"]), tuple(each("witness"))) if "witness" in data else None,
    )
    return Stored(
        tally,
        data["leaves"].tolist(),
        data["run_key"],
        data["run_ts"],
        group("signature_"),
        data.get("probabilities"),
        int(data["version"]),
    )


def structure_of(leaves: list[str]) -> Callable[[list[np.ndarray]], PyTree]:
    """Return a function that arranges values as the names of their places say."""
    paths = [[_key(*step) for step in _STEP.findall(leaf[: leaf.rindex("(")])] for leaf in leaves]

    def arrange(items: list[tuple[list[str | int], np.ndarray]]) -> PyTree:
        if not items[0][0]:
            return items[0][1]
        keys = dict.fromkeys(path[0] for path, _ in items)
        branch = {k: arrange([(path[1:], x) for path, x in items if path[0] == k]) for k in keys}
        return tuple(branch.values()) if list(keys) == list(range(len(keys))) else branch

    return lambda values: arrange(list(zip(paths, values, strict=True)))


def _key(index: str, attribute: str) -> str | int:
    try:
        return attribute or ast.literal_eval(index)
    except (ValueError, SyntaxError):
        return index
