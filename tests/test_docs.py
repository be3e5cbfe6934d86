"""The README and docs/: their examples run, their links lead somewhere, and the API reference is up to date."""

import os
import re
import runpy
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


def without_code(page):
    """Its text, less the blocks of code, in which a comment looks like a heading."""
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def links_of(page):
    """The file and the anchor of each link within the repository."""
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", without_code(page))
    return {(page.parent / target if target else page, anchor) for target, anchor in links}


def anchors_of(page):
    """Its headings, as a link spells them."""
    headings = re.findall(r"^#+ (.*)", without_code(page).lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page):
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
        elif language in ("toml", "csv"):  # a file for later examples, with its name in its first line
            Path(code.split()[1]).write_text(code, encoding="utf-8")
        else:  # the API reference's examples are doctests, which test_structure.py runs
            assert language in ("pycon", "text")
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_one_place(page):
    for target, anchor in links_of(page):
        assert target.exists()
        assert not anchor or anchors_of(target).count(anchor) == 1, f"{target.name}#{anchor}"


def test_the_readme_lists_every_page():
    assert set(PAGES[1:]) <= {target for target, _ in links_of(ROOT / "README.md")}


def test_the_api_reference_is_up_to_date():
    """Making the page also fails if a public name or member has no docstring, or a name is in no group."""
    made = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    is_up_to_date = made == (ROOT / "docs" / "api.md").read_text(encoding="utf-8")  # pytest's diff would be slow
    assert is_up_to_date, "docs/api.md is out of date. Renew it with: python docs/make_api.py"


def test_the_readme_states_the_results_of_its_example():
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    pyplot.close("all")
    assert f"# {names['sheep'].analyze().growth_rate:.2f}:" in text
    assert f"# {names['run'].summary.extinction_curve().probability[-1]:.0%} of" in text
    assert Path("sheep.png").exists()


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
