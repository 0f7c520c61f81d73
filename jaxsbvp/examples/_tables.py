"""The paper's five tables, measured again. docs/paper.md says how to read them."""

import dataclasses
import textwrap
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import BrownianPath, Linear, Solution, StopLoss, Uniform, baselines, solve_batch
from ._example import Example
from ._paper import problem1, problem2, problem3

_TRUE_STEPS = 2**14


@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """One of the paper's tables beside our figures. It prints as Markdown.

    Attributes:
        title: What is measured.
        columns: The values by heading. Those from the paper start with "paper".
        stderr: The standard errors of our means, by heading.
    """

    title: str
    columns: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]

    def __repr__(self) -> str:
        rows = [list(self.columns), ["---"] * len(self.columns)]
        rows += [[f"{x:.3g}" for x in row] for row in zip(*self.columns.values(), strict=True)]
        return "\n".join(
            [textwrap.fill(self.title, 100), "", *(f"| {' | '.join(r)} |" for r in rows)]
        )

    def _repr_markdown_(self) -> str:
        return repr(self)


def paper_table(number: int, *, rows: Sequence[int] | None = None, seed: int = 0) -> Table:
    """Regenerate one of Tables 1 to 5 of the paper, at its path counts. Needs float64.

    An error is the mean over paths of the largest error on the grid. "Same grid" compares with
    the exact formula on the solver's grid, and "true" with the solution on the whole path.

    Args:
        number: Which table.
        rows: The rows to compute, from 0. The default is all.
        seed: The seed of the paths.
    """
    if number not in _TABLES:
        raise ValueError(f"The paper has Tables 1 to 5, but got {number}.")
    if jnp.zeros(()).dtype != jnp.float64:
        raise ValueError('The tables need float64: jax.config.update("jax_enable_x64", True).')
    title, measure, published = _TABLES[number]
    rows = list(range(len(next(iter(published.values())))) if rows is None else rows)
    key = jax.random.fold_in(jax.random.key(seed), number)
    columns = {name: np.array(values)[rows] for name, values in published.items()}
    if measure is None:  # the rows of Table 4 are times on the same paths
        samples = _table4(key, columns["t"])
    else:
        with ThreadPoolExecutor(2) as pool:  # most of the time goes on compiling each grid
            samples = list(pool.map(lambda i: measure(jax.random.fold_in(key, i), i), rows))
    ours = {name: np.array([sample[name] for sample in samples]) for name in samples[0]}
    stderr = {name: x.std(1, ddof=1) / np.sqrt(x.shape[1]) for name, x in ours.items()}
    return Table(title, columns | {name: x.mean(1) for name, x in ours.items()}, stderr)


def _error(ys: Array | np.ndarray, exact: Array | np.ndarray) -> np.ndarray:
    return np.abs(np.asarray(ys) - np.asarray(exact)).reshape(len(ys), -1).max(1)


def _references(example: Example, paths: BrownianPath) -> tuple[np.ndarray, np.ndarray]:
    """Return the exact formula by the trapezoid rule, and with the path's exact time integrals."""
    assert example.exact is not None
    without_areas = BrownianPath(paths.ts, paths.dW)
    return np.asarray(example.exact(without_areas)), np.asarray(example.exact(paths))


def _solve(example: Example, paths: BrownianPath, rule: StopLoss | Uniform) -> Solution:
    # The tables are studies of convergence, down to grids that are grossly off.
    options = {"segmentation": rule, "throw": True, "check": False}
    return solve_batch(example.problem, paths, example.guess, example.args, **options)


def _table1(key: Array, row: int) -> dict:
    example = problem1()
    paths = example.sample(key, 4 ** (row + 1), 1000, levy="space-time")
    same, true = _references(example, paths)
    wavelet = baselines.haar_collocation(example.problem, paths, example.guess)
    quadrature = problem1(2 ** (row + 1) + 1)
    shooting = _solve(quadrature, paths, StopLoss(None, 2.5)).ys
    return {
        "Haar, true": _error(wavelet, true),
        "adaptive, same grid": _error(shooting, same),
        "adaptive, true": _error(shooting, true),
    }


def _table2(key: Array, row: int) -> dict:
    switching, middle = ((7, 4), (10, 6), (15, 8), (22, 12), (32, 16))[row]
    example = problem1(switching)
    paths = example.sample(key, (switching - 1) * (middle + 1), 500, levy="space-time")
    _, true = _references(example, paths)
    solutions = _solve(example, paths, StopLoss(None, 2.5))
    rule = example.problem.boundary
    assert isinstance(rule, Linear)
    weights = rule.matrices[None, :, 0, 0]
    differences = baselines.finite_difference([0.0], rule.times, weights, rule.target, paths)
    return {
        "points": np.sum(solutions.nodes, axis=1),
        "FD, true": _error(differences, true),
        "adaptive, true": _error(solutions.ys, true),
    }


def _problem2_by_differences(paths: BrownianPath) -> np.ndarray:
    ys = baselines.finite_difference([0, 0], [0, 1], np.eye(2), [0, 0], paths, forcing=1.0)
    return ys[..., 0]


def _table3(key: Array, row: int) -> dict:
    example = problem2()
    paths = example.sample(key, 2 ** (row + 5), 1000, levy="space-time")
    same, true = (x[..., 0] for x in _references(example, paths))
    solutions = _solve(example, paths, StopLoss(2.0, 1.5))
    euler = baselines.simple_shooting(example.problem, paths, example.guess, example.args)
    return {
        "points": np.sum(solutions.nodes, axis=1),
        "FD, same grid": _error(_problem2_by_differences(paths), same),
        "Euler, same grid": _error(euler.ys[..., 0], same),
        "adaptive, same grid": _error(solutions.ys[..., 0], same),
        "adaptive, true": _error(solutions.ys[..., 0], true),
    }


def _table4(key: Array, times: np.ndarray) -> list[dict]:
    example = problem2()
    paths = example.sample(key, 500, 10_000)
    heun = baselines.simple_shooting(
        example.problem, paths, example.guess, example.args, method="heun"
    )
    methods = {
        "Heun": np.asarray(heun.ys[..., 0]),
        "FD": _problem2_by_differences(paths),
        "adaptive": np.asarray(_solve(example, paths, StopLoss(2.0, 1.5)).ys[..., 0]),
    }
    return [
        {f"{name} {moment}": x[:, round(500 * t)] ** power
         for power, moment in ((1, "E x"), (2, "E x^2")) for name, x in methods.items()}
        for t in times
    ]  # fmt: skip


def _table5(key: Array, row: int) -> dict:
    example = problem3()
    factor = _TRUE_STEPS // 2 ** (row + 5)
    assert example.exact is not None
    fine = example.sample(key, _TRUE_STEPS, 1000)
    paths = fine.coarsen(factor)
    true = np.asarray(example.exact(fine)[:, ::factor])
    adaptive = _solve(example, paths, StopLoss(1.5, 2.0, lambda y: jnp.abs(y[1])))
    points = np.sum(adaptive.nodes, axis=1)
    fixed = _solve(example, paths, Uniform(round(points.mean()) - 1))
    return {
        "points": points,
        "fixed, X2": _error(fixed.ys[..., 1], true[..., 1]),
        "adaptive, X2": _error(adaptive.ys[..., 1], true[..., 1]),
        "adaptive, both, true": _error(adaptive.ys, true),
    }


_STEPS = [32, 64, 128, 256, 512]
_TIMES = np.linspace(0, 1, 6)
_TABLES = {
    1: (
        "Table 1. Problem 1. The paper shows one unnamed path; ours are means over 1,000.",
        _table1,
        {
            "N": [4, 16, 64],
            "paper wavelet": [0.2058, 0.0997, 0.0075],
            "paper adaptive": [0.0266, 0.0036, 0.0007],
        },
    ),
    2: (
        "Table 2. Problem 1, trapezoid rule on Ns points, 500 paths. The paper's way is "
        "the true path.",
        _table2,
        {
            "Ns": [7, 10, 15, 22, 32],
            "paper points": [11, 16, 23, 36, 52],
            "paper FD": [0.4819, 0.2728, 0.2477, 0.2409, 0.2287],
            "paper adaptive": [0.0377, 0.0264, 0.0164, 0.0111, 0.0074],
        },
    ),
    3: (
        "Table 3. Problem 2, first component, 1,000 paths. The paper's way is the same grid.",
        _table3,
        {
            "N": _STEPS,
            "paper points": [9, 11, 13, 15, 17],
            "paper FD": [0.0121, 0.0064, 0.0032, 0.0016, 0.0008],
            "paper Euler": [0.0123, 0.0065, 0.0032, 0.0016, 0.0008],
            "paper adaptive": [1.14e-16, 1.70e-16, 2.59e-16, 4.62e-16, 9.62e-16],
        },
    ),
    4: (
        "Table 4. Moments of problem 2, 10,000 paths of 500 steps, beside the paper's adaptive.",
        None,
        {
            "t": _TIMES,
            "exact E x": _TIMES * (_TIMES - 1) / 2 + 0.0,
            "exact E x^2": 7 * (_TIMES * (_TIMES - 1)) ** 2 / 12,
            "paper E x": [0, -0.0800, -0.1199, -0.1202, -0.0800, 0],
            "paper E x^2": [0, 0.0151, 0.0338, 0.0338, 0.0150, 0],
        },
    ),
    5: (
        "Table 5. Problem 3, 1,000 paths. The paper's way is the second component, X2, alone.",
        _table5,
        {
            "N": _STEPS,
            "paper points": [3, 4, 4, 5, 5],
            "paper fixed": [0.0137, 0.0049, 0.0025, 0.0012, 0.0006],
            "paper adaptive": [0.0093, 0.0041, 0.0021, 0.0009, 0.0005],
        },
    ),
}
