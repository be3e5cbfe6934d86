"""The commands and their options. Nothing heavy is imported here, so that --help answers at once."""

import argparse
from argparse import ArgumentParser
from typing import NoReturn

from ipmfast import __version__
from ipmfast.errors import InputError, unknown

_RUN_PLOTS = ("trajectory", "sizes", "stationary", "extinction")
_MODEL_PLOTS = (
    "distribution",
    "rates",
    "K",
    "kernel",
    "elasticity",
    "sensitivity",
    "reproductive_value",
    "recruitment",
    "bifurcation",
)


class _Parser(ArgumentParser):
    """A parser that raises InputError where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'.")

    def _check_value(self, action: argparse.Action, value: object) -> None:
        """Suggest the nearest choice for a misspelt one."""
        if action.choices is not None and value not in action.choices:
            raise unknown(action.dest.replace("_", " "), value, action.choices)


def build_parser() -> ArgumentParser:
    """The parser of the whole command line. Each command is run by the function of its name in commands.py."""
    root = _Parser(
        prog="ipmfast",
        description="A compiled engine for integral projection models.",
        epilog='example: ipmfast run thistle --mesh 1e4 --steps 1e6 --force "u=uniform(0.5,1.5)" -o run.h5',
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"ipmfast {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        sentence = purpose[0].upper() + purpose[1:] + "."
        return commands.add_parser(name, help=purpose, description=sentence, allow_abbrev=False)

    _define_run(command("run", "simulate a model into an HDF5 file"))
    _define_analyze(command("analyze", "say what the population will do, before running it"))
    _define_sweep(command("sweep", "analyse a model for each row of a table, such as bootstrap or posterior draws"))
    _define_ltre(command("ltre", "share out the difference between two growth rates among parameters and transitions"))
    _define_check(command("check", "look for eviction, too coarse a mesh and other classic mistakes"))
    _define_models(command("models", "list the built-in models, or print one's file"))
    _define_resume(command("resume", "finish a stopped run, or extend a finished one"))
    _add_run_file(command("info", "describe a run file, finished or not"))
    _define_plot(command("plot", "draw a run, or a model's rates, kernel, elasticities and more"))
    _define_export(command("export", "write a run as tidy CSV, or as a compressed HDF5 copy"))
    _define_reproduce(command("reproduce", "recompute the papers' published numbers"))
    _define_padrino(command("padrino", "list the models of the PADRINO database, or write one as a model file"))
    return root


# Options that several commands share


def _add_repeatable(command: ArgumentParser, flag: str, metavar: str, help: str) -> None:
    """Add an option that may be given many times, and arrives as a list of texts."""
    command.add_argument(flag, action="append", default=[], metavar=metavar, help=help)


def _add_model(
    command: ArgumentParser,
    metavar: str = "MODEL",
    help: str = "a built-in name (see 'ipmfast models'), a model file, or a matrix in a CSV file",
) -> None:
    command.add_argument("model", metavar=metavar, help=help)
    _add_repeatable(command, "--set", "NAME=VALUE", "change a parameter")
    _add_repeatable(command, "--mesh", "N", "cells for each continuous state; or STATE=N, or TRAIT=N")
    command.add_argument("--rule", choices=("midpoint", "galerkin", "gauss"), help="default: midpoint")


def _add_matrices(command: ArgumentParser) -> None:
    """What may follow a MODEL that is a matrix."""
    command.add_argument(
        "years", nargs="*", default=[], metavar="MATRIX", help="more matrices, for other types of year"
    )
    _add_repeatable(command, "--observable", "NAME=STAGE,STAGE", "for a matrix: record the total of these stages")


def _add_run_file(command: ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="a run file")


def _add_output(command: ArgumentParser, help: str, required: bool = False) -> None:
    command.add_argument("-o", "--output", required=required, metavar="FILE", help=help)
    command.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def _add_ignore(command: ArgumentParser) -> None:
    _add_repeatable(
        command, "--ignore", "COLUMN", 'pass over this column of the table; "*" for all that are no parameter'
    )


def _add_workers(command: ArgumentParser) -> None:
    command.add_argument("--threads", metavar="N", help="threads that share the work (default: all cores)")
    command.add_argument("--scheduler", metavar="ADDRESS", help="share the work on this Dask cluster")


# The options of each command, in the order in which --help lists them


def _define_run(run: ArgumentParser) -> None:
    _add_model(run)
    _add_matrices(run)
    run.add_argument("--steps", required=True, metavar="T", help="counts may be typed as 1e7")
    _add_output(run, "the HDF5 file to write", required=True)
    _add_repeatable(
        run,
        "--force",
        "NAME=SIGNAL",
        'force a parameter: "u=uniform(0.5,1.5)", "u=1+0.5*sin(t)" or u=rain.csv:column',
    )
    run.add_argument(
        "--short-series", default="refuse", choices=("refuse", "cycle", "resample"), help="what to do with a series"
    )
    run.add_argument("--replicates", metavar="R", help="independent runs (default: 1, or one for each row of --draws)")
    run.add_argument("--draws", metavar="TABLE", help="a CSV of parameter values; each replicate keeps one row")
    _add_ignore(run)
    run.add_argument("--seed", metavar="S", help="default: drawn, and recorded in the file")
    _add_repeatable(run, "--start", "START", "'equilibrium', a CSV or run file, STATE=DENSITY, or STAGE=NUMBER")
    run.add_argument("--every", default=1, metavar="K", help="record the totals every K steps")
    run.add_argument(
        "--state-every", metavar="K", help="record the whole state every K steps (default: first and last)"
    )
    run.add_argument("--burn-in", default=0, metavar="T", help="leave the first T steps out of the summary")
    _add_repeatable(run, "--threshold", "LEVEL", "time the first fall of the total below it; or SERIES=LEVEL")
    run.add_argument("--engine", default="auto", choices=("auto", "direct"), help="direct iterates the full operator")
    _add_workers(run)


def _define_analyze(analyze: ArgumentParser) -> None:
    _add_model(analyze)
    _add_matrices(analyze)
    _add_repeatable(analyze, "--range", "NAME=LOW,HIGH", "cover all forcing of u or v in a range")
    analyze.add_argument(
        "--sensitivity", action="store_true", help="add sensitivities and elasticities to every parameter"
    )
    analyze.add_argument("--json", action="store_true", help="print strict JSON")


def _define_sweep(sweep: ArgumentParser) -> None:
    _add_model(sweep)
    sweep.add_argument("table", metavar="TABLE", help="a CSV with a column for each parameter that varies")
    _add_output(sweep, "a CSV of the parameters and the results (default: on stdout)")
    _add_ignore(sweep)
    _add_repeatable(sweep, "--quantity", "NAME", "such as growth_rate; default: all the main ones that the model has")
    sweep.add_argument("--level", default=0.95, type=float, help="of the intervals that are printed (default: 0.95)")
    _add_workers(sweep)


def _define_ltre(ltre: ArgumentParser) -> None:
    _add_model(
        ltre, metavar="REFERENCE", help="a built-in name or a model file; --set, --mesh and --rule apply to both"
    )
    ltre.add_argument("other", nargs="?", metavar="TREATMENT", help="another model (default: the reference)")
    _add_repeatable(ltre, "--treatment", "NAME=VALUE", "change a parameter in the treatment alone")
    ltre.add_argument("--order", metavar="N", help="give exact interactions of at most N parameters (default: all)")
    ltre.add_argument("--json", action="store_true", help="print strict JSON")


def _define_check(check: ArgumentParser) -> None:
    _add_model(check)
    _add_matrices(check)
    check.add_argument("--tolerance", default=1e-4, type=float, help="for the suggested mesh (default: 1e-4)")


def _define_models(models: ArgumentParser) -> None:
    models.add_argument("name", nargs="?", metavar="NAME")


def _define_resume(resume: ArgumentParser) -> None:
    _add_run_file(resume)
    resume.add_argument("--steps", metavar="T", help="the new total, to extend the run")
    _add_repeatable(resume, "--force", "NAME=FILE:COLUMN", "a longer series that starts the same")
    _add_workers(resume)


def _define_plot(plot: ArgumentParser) -> None:
    _add_model(plot, metavar="FILE", help="a run file, or a model")
    _add_output(plot, "a .png, .pdf or .svg file (default: the run's name, as .png)")
    plot.add_argument(
        "--kind", choices=_RUN_PLOTS + _MODEL_PLOTS, help="the first four are for a run, the others for a model"
    )
    plot.add_argument("--name", help="the series, state, trait, rate or threshold to draw")
    plot.add_argument("--range", metavar="NAME=LOW,HIGH", help="the parameter of a bifurcation diagram")
    plot.add_argument("--log", action="store_true", help="use a logarithmic vertical axis")


def _define_export(export: ArgumentParser) -> None:
    _add_run_file(export)
    _add_output(export, "a .csv or .h5 file (default: CSV on stdout)")
    export.add_argument("--every", default=1, metavar="K", help="keep every K-th recorded row")
    export.add_argument("--state", metavar="NAME", help="write this state's stored densities, not the totals")


def _define_reproduce(reproduce: ArgumentParser) -> None:
    reproduce.add_argument("-o", "--output", metavar="FOLDER", help="also draw the papers' figures into this folder")
    reproduce.add_argument("--overwrite", action="store_true", help="replace figures that exist")


def _define_padrino(padrino: ArgumentParser) -> None:
    padrino.add_argument("folder", metavar="FOLDER", help="your copy of PADRINO's tables")
    padrino.add_argument("id", nargs="?", metavar="ID", help="the model to translate")
    padrino.add_argument(
        "--search", default="", metavar="WORDS", help="list only models whose species or citation has these"
    )
    _add_output(padrino, "the model file to write (default: stdout)")
