"""A translator from the tables of PADRINO, the database of published IPMs, to ordinary model files."""

from __future__ import annotations

import os

from ipmfast.api.model import Model
from ipmfast.padrino.tables import Entry, Tables
from ipmfast.padrino.translation import Translation

__all__ = ["Database", "Entry"]


class Database:
    """Your own copy of PADRINO's tab-separated tables, in one folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._tables = Tables(folder)

    def search(self, words: str = "") -> list[Entry]:
        """The models whose id, species, kind, place or citation hold all the words."""
        return self._tables.search(words)

    def model(self, id: str) -> Model:
        """Raises InputError, with the reason, for a model that cannot be translated."""
        return Translation(self._tables, id).model()

    def cases(self, id: str) -> dict[str, dict[str, float]]:
        """For each combination of years or sites, by PADRINO's name for it, the parameters that select it."""
        return Translation(self._tables, id).indices.cases()
