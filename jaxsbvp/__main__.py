"""The command line: `run` for batch jobs, and `paper` for the paper's tables and figures."""

import argparse
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import jax

import jaxsbvp as sbvp


def main(argv: list[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    try:
        return options.command(options)
    except Exception as error:  # a model's callbacks may raise anything
        kind = "" if type(error) in (ValueError, TypeError) else f"{type(error).__name__}: "
        print("error:", f"{kind}{error}", *getattr(error, "__notes__", ()), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. A run resumes with the same command.", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m jaxsbvp", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="{run,paper}")
    run = commands.add_parser("run", help="simulate an ensemble, resuming if FILE exists")
    run.set_defaults(command=_run)
    run.add_argument(
        "model",
        metavar="MODEL",
        help="an example's name, or a Python file that defines problem, ts and guess, and "
        "optionally args, observe, stepper, segmentation and newton",
    )
    run.add_argument("--paths", type=int, required=True, metavar="N")
    run.add_argument("--out", type=Path, required=True, metavar="FILE", help="the .npz checkpoint")
    run.add_argument("--seed", type=int, default=0)
    run.add_argument("--steps", type=int, help="the grid of an example (default: 512)")
    run.add_argument("--chunk-size", type=int)
    run.add_argument("--keep", action="store_true", help="store each path's observable too")
    run.add_argument("--plot", type=Path, metavar="IMAGE", help="save the mean and its band")
    run.add_argument("--float32", action="store_true", help="instead of float64")
    cluster = run.add_argument_group("several hosts")
    cluster.add_argument("--distributed", action="store_true", help="let JAX detect the cluster")
    cluster.add_argument("--coordinator", metavar="HOST:PORT")
    cluster.add_argument("--num-processes", type=int)
    cluster.add_argument("--process-id", type=int)
    paper = commands.add_parser("paper", help="regenerate the paper's tables and figures")
    paper.set_defaults(command=_paper)
    paper.add_argument("--out", type=Path, default=Path(), metavar="FOLDER", help="for the figures")
    return parser


def _run(options: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", not options.float32)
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
    plot = sbvp.plot if options.plot else None  # so that it fails before the run, not after
    if options.plot and not options.plot.parent.is_dir():
        raise ValueError(f"The folder for {options.plot} does not exist.")
    ensemble = sbvp.simulate(
        **_load(options.model, options.steps),
        key=jax.random.key(options.seed),
        num_paths=options.paths,
        keep=options.keep,
        chunk_size=options.chunk_size,
        checkpoint=options.out,
    )
    if jax.process_index() == 0:
        print(f"{ensemble}\nSaved {options.out}")
        if plot and ensemble.count:
            plot.ensemble(ensemble).figure.savefig(options.plot, dpi=120)
            print(f"Saved {options.plot}")
    return 0 if ensemble.count else 1


def _load(model: str, steps: int | None) -> dict[str, Any]:
    examples = [name for name in sbvp.examples.__all__ if name.islower() and name != "paper_table"]
    if model in examples:
        e = getattr(sbvp.examples, model)()
        return {
            "problem": e.problem,
            "ts": e.grid(512 if steps is None else steps),
            "guess": e.guess,
            "args": e.args,
        }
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
        file = options.out / f"figure{number}.png"
        ax.figure.savefig(file, dpi=110)
        print(f"Saved {file}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
