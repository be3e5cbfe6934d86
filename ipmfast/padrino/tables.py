"""Reading PADRINO's tables."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ipmfast.errors import InputError, located, unknown
from ipmfast.support.text_files import read_text, recoded
from ipmfast.support.validation import as_path

Row = dict[str, str]  # cells by their column's name; NA is the empty string
_RowsByModel = dict[str, list[Row]]

_LARGEST_TABLE = 500_000_000  # bytes; a table is read whole into memory
_DELIMITERS = ("\t", ",", ";")

# Each table that is read, and the columns that it must have beside ipm_id.
_NEEDED_COLUMNS = {
    "Metadata": ("species_accepted",),
    "StateVectors": ("expression", "n_bins"),
    "ContinuousDomains": ("state_variable", "lower", "upper"),
    "IpmKernels": ("kernel_id", "formula", "domain_start", "domain_end"),
    "VitalRateExpr": ("formula", "model_type", "kernel_id"),
    "ParameterValues": ("parameter_name", "parameter_value"),
    "IntegrationRules": ("integration_rule",),
    "ParSetIndices": ("vr_expr_name", "range"),
    "EnvironmentalVariables": ("vr_expr_name", "env_range", "env_function"),
}
_SEARCHED_COLUMNS = (
    "ipm_id",
    "species_accepted",
    "species_author",
    "tax_family",
    "kingdom",
    "organism_type",
    "authors",
    "pub_year",
    "apa_citation",
    "country",
    "population_name",
    "treatment",
)


@dataclass(frozen=True)
class Entry:
    """One published model in PADRINO, as `Database.search` lists it.

    Attributes
    ----------
    id : str
        PADRINO's name for the model, to pass to `Database.model` and `Database.cases`.
    species : str
        The accepted name of the species, such as "Cirsium canescens".
    authors : str
        The authors of the study, with semicolons between them. Empty if the tables do not say.
    year : str
        The year of publication. Empty if the tables do not say.
    citation : str
        The reference to the study, with its DOI if the tables give one.
    """

    id: str
    species: str
    authors: str
    year: str
    citation: str


class Tables:
    """The rows of every table in a folder, grouped by the model that they belong to."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        root = as_path(folder)
        if not (root / "Metadata.txt").is_file():
            raise InputError(f"{root}: is not a folder of PADRINO's tables; it has no Metadata.txt.")
        self._tables: dict[str, _RowsByModel] = {}
        for name, columns in _NEEDED_COLUMNS.items():
            path = root / f"{name}.txt"
            with located(os.fspath(path)):
                self._tables[name] = _read_table(path, columns)

    def rows(self, table: str, id: str) -> list[Row]:
        """The rows that one model has in one table, which may be none."""
        return self._tables[table].get(id, [])

    def metadata(self, id: str) -> Row:
        """A model's row of the Metadata table. An unknown model is refused."""
        models = self._tables["Metadata"]
        if id not in models:
            raise unknown("PADRINO model", id, models)
        return models[id][0]

    def entry(self, id: str) -> Entry:
        row = self.metadata(id)
        authors = row.get("authors", "")
        year = row.get("pub_year", "")
        citation = row.get("apa_citation") or f"{authors} ({year}). {row.get('journal', '')}."
        if row.get("doi"):
            citation += f" doi:{row['doi']}"
        species = row["species_accepted"].replace("_", " ")
        return Entry(id=id, species=species, authors=authors, year=year, citation=citation)

    def search(self, words: str) -> list[Entry]:
        """The models whose metadata hold all the words."""
        wanted = words.casefold().replace("_", " ").split()
        entries = []
        for id in self._tables["Metadata"]:
            row = self.metadata(id)
            text = " ".join(row.get(column, "") for column in _SEARCHED_COLUMNS).casefold()
            if all(word in text for word in wanted):
                entries.append(self.entry(id))
        return entries


def _read_table(path: Path, needed: Sequence[str]) -> _RowsByModel:
    text, unknown_code_page = read_text(path, _LARGEST_TABLE)
    if unknown_code_page:
        text = recoded(text)
    text = text.lstrip("\n")
    text = text.replace('\\"', '""')  # R escapes a quote with a backslash, and the csv module by doubling it
    try:
        return _parse_table(text, needed)
    except csv.Error as error:
        raise InputError(f"cannot be read: {error}.") from None


def _parse_table(text: str, needed: Sequence[str]) -> _RowsByModel:
    first_line = text.partition("\n")[0]
    delimiter = max(_DELIMITERS, key=first_line.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter)
    header = [name.strip().lower() for name in next(reader, [])]
    for column in ("ipm_id", *needed):
        if column not in header:
            raise InputError(f'has no column "{column}".')

    rows: _RowsByModel = {}
    for cells in reader:
        if not any(cell.strip() for cell in cells):
            continue
        surplus = cells[len(header) :]
        if len(cells) < len(header) or any(surplus):
            raise InputError(f"line {reader.line_num} has {len(cells)} cells, and the header {len(header)}.")
        row = {column: _cell_text(cell) for column, cell in zip(header, cells, strict=False)}
        rows.setdefault(row["ipm_id"], []).append(row)
    return rows


def _cell_text(cell: str) -> str:
    text = cell.strip()
    return "" if text in ("NA", "NULL") else text
