"""A compiled engine for integral projection models."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported when first used, so that `ipmfast --help` waits for none of NumPy, Numba and h5py.
_HOMES = {
    "errors": ("InputError", "ModelWarning"),
    "model": ("Model", "load", "lure", "thistle", "veratrum"),
    "system": ("System",),
    "runs.run": ("Run",),
    "files": ("open", "resume"),
}
__all__ = [
    "InputError",
    "Model",
    "ModelWarning",
    "Run",
    "System",
    "load",
    "lure",
    "open",
    "resume",
    "thistle",
    "veratrum",
]

if TYPE_CHECKING:
    from .errors import InputError, ModelWarning
    from .files import open, resume
    from .model import Model, load, lure, thistle, veratrum
    from .runs.run import Run
    from .system import System
else:

    def __getattr__(name: str) -> Any:
        if name == "padrino":
            return importlib.import_module(".padrino", __name__)
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f".{module}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
