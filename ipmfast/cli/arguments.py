"""The commands and their options. Nothing heavy is imported here, so that --help answers at once."""

import argparse
from typing import Any, NoReturn

from ipmfast import __version__
from ipmfast.errors import InputError, unknown


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'.")

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            raise unknown(action.dest.replace("_", " "), value, action.choices)


def _model_options(
    command: argparse.ArgumentParser,
    shown: str = "MODEL",
    what: str = "a built-in name (see 'ipmfast models') or a model file",
) -> None:
    command.add_argument("model", metavar=shown, help=what)
    command.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter")
    command.add_argument(
        "--mesh", action="append", default=[], metavar="N", help="cells for each continuous state, or STATE=N"
    )
    command.add_argument(
        "--rule", default="midpoint", choices=("midpoint", "galerkin", "gauss"), help="default: midpoint"
    )


def _output_options(command: argparse.ArgumentParser, what: str, required: bool = False) -> None:
    command.add_argument("-o", "--output", required=required, metavar="FILE", help=what)
    command.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def _worker_options(command: argparse.ArgumentParser) -> None:
    command.add_argument("--threads", metavar="N", help="threads that share the replicates (default: all cores)")
    command.add_argument("--scheduler", metavar="ADDRESS", help="share the replicates on this Dask cluster")


def _run_options(run: argparse.ArgumentParser) -> None:
    _model_options(run)
    run.add_argument("--steps", required=True, metavar="T", help="counts may be typed as 1e7")
    _output_options(run, "the HDF5 file to write", True)
    signal = 'force a parameter: "u=uniform(0.5,1.5)", "u=1+0.5*sin(t)" or u=rain.csv:column'
    run.add_argument("--force", action="append", default=[], metavar="NAME=SIGNAL", help=signal)
    run.add_argument(
        "--short-series", default="refuse", choices=("refuse", "cycle", "resample"), help="what to do with a series"
    )
    run.add_argument("--replicates", default=1, metavar="R", help="independent runs of the random forcing")
    run.add_argument("--seed", metavar="S", help="default: drawn, and recorded in the file")
    run.add_argument(
        "--start",
        action="append",
        default=[],
        metavar="START",
        help="'equilibrium', a CSV or run file, or STATE=DENSITY",
    )
    run.add_argument("--every", default=1, metavar="K", help="record the totals every K steps")
    run.add_argument(
        "--state-every", metavar="K", help="record the whole state every K steps (default: first and last)"
    )
    run.add_argument("--burn-in", default=0, metavar="T", help="leave the first T steps out of the summary")
    run.add_argument(
        "--threshold",
        action="append",
        default=[],
        type=float,
        metavar="TOTAL",
        help="time the first fall below this total",
    )
    run.add_argument("--engine", default="auto", choices=("auto", "direct"), help="direct iterates the full operator")
    _worker_options(run)


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="ipmfast",
        description="A compiled engine for integral projection models.",
        epilog='example: ipmfast run thistle --mesh 1e4 --steps 1e6 --force "u=uniform(0.5,1.5)" -o run.h5',
    )
    root.add_argument("--version", action="version", version=f"ipmfast {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, takes_run: bool = False) -> argparse.ArgumentParser:
        found = commands.add_parser(name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".")
        if takes_run:
            found.add_argument("file", metavar="FILE", help="a run file")
        return found

    _run_options(command("run", "simulate a model into an HDF5 file"))

    analyze = command("analyze", "say what the population will do, before running it")
    _model_options(analyze)
    analyze.add_argument(
        "--range", action="append", default=[], metavar="NAME=LOW,HIGH", help="cover all forcing of u or v in a range"
    )
    analyze.add_argument(
        "--sensitivity", action="store_true", help="add sensitivities and elasticities to every parameter"
    )
    analyze.add_argument("--json", action="store_true", help="print strict JSON")

    check = command("check", "look for eviction, too coarse a mesh and other classic mistakes")
    _model_options(check)
    check.add_argument("--tolerance", default=1e-4, type=float, help="for the suggested mesh (default: 1e-4)")

    models = command("models", "list the built-in models, or print one's file")
    models.add_argument("name", nargs="?", metavar="NAME")

    resume = command("resume", "finish a stopped run, or extend a finished one", True)
    resume.add_argument("--steps", metavar="T", help="the new total, to extend the run")
    resume.add_argument(
        "--force", action="append", default=[], metavar="NAME=FILE:COLUMN", help="a longer series that starts the same"
    )
    _worker_options(resume)

    command("info", "describe a run file, finished or not", True)

    plot = command("plot", "draw a run, or a model's kernel, distribution, recruitment or bifurcations")
    _model_options(plot, "FILE", "a run file, or a model")
    _output_options(plot, "a .png, .pdf or .svg file (default: the run's name, as .png)")
    kinds = ("trajectory", "sizes", "stationary", "extinction", "distribution", "kernel", "recruitment", "bifurcation")
    plot.add_argument("--kind", choices=kinds, help="the first four are for a run, the others for a model")
    plot.add_argument("--name", help="the series, state or threshold to draw")
    plot.add_argument("--range", metavar="NAME=LOW,HIGH", help="the parameter of a bifurcation diagram")
    plot.add_argument("--log", action="store_true", help="use a logarithmic vertical axis")

    export = command("export", "write a run as tidy CSV, or as a compressed HDF5 copy", True)
    _output_options(export, "a .csv or .h5 file (default: CSV on stdout)")
    export.add_argument("--every", default=1, metavar="K", help="keep every K-th recorded row")
    export.add_argument("--state", metavar="NAME", help="write this state's stored densities, not the totals")

    reproduce = command("reproduce", "recompute the papers' published numbers")
    reproduce.add_argument("-o", "--output", metavar="FOLDER", help="also draw the papers' figures into this folder")
    reproduce.add_argument("--overwrite", action="store_true", help="replace figures that exist")

    padrino = command("padrino", "list the models of the PADRINO database, or write one as a model file")
    padrino.add_argument("folder", metavar="FOLDER", help="your copy of PADRINO's tables")
    padrino.add_argument("id", nargs="?", metavar="ID", help="the model to translate")
    padrino.add_argument(
        "--search", default="", metavar="WORDS", help="list only models whose species or citation has these"
    )
    _output_options(padrino, "the model file to write (default: stdout)")
    return root
