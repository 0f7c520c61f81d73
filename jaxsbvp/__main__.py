"""The command line: `run` for batch jobs, `show` for their files, `paper` for its tables."""

import argparse
import importlib.util
import os
import runpy
import sys
import traceback
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jaxsbvp as sbvp

from ._ensemble.store import replacing


def main(argv: list[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        return options.command(options)
    except Exception as error:  # a model's callbacks may raise anything
        kind = "" if type(error) in (ValueError, TypeError) else f"{type(error).__name__}: "
        notes = [x for x in getattr(error, "__notes__", ()) if "JAX_TRACEBACK_FILTERING" not in x]
        print("error:", f"{kind}{error}", *notes, file=sys.stderr)
        return _without_farewell(2)
    except KeyboardInterrupt:
        print("Interrupted. A run resumes with the same command.", file=sys.stderr)
        return _without_farewell(130)


def _without_farewell(status: int) -> int:
    """Exit without JAX's wait of minutes for its peers, one of which may be the cause."""
    if jax.distributed.is_initialized():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxsbvp", description=__doc__)
    parser.add_argument("--version", action="version", version=sbvp.__version__)
    commands = parser.add_subparsers(required=True, metavar="{run,show,paper}")
    run = commands.add_parser("run", help="simulate an ensemble, resuming if FILE exists")
    run.set_defaults(command=_run)
    run.add_argument(
        "model",
        metavar="MODEL",
        help="an example's name, or a Python file that defines problem, ts and guess, and "
        "optionally args, observe, stepper, segmentation and newton",
    )
    run.add_argument("--paths", type=int, metavar="N")
    run.add_argument(
        "--tol", type=float, help="in place of --paths: the mean of `observe` to this error"
    )
    run.add_argument("--budget", type=float, default=1e9, help="with --tol: the most steps in all")
    run.add_argument("--out", type=Path, metavar="FILE", help="the .npz checkpoint, or estimate")
    run.add_argument("--seed", type=int, default=0)
    run.add_argument(
        "--steps", type=int, help="the grid of an example (default: 512, or 8 with --tol)"
    )
    run.add_argument("--quantiles", type=float, nargs="+", metavar="P", help="such as 0.05 0.95")
    run.add_argument("--chunk-size", type=int)
    run.add_argument("--keep", action="store_true", help="store each path's observable too")
    run.add_argument("--plot", type=Path, metavar="IMAGE", help="save the mean and its band")
    run.add_argument("--float32", action="store_true", help="instead of float64")
    cluster = run.add_argument_group("several hosts")
    cluster.add_argument("--distributed", action="store_true", help="let JAX detect the cluster")
    cluster.add_argument("--coordinator", metavar="HOST:PORT")
    cluster.add_argument("--num-processes", type=int)
    cluster.add_argument("--process-id", type=int)
    show = commands.add_parser("show", help="print a stored run, and plot it")
    show.set_defaults(command=_show)
    show.add_argument("file", type=Path, metavar="FILE")
    show.add_argument(
        "--plot", type=Path, metavar="IMAGE", help="default: a window, if there is a display"
    )
    paper = commands.add_parser("paper", help="regenerate the paper's tables and figures")
    paper.set_defaults(command=_paper)
    paper.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="for the figures")
    return parser


def _run(options: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", not options.float32)
    _check(options)
    address = (options.coordinator, options.num_processes, options.process_id)
    if not options.distributed and 0 < address.count(None) < 3:
        raise ValueError("Give --coordinator, --num-processes and --process-id together.")
    if options.coordinator and None not in address:
        # Detection would pin each process to one GPU, or ask a cloud's metadata server.
        jax.distributed.initialize(
            *address,
            cluster_detection_method="deactivate",
            coordinator_bind_address=options.coordinator,
        )
    elif options.distributed:
        jax.distributed.initialize(*address, coordinator_bind_address=options.coordinator)
    model = _load(options.model, options.steps, options.tol)
    key = jax.random.key(options.seed)
    if options.tol is not None:
        return _estimate(model, key, options)
    ensemble = sbvp.simulate(
        **model,
        key=key,
        num_paths=options.paths,
        keep=options.keep,
        quantiles=options.quantiles,
        chunk_size=options.chunk_size,
        checkpoint=options.out,
        throw=False,
    )
    if jax.process_index() == 0:
        print(f"{ensemble}\nSaved {options.out}")
        if options.plot and ensemble.count:
            _save_figure(sbvp.plot.summary(ensemble).figure, options.plot)
    return 0 if ensemble.success else 1


def _check(options: argparse.Namespace) -> None:
    """Refuse before the run what would otherwise fail after it."""
    if options.tol is None and (options.paths is None or options.out is None):
        raise ValueError("Give --paths and --out for an ensemble, or --tol for a mean.")
    if options.tol is not None:
        for name in ("paths", "keep", "quantiles", "plot", "chunk_size"):
            if getattr(options, name):
                raise ValueError(
                    f"--{name.replace('_', '-')} is for an ensemble, so not for --tol."
                )
        if options.out and (
            options.out.expanduser().exists() or not options.out.expanduser().parent.is_dir()
        ):
            raise ValueError(
                f"An estimate is not resumed, so --out {options.out} must be a new file in a "
                "folder that exists."
            )
    if options.plot:
        _check_image(options.plot)
        if _image_file(options.plot) == options.out.expanduser().resolve():
            raise ValueError("--plot and --out name the same file. Give the picture another name.")


def _check_image(file: Path) -> None:
    importlib.import_module("jaxsbvp.plot")  # which says so if Matplotlib is missing
    canvas = importlib.import_module("matplotlib.backend_bases").FigureCanvasBase
    formats = canvas.get_supported_filetypes()
    if not file.expanduser().parent.is_dir():
        raise ValueError(f"The folder for {file} does not exist.")
    if file.suffix and file.suffix[1:].lower() not in formats:
        raise ValueError(f"Cannot draw {file}: end its name in one of {', '.join(formats)}.")
    if zipfile.is_zipfile(_image_file(file)):
        raise ValueError(f"{file} holds a run, which the picture would replace. Name another file.")


def _image_file(file: Path) -> Path:
    return (file if file.suffix else file.with_name(f"{file.name}.png")).expanduser().resolve()


def _save_figure(figure: Any, file: Path, dpi: int = 120) -> None:
    _check_image(file)  # again, since a run may have taken that name meanwhile
    with replacing(_image_file(file)) as stream:
        figure.savefig(stream, format=file.suffix[1:].lower() or "png", dpi=dpi)
    print(f"Saved {file}")


def _estimate(model: dict[str, Any], key: PRNGKeyArray, options: argparse.Namespace) -> int:
    if "observe" not in model:
        raise ValueError(
            f"With --tol, {options.model} must define `observe`, a function of one solution."
        )
    estimate = sbvp.expectation(**model, key=key, tol=options.tol, budget=options.budget)
    if jax.process_index() == 0:
        print(estimate)
        if options.out:
            arrays: dict[str, Any] = {"success": estimate.success}
            for name in ("mean", "stderr", "bias"):
                leaves = jax.tree.leaves(getattr(estimate, name))
                arrays |= {f"{name}_{i}": x for i, x in enumerate(leaves)}
            file = options.out.expanduser().resolve()
            if file.exists():
                raise ValueError(f"{file} has appeared meanwhile, and was left untouched.")
            with replacing(file) as stream:
                np.savez(stream, **arrays)
            print(f"Saved {options.out}")
    return 0 if estimate.success else 1


def _show(options: argparse.Namespace) -> int:
    if options.plot:
        _check_image(options.plot)
    ensemble = sbvp.Ensemble.load(options.file)
    print(ensemble)
    if options.plot and ensemble.count:
        _save_figure(sbvp.plot.summary(ensemble).figure, options.plot)
    elif ensemble.count and sys.stdout.isatty() and importlib.util.find_spec("matplotlib"):
        canvas = sbvp.plot.summary(ensemble).figure.canvas
        if canvas.required_interactive_framework:
            importlib.import_module("matplotlib.pyplot").show()
    return 0


def _load(model: str, steps: int | None, tol: float | None) -> dict[str, Any]:
    examples = [name for name in sbvp.examples.__all__ if name.islower() and name != "paper_table"]
    if model in examples:
        e = getattr(sbvp.examples, model)()
        ts = e.grid((512 if tol is None else 8) if steps is None else steps)
        middle = {} if tol is None else {"observe": lambda solution: solution.evaluate(0.5)}
        return {"problem": e.problem, "ts": ts, "guess": e.guess, "args": e.args} | middle
    if not Path(model).is_file():
        raise ValueError(f"{model} is neither a file nor an example ({', '.join(examples)}).")
    if steps is not None:
        raise ValueError("--steps is for the examples. A model file sets its own `ts`.")
    sys.path.insert(0, str(Path(model).parent))  # as when Python runs the file itself
    try:
        names = runpy.run_path(model)
    except Exception as error:
        lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == model]
        where = f", at line {lines[-1]}" if lines else ""
        raise ValueError(f"{model} raised {type(error).__name__}: {error}{where}") from error
    required = ("problem", "ts", "guess")
    if missing := [name for name in required if name not in names]:
        raise ValueError(f"{model} must define {', '.join(missing)}.")
    optional = ("args", "observe", "stepper", "segmentation", "newton")
    return {name: names[name] for name in required + optional if name in names}


def _paper(options: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", True)
    plot = sbvp.plot
    options.out.mkdir(parents=True, exist_ok=True)
    columns = {}
    for number in range(1, 6):
        table = sbvp.examples.paper_table(number)
        columns[number] = table.columns
        print(table, end="\n\n", flush=True)
    figures = (
        (
            columns[2],
            1 / (columns[2]["Ns"] - 1),
            "spacing of the switching points",
            ["adaptive, true"],
        ),
        (columns[5], 1 / columns[5]["N"], "step size", ["adaptive, X2", "adaptive, both, true"]),
    )
    for number, (values, spacing, xlabel, ours) in enumerate(figures, 1):
        ax = None
        for name in ["paper adaptive", *ours]:
            ax = plot.convergence(spacing, values[name], label=name, ax=ax)
        assert ax is not None
        ax.set_xlabel(xlabel)
        _save_figure(ax.figure, options.out / f"figure{number}.png", dpi=110)
    return 0


if __name__ == "__main__":
    sys.exit(main())
