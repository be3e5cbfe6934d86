"""A clone without links, and the cache of compiled routines."""

import os
import shutil
from pathlib import Path

from helpers import python

ROOT = Path(__file__).parent.parent


def test_a_clone_without_links_works():
    links = shutil.ignore_patterns("__pycache__", "kernels", "data")
    for folder in ("ipmfast", "kernels", "data"):
        shutil.copytree(ROOT / folder, folder, ignore=links)
    for link in ("kernels", "data"):
        Path("ipmfast", link).write_text(f"../{link}", encoding="utf-8")
    code = """
import os, sys
sys.path.insert(0, os.getcwd())
import ipmfast.kernels.jit
ipmfast.load("soay")
assert ipmfast.kernels.jit.__file__.startswith(os.getcwd())
"""
    assert python(code).stderr == b""


CACHED = """
import os, sys
sys.path.insert(0, os.getcwd())
from routine import double
print(double(4), sum(double.stats.cache_hits.values()))
"""


def cached_call(prelude="", **environment):
    """The result of a compiled routine in a new process, and whether it came from the cache."""
    if not Path("routine.py").exists():
        source = "from ipmfast.kernels.jit import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
        Path("routine.py").write_text(source, encoding="utf-8")
    done = python(prelude + CACHED, NUMBA_CACHE_DIR=os.path.abspath("cache"), **environment)
    assert done.stderr == b""
    return done.stdout.decode().split()


def test_a_damaged_cache_is_rebuilt():
    assert cached_call() == ["8", "0"]
    for pattern in ("*.nbi", "*.nbc"):
        (file,) = Path("cache").rglob(pattern)
        file.write_bytes(b"")
        assert cached_call() == ["8", "0"]
    assert cached_call() == ["8", "1"]


def test_a_full_disk_only_loses_the_cache():
    full = """
from numba.core.caching import IndexDataCacheFile
def full(*_):
    raise OSError(28, "No space left on device")
IndexDataCacheFile._open_for_write = full
"""
    assert cached_call(full) == ["8", "0"]


def test_each_kind_of_processor_has_its_own_cache_files():
    cached_call()
    cached_call(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert len(list(Path("cache").rglob("*.nbi"))) == 2


def test_disabled_compilation_is_named():
    done = python("from ipmfast.cli import main; exit(main(['analyze', 'thistle']))", NUMBA_DISABLE_JIT="1")
    assert done.returncode == 2
    assert done.stderr.decode().startswith("ipmfast: NUMBA_DISABLE_JIT is set")
