"""The examples of the README and of docs/ are run, page by page and in order."""

import re
import shlex
import shutil
import subprocess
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


def anchors_of(page):
    """Its headings, as a link spells them."""
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8").lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page):
    text, names = page.read_text(encoding="utf-8"), {}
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
            if (
                shutil.which("Rscript")
                and not subprocess.run(
                    ["Rscript", "-e", "library(ncdf4); library(rhdf5)"], capture_output=True
                ).returncode
            ):
                subprocess.run(["Rscript", "-"], input=code, text=True, check=True)
        elif language == "powershell":  # the same commands as for a POSIX shell
            last_command = code.strip().rsplit("\\", 1)[1]
            assert f".venv/bin/{last_command}\n" in text
        else:
            Path(code.split()[1]).write_text(code, encoding="utf-8")
    pyplot.close("all")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        assert not anchor or anchor in anchors_of(page.parent / target), anchor
