"""A compiled engine for integral projection models."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported when first used, so that `ipmfast --help` waits for none of NumPy, Numba and h5py.
_HOMES = {
    "errors": ("InputError", "ModelWarning"),
    "api.model": ("Model", "load", "lure", "thistle", "veratrum"),
    "api.system": ("System",),
    "results.run": ("Run",),
    "api.run_files": ("open", "resume"),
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
    from ipmfast.api.model import Model, load, lure, thistle, veratrum
    from ipmfast.api.run_files import open, resume
    from ipmfast.api.system import System
    from ipmfast.errors import InputError, ModelWarning
    from ipmfast.results.run import Run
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
