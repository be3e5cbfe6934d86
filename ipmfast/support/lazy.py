"""`cached_property`, for objects that several threads use at once.

Up to Python 3.11, that of functools holds one lock for all the objects of a class. Threads that each analyse a model of
their own would then take turns, and could wait for one another for ever.
"""

import functools
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING or sys.version_info >= (3, 12):
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value
