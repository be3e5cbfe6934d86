"""Writes docs/api.md from the docstrings of the public names: `python docs/make_api.py`.

The docstrings are in NumPy's style. Signatures are written without their annotations, which Python's versions print
differently; the types are in each docstring's list of parameters.
"""

import dataclasses
import inspect
import re
import textwrap
from pathlib import Path

import ipmfast
import ipmfast.padrino

PAGE = Path(__file__).with_name("api.md")
INTRODUCTION = """\
<!-- Do not edit this page. Change the docstring, and run: python docs/make_api.py -->

# API reference

Every public name, with the same help that `help(ipmfast.Model)` shows in Python. For the command line, see
`ipmfast --help`. The [glossary](glossary.md) explains the words and symbols."""

# Every public name, under what a user does with it
GROUPS = {
    "Make a model": ["load", "Model", "matrix", "lure", "thistle", "veratrum"],
    "Put it on a mesh, and check it": ["System", "Check", "Problem", "Convergence"],
    "Find growth rates and equilibria": ["Analysis", "Equilibrium", "Bounds", "Condition", "Invasion"],
    "Describe the life history": ["Demography", "Cohort", "Event"],
    "Find which rates matter": ["Sensitivities", "Surface", "ltre", "LTRE"],
    "Vary the parameters": ["Sweep", "Bifurcation"],
    "Find growth in varying years": [
        "ForcedGrowth",
        "StochasticGrowth",
        "StochasticSensitivity",
        "Elasticity",
        "StandardErrors",
    ],
    "Read or resume a simulation": ["open", "resume", "Run", "Summary", "Statistics", "ExtinctionCurve", "Settings"],
    "Import from PADRINO": ["Database", "Entry"],
    "Handle errors and warnings": ["InputError", "ModelWarning"],
}
PACKAGE_OF = {name: package for package in (ipmfast, ipmfast.padrino) for name in package.__all__}
LONGEST_SIGNATURE = 100  # characters on one line, which a browser shows without scrolling


def value_of(name: str) -> object:
    """The object with a public name."""
    return getattr(PACKAGE_OF[name], name)


def members_of(name: str) -> dict[str, object]:
    """The public methods and properties of a class, in the order of its source, under names such as "Model.save".

    Its fields and plain attributes are described in the class's own docstring.
    """
    value = value_of(name)
    if not inspect.isclass(value):
        return {}
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    return {
        f"{name}.{member}": getattr(value, member)
        for member, definition in vars(value).items()
        if not member.startswith("_") and member not in fields and hasattr(definition, "__get__")
    }


def title_of(name: str) -> str:
    """A name as a user types it. A class of `ipmfast` stands alone, since most are results that nobody types."""
    if name not in PACKAGE_OF or (PACKAGE_OF[name] is ipmfast and inspect.isclass(value_of(name))):
        return name
    return f"{PACKAGE_OF[name].__name__}.{name}"


def link(label: str, name: str) -> str:
    """A link to the heading of a public name or a member."""
    return f"[`{label}`](#{title_of(name).lower().replace('.', '')})"


def prose(text: str) -> str:
    """Text as Markdown. Public names become links, and signs that Markdown would read as markup are escaped."""
    pieces = re.split(r"(``.+?``|`.+?`)", " ".join(text.split()))
    for i, piece in enumerate(pieces):
        if not piece.startswith("`"):
            pieces[i] = re.sub(r"([*<$~]|(?<!\w)_)", r"\\\1", piece)
            continue
        code = piece.strip("`")
        owner = code.partition(".")[0]
        is_public = owner in PACKAGE_OF and (code == owner or code in members_of(owner))
        pieces[i] = link(code, code) if is_public else f"`{code}`"
    return "".join(pieces)


def paragraphs(text: str) -> list[str]:
    """Running text, which may hold examples and lists."""
    blocks = []
    for paragraph in filter(None, text.strip("\n").split("\n\n")):
        if paragraph.startswith(">>>"):
            blocks.append(f"```pycon\n{paragraph}\n```")
        else:
            lines = re.split(r"\n(?= *- )", paragraph)  # each item of a list starts a line
            blocks.append("\n".join(map(prose, lines)))
    return blocks


def type_text(text: str) -> str:
    """A type such as "list of Entry", with links to the public classes."""
    return prose(re.sub(r"\b[A-Z]\w+", lambda word: f"`{word[0]}`" if word[0] in PACKAGE_OF else word[0], text))


def bullets(heading: str, text: str) -> str:
    """A section such as Parameters, whose entries are a line "name : type" or "type", and an indented description."""
    lines = []
    for entry in re.split(r"\n(?=\S)", text.strip()):
        first_line, _, description = entry.partition("\n")
        name, colon, kind = first_line.partition(" : ")
        if heading == "See Also":
            label, description = prose(f"`{name}`"), kind + description
        elif colon:
            label = f"`{name}` ({type_text(kind)})"
        elif heading in ("Parameters", "Attributes"):
            label = f"`{name}`"
        else:
            label = type_text(first_line)
        item = f"{label}: " + "\n".join(paragraphs(description)) if description else label
        lines.append("- " + item.replace("\n", "\n  "))
    return "\n".join(lines)


def signature(title: str, function: object) -> str:
    """How a function is called, as a block of code."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    call = f"{title}{inspect.Signature(parameters)}"
    return "```text\n" + textwrap.fill(call, LONGEST_SIGNATURE, subsequent_indent="    ") + "\n```"


def entry(level: str, title: str, value: object) -> list[str]:
    """The blocks of Markdown for one function, class, method or property."""
    if not value.__doc__:
        raise ValueError(f"{title} is public, and needs a docstring.")
    summary, *rest = re.split(r"^(.+)\n-{3,}\n", inspect.cleandoc(value.__doc__), flags=re.MULTILINE)
    sections = dict(zip(rest[::2], rest[1::2], strict=True))

    blocks = [f"{level} `{title}`"]
    is_result = inspect.isclass(value) and "Parameters" not in sections  # so users never call it
    if callable(value) and not is_result:
        blocks.append(signature(title, value))
    blocks += paragraphs(summary)
    for heading, text in sections.items():
        blocks.append(f"**{heading}**")
        blocks += paragraphs(text) if heading in ("Examples", "Notes") else [bullets(heading, text)]
    return blocks


def page() -> str:
    """The text of the whole reference."""
    grouped = {name for names in GROUPS.values() for name in names}
    if misplaced := sorted(grouped ^ set(PACKAGE_OF)):
        raise ValueError(f"GROUPS in docs/make_api.py must list just the public names. Add or remove {misplaced}.")

    contents = ["| to | see |", "|---|---|"]
    blocks = []
    for group, names in GROUPS.items():
        contents.append(f"| {group} | {', '.join(link(name, name) for name in names)} |")
        blocks.append(f"## {group}")
        for name in names:
            blocks += entry("###", title_of(name), value_of(name))
            members = members_of(name)
            if members:
                links = [link(member.partition(".")[2], member) for member in members]
                blocks.append(f"**Methods and properties:** {', '.join(links)}")
            for member, value in members.items():
                blocks += entry("####", member, value)
    return "\n\n".join([INTRODUCTION, "\n".join(contents), *blocks]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
