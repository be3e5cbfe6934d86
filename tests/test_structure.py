"""The shape of the code: imports run one way, privates stay private, and all that is public has help."""

import ast
import dataclasses
import doctest
import graphlib
import importlib
import inspect
import re
import tomllib
from pathlib import Path

import pytest
from matplotlib import pyplot

import ipmfast
import ipmfast.padrino

ROOT = Path(__file__).parent.parent
LAYERS = [
    "errors",
    "kernels",
    "support",
    "columns",
    "language",
    "definition",
    "discrete",
    "forcing",
    "engine",
    "storage",
    "simulation",
    "analysis.algebra",
    "analysis.theorems",
    "analysis.density",
    "analysis.demography",
    "analysis.checks",
    "analysis.sweeps",
    "analysis.ltre",
    "analysis.years",
    "plots",
    "results",
    "api",
    "padrino",
    "published",
    "cli",
    "__main__",
]


def source_files():
    """Each module's file, by its name within the package."""
    files = {f"kernels.{path.stem}": path for path in ROOT.glob("kernels/*.py")}
    for path in ROOT.glob("ipmfast/**/*.py"):
        parts = path.relative_to(ROOT / "ipmfast").with_suffix("").parts
        if parts[0] not in ("kernels", "data", "__init__"):
            files[".".join(parts)] = path
    return {name.removesuffix(".__init__"): path for name, path in files.items()}


TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in source_files().items()}
PUBLIC = {name: getattr(package, name) for package in (ipmfast, ipmfast.padrino) for name in package.__all__}
CLASSES = [name for name, value in PUBLIC.items() if inspect.isclass(value) and not issubclass(value, Exception)]


def imports_of(module):
    """The modules of ipmfast that one imports, wherever it does so: also in a function, or only for its types."""
    imported = set()
    for statement in ast.walk(TREES[module]):
        if not isinstance(statement, ast.ImportFrom):
            continue
        if statement.level:
            assert module.startswith("kernels"), f"{module} has a relative import"
            origin = f"kernels.{statement.module or ''}".rstrip(".")
        elif statement.module.startswith("ipmfast."):
            origin = statement.module.removeprefix("ipmfast.")
        else:
            continue
        for alias in statement.names:
            assert not alias.name.startswith("_"), f"{module} imports the private {alias.name}"
            submodule = f"{origin}.{alias.name}"
            imported.add(submodule if submodule in TREES else origin)
    return imported


def layer_of(module):
    (layer,) = [i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")]
    return layer


def test_imports_point_down_the_layers_and_form_no_cycle():
    graph = {module: imports_of(module) for module in TREES}
    for module, imported in graph.items():
        for other in imported:
            assert layer_of(other) <= layer_of(module), f"{module} imports {other}"
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError


def test_the_kernels_know_nothing_of_the_rest():
    for path in ROOT.glob("kernels/*.py"):
        assert not re.search(r"from \.\.|ipmfast|h5py|matplotlib", path.read_text(encoding="utf-8")), path.name


def test_no_module_uses_a_private_attribute_of_another():
    of_libraries = {"_replace", "_asdict", "_fields", "_getframe", "_cache"}
    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        own |= {
            node.attr for node in attributes if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
        }
        private = {node.attr for node in attributes if re.match(r"_[^_]", node.attr)}
        assert private <= own | of_libraries, f"{module} uses {private - own - of_libraries}"


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [path.parent.relative_to(ROOT) for path in ROOT.glob("ipmfast/**/__init__.py")]
    assert {".".join(folder.parts) for folder in folders} <= set(listed)


def attributes_of(cls):
    """Its fields, and what its constructor sets."""
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return fields + re.findall(r"self\.(\w+)(?::[^=\n]+)? = ", inspect.getsource(cls))


@pytest.mark.parametrize("name", PUBLIC)
def test_all_that_is_public_has_help(name):
    value = PUBLIC[name]
    assert value.__doc__
    if name not in CLASSES:
        return
    for member in vars(value):
        if not member.startswith("_") and member not in attributes_of(value):
            assert inspect.getdoc(getattr(value, member)), member
    described = re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(value), re.MULTILINE)
    for attribute in attributes_of(value):
        assert attribute.startswith("_") or attribute in ", ".join(described).split(", "), attribute


@pytest.mark.parametrize("name", CLASSES)
def test_no_public_class_prints_its_address(name):
    assert PUBLIC[name].__repr__ is not object.__repr__


WITH_EXAMPLES = [f"ipmfast.{name}" for name, path in source_files().items() if ">>>" in path.read_text("utf-8")]


@pytest.mark.parametrize("module", ["ipmfast", *WITH_EXAMPLES])
def test_the_examples_in_the_help_run(module):
    results = doctest.testmod(importlib.import_module(module))
    pyplot.close("all")
    assert results.attempted and not results.failed
