"""Work that need not be done again while the parameters on which it depends keep their values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from typing import Any, TypeVar

from ipmfast.language.functions import Values

MOST_REMEMBERED = 2000  # results, of up to 20 kB each

Result = TypeVar("Result")


class Memory:
    """The last result of each piece of work on one mesh. A model at other values mostly repeats them."""

    def __init__(self) -> None:
        self._last: dict[Hashable, tuple[list[float], Any]] = {}

    def recall(
        self, key: Hashable, work: Callable[[], Result], values: Values | None = None, names: Collection[str] = ()
    ) -> Result:
        """The result of `work`, which is done again only if the value of one of the `names` has changed."""
        values = values or {}
        numbers = [values[name] for name in sorted(names) if isinstance(values.get(name), float)]  # lists are fixed
        last = self._last.get(key)
        if last is None or last[0] != numbers:
            last = (numbers, work())
            if len(self._last) >= MOST_REMEMBERED:
                self._last.clear()
            self._last[key] = last
        result: Result = last[1]
        return result
