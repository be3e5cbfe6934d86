"""Libraries that ipmfast does not need, but whose objects it gives when asked."""

import importlib
from types import ModuleType

from ipmfast.errors import InputError


def optional_library(name: str, needed_by: str) -> ModuleType:
    """Import one, or say what to install. `needed_by` is what the user asked for, such as "to_pandas()"."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{needed_by} needs {name}; install it with: pip install {name}") from None
