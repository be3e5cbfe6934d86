"""Imports run one way, and the built package is whole."""

import ast
import tomllib
from pathlib import Path

import ipmfast

ROOT = Path(__file__).parent.parent
LAYERS = "errors kernels text drafts columns language models discrete forcing engine runs starts analysis bifurcation"
LAYERS += " system model files padrino published cli __main__"


def imported(path, package):
    """The top-level parts of ipmfast that a file imports at run time."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    tree.body = [
        part for part in tree.body if not (isinstance(part, ast.If) and "TYPE_CHECKING" in ast.unparse(part.test))
    ]
    for part in ast.walk(tree):
        if isinstance(part, ast.ImportFrom) and part.level == len(package) + 1 and part.module:
            yield part.module.split(".")[0]


def test_imports_run_one_way():
    rank = {name: i for i, name in enumerate(LAYERS.split())}
    rank["plots"] = rank["runs"]  # results draw themselves, and the plots only read them
    for path in [*ROOT.glob("ipmfast/*.py"), *ROOT.glob("ipmfast/*/*.py")]:
        *package, _ = parts = path.relative_to(ROOT / "ipmfast").with_suffix("").parts
        for target in imported(path, package) if parts[0] in rank else ():
            assert rank[target] <= rank[parts[0]], f"{path.name} imports {target}"
    for path in ROOT.glob("kernels/*.py"):
        assert not any(
            word in path.read_text(encoding="utf-8") for word in ("from ..", "ipmfast", "h5py", "matplotlib")
        )


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {f"ipmfast.{path.parent.name}" for path in ROOT.glob("ipmfast/*/__init__.py")} <= set(listed)


def test_the_public_names():
    assert all(callable(getattr(ipmfast, name)) for name in ipmfast.__all__)
