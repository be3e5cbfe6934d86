"""The examples of the README and of docs/ are run, page by page and in order."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot
from test_padrino import write

from ipmfast.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def shell(line):
    """Runs the calls of ipmfast in a line; setting up a venv is left to CI."""
    calls = [shlex.split(call) for call in re.findall(r"(?:^|bin/|\|\| )ipmfast (.*?)(?= \|\||$)", line)]
    assert not calls or any(main(call) == 0 for call in calls), line


def run_in_r(code):
    """If R is installed, with the libraries that the code loads."""
    loading = "; ".join(["1", *re.findall(r"library\(\w+\)", code)])
    if shutil.which("Rscript") and not subprocess.run(["Rscript", "-e", loading], capture_output=True).returncode:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        subprocess.run(["Rscript", "-"], input=code, text=True, check=True, env=os.environ | {"PATH": path})


def anchors_of(page):
    """Its headings, as a link spells them."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8").lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page):
    text, names = page.read_text(encoding="utf-8"), {}
    shutil.copy(ROOT / "docs" / "census.csv", ".")
    if page.name == "padrino.md":
        write(species_accepted="Cirsium_fictum")
        text = text.replace("FOLDER", ".").replace("aaa329", "toy001")
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.splitlines():
                shell(line)
        elif language == "r":
            run_in_r(code)
        elif language == "powershell":  # the same commands as for a POSIX shell
            last_command = code.strip().rsplit("\\", 1)[1]
            assert f".venv/bin/{last_command}\n" in text
        else:
            Path(code.split()[1]).write_text(code, encoding="utf-8")
    pyplot.close("all")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        assert not anchor or anchor in anchors_of(page.parent / target), anchor


def test_the_tutorial_goes_from_census_to_interval_in_25_lines_and_states_its_results():
    text = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    to_the_interval, to_the_risk = re.findall(r"```python\n(.*?)```", text, re.DOTALL)[:2]
    assert len(to_the_interval.splitlines()) <= 25
    shutil.copy(ROOT / "docs" / "census.csv", ".")
    names = {}
    exec(to_the_interval + to_the_risk.partition("\n")[0], names)
    low, high = names["sweep"].interval("growth_rate")
    assert low < 1.02026 < high
    assert (
        f"Lambda is {names['system'].analyze().growth_rate:.3f}, with a 95% interval from {low:.3f} to {high:.3f}."
        in text
    )
    assert f"which is {(names['run'].total.min(axis=0) < 50).mean():.0%}." in text
