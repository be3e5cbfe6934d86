"""Small models and shortcuts that several test files use."""

import os
import subprocess
import sys

import pytest

import ipmfast
from ipmfast.cli import main

quiet = pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
RULES = ("midpoint", "galerkin", "gauss")
ENGINES = ("auto", "direct")


def variant(name, edit=None, **parameters):
    """A built-in model with parameters added or changed, and its parts edited in place by `edit`."""
    parts = ipmfast.load(name).parts
    parts["parameters"] |= parameters
    if edit:
        edit(parts)
    return ipmfast.Model(**parts)


def recruiting(name, **entries):
    """A built-in model with entries of its recruitment replaced, or dropped if None."""

    def edit(parts):
        parts["recruitment"] = {
            key: value for key, value in (parts["recruitment"] | entries).items() if value is not None
        }

    return variant(name, edit)


def appendix_b(establishment="power(1, 0.33)"):
    """Franco's Appendix B: plants above 1/2 neither reproduce nor shrink below it."""
    return ipmfast.Model(
        states={"plants": {"domain": [0, 1], "mesh": 200, "initial": "10 * (x > 0.5)"}},
        transitions=[
            {
                "from": "plants",
                "to": "plants",
                "kind": "survival",
                "kernel": "where(x > 0.5, 3.2 * max(x_next - 0.5, 0), 0.8)",
            }
        ],
        recruitment={
            "offspring": {"plants": "40 * max(0.5 - x, 0)"},
            "recruits": {"plants": "1"},
            "establishment": establishment,
        },
    )


def matrix_model(survival, births):
    """A linear model from its two matrices."""
    return ipmfast.Model(
        parameters={"P": survival, "F": births},
        states={"n": {"classes": len(survival), "initial": "x == 0"}},
        transitions=[
            {"from": "n", "to": "n", "kind": kind, "kernel": f"{key}[x_next, x]"}
            for kind, key in (("survival", "P"), ("reproduction", "F"))
        ],
    )


def to_the_digits(*written):
    """Published numbers, given as text, to compare with: each within half a unit of its last digit."""
    return [pytest.approx(float(text), abs=0.5 * 10.0 ** -len(text.split(".")[1])) for text in written]


def command(capsys, *arguments):
    """The status, stdout and stderr of the command line, run in this process."""
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


def spawn(*arguments, **options):
    line = [sys.executable, "-m", "ipmfast", *map(str, arguments)]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def python(code, **environment):
    """Run some code in a new process, with these variables added to its environment."""
    environment = {**os.environ, **environment}
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, timeout=600)
