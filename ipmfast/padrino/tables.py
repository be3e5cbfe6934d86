"""Reading PADRINO's tables."""

from __future__ import annotations

import csv
import io
import os
from dataclasses import dataclass
from pathlib import Path

from ipmfast.errors import InputError, located, unknown
from ipmfast.support.text_files import read_text, recoded
from ipmfast.support.validation import as_path

Row = dict[str, str]  # NA is the empty string

_COLUMNS = {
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
_SEARCHED = ("ipm_id", "species_accepted", "species_author", "tax_family", "kingdom", "organism_type", "authors")
_SEARCHED_TOO = ("pub_year", "apa_citation", "country", "population_name", "treatment")


@dataclass(frozen=True)
class Entry:
    id: str
    species: str
    authors: str
    year: str
    citation: str


def _read(path: Path, needed: tuple[str, ...]) -> dict[str, list[Row]]:
    text, legacy = read_text(path, 500_000_000)
    lines = (recoded(text) if legacy else text).lstrip("\n")
    delimiter = max("\t,;", key=lines.partition("\n")[0].count)
    found: dict[str, list[Row]] = {}
    try:
        reader = csv.reader(io.StringIO(lines.replace('\\"', '""')), delimiter=delimiter)
        header = [name.strip().lower() for name in next(reader, [])]
        for column in {"ipm_id", *needed} - set(header):
            raise InputError(f'has no column "{column}".')
        for cells in filter(lambda cells: any(map(str.strip, cells)), reader):
            if len(cells) < len(header) or any(cells[len(header) :]):
                raise InputError(f"line {reader.line_num} has {len(cells)} cells, and the header {len(header)}.")
            row = {
                key: "" if cell.strip() in ("NA", "NULL") else cell.strip()
                for key, cell in zip(header, cells, strict=False)
            }
            found.setdefault(row["ipm_id"], []).append(row)
    except csv.Error as error:
        raise InputError(f"cannot be read: {error}.") from None
    return found


class Tables:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        root = as_path(folder)
        if not (root / "Metadata.txt").is_file():
            raise InputError(f"{root}: is not a folder of PADRINO's tables; it has no Metadata.txt.")
        self._tables = {}
        for name, columns in _COLUMNS.items():
            with located(os.fspath(root / f"{name}.txt")):
                self._tables[name] = _read(root / f"{name}.txt", columns)

    def rows(self, table: str, id: str) -> list[Row]:
        return self._tables[table].get(id, [])

    def metadata(self, id: str) -> Row:
        if id not in self._tables["Metadata"]:
            raise unknown("PADRINO model", id, self._tables["Metadata"])
        return self._tables["Metadata"][id][0]

    def entry(self, id: str) -> Entry:
        row = self.metadata(id)
        authors, year, doi = (row.get(key, "") for key in ("authors", "pub_year", "doi"))
        citation = row.get("apa_citation") or f"{authors} ({year}). {row.get('journal', '')}."
        return Entry(id, row["species_accepted"].replace("_", " "), authors, year, citation + f" doi:{doi}" * bool(doi))

    def search(self, words: str) -> list[Entry]:
        def matches(row: Row) -> bool:
            text = " ".join(row.get(key, "") for key in (*_SEARCHED, *_SEARCHED_TOO)).casefold()
            return all(word in text for word in words.casefold().replace("_", " ").split())

        return [self.entry(id) for id, rows in self._tables["Metadata"].items() if matches(rows[0])]
