"""Machine code kept on disk. The cache only saves time, so no fault in it may stop a run."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
from numba import config
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features


def _digest() -> str:
    """Of two things that Numba leaves out of a cache file's name.

    One is the source of callees in other files. The other is the processor: two kinds of node that compile into one
    home folder at once could take the same name, and one would later run the other's instructions.
    """
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    settings: Any = config  # its attributes are made as Numba is imported
    name = llvm.get_host_cpu_name() if settings.CPU_NAME is None else settings.CPU_NAME
    features = get_host_cpu_features() if settings.CPU_FEATURES is None else settings.CPU_FEATURES
    processor = f"{llvm.get_process_triple()} {name} {features}"
    return hashlib.sha256(b"".join([*sources, processor.encode()])).hexdigest()[:12]


_DIGEST = _digest()


class ForgivingCache(FunctionCache):
    """Numba's cache of one routine, in which a damaged file counts as none, and a full disk as no fault."""

    def __init__(self, function: Callable[..., Any]) -> None:
        function.__qualname__ += f"_{_DIGEST}"  # Numba names the files after this
        super().__init__(function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()  # an empty index, which the next save can add to
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # saving reads the index too
            super().save_overload(sig, data)
