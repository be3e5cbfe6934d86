"""Series from the objects of pandas and xarray, with the checks that a file gets. Neither library is imported."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ipmfast.columns.cells import Column, as_text, is_numeric, name_key
from ipmfast.columns.clock import Place, check_times, find_clock, names_the_time
from ipmfast.columns.missing import coded_as_missing
from ipmfast.columns.series import Series
from ipmfast.errors import InputError, quoted, warn
from ipmfast.support.validation import as_finite

_UNCHECKED = "pass its .to_numpy(), which is taken as it is"
_CODE_ATTRIBUTES = ("_FillValue", "missing_value")  # of the CF conventions
_INDEX = "index"


def is_labelled(value: object) -> bool:
    """Whether it is a Series or DataFrame of pandas, or a DataArray or Dataset of xarray."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__}
    known = {("pandas", "Series"), ("pandas", "DataFrame"), ("xarray", "DataArray"), ("xarray", "Dataset")}
    return not kinds.isdisjoint(known)


def labelled_series(given: Any) -> Series:
    """The values, a row for each time, if the index or a column of years or dates shows no gap."""
    given = _one_variable(given)
    data, columns = _split_xarray(given) if hasattr(given, "dims") else _split_pandas(given)
    values = labelled_values(data)
    name = getattr(data, "name", None) if data.ndim == 1 or hasattr(data, "dims") else None
    source = f"<{type(given).__name__}>" if name is None else f"<{type(given).__name__} {quoted(name)}>"
    clock = find_clock(columns)
    if clock is not None:
        return Series(values, source, check_times(columns, clock, Place(source, _position, _UNCHECKED)))
    for label, cells in columns.items():
        if is_numeric(cells) and len(np.unique(np.diff(cells))) > 1:  # it may only number a larger table's rows
            warn(
                f"{source}: its {label} does not rise evenly, so rows may be missing; they are used from the top down. "
                f"If that is meant, {_UNCHECKED}."
            )
            break
    return Series(values, source, None)


def labelled_values(given: Any) -> NDArray[np.float64]:
    """The values, if none is missing or is a code for that."""
    given = _one_variable(given)
    try:
        values = np.asarray(given.astype(float))
    except (TypeError, ValueError):
        values = None
    if values is None or np.asarray(given).dtype.kind in "mM":  # dates and durations would pass as numbers
        raise InputError('it holds something other than numbers; pass only the values, as in table["rain"].')
    if values.ndim and np.isnan(values).any():
        raise InputError(f"{_position(np.argwhere(np.isnan(values))[0, 0])} has no value; fill the gap.")
    values = as_finite("the series", values, (1, 2))

    attributes = [np.ravel(given.attrs[name]) for name in _CODE_ATTRIBUTES if name in given.attrs]
    declared = [code for codes in attributes if codes.dtype.kind in "iuf" for code in codes]
    coded = coded_as_missing(values, declared)
    if coded.any():
        raise InputError(
            f"{_position(np.argwhere(coded)[0, 0])} has {as_text(values[coded][0])}, which looks like a code for a "
            f"missing value ({coded.sum():,} of {coded.size:,} values); fill the gap or, if it is real, {_UNCHECKED}."
        )
    return values


def _position(row: int) -> str:
    return f"position {row:,}"


def _one_variable(given: Any) -> Any:
    """A Dataset's only variable. Anything else is left as it is."""
    if not hasattr(type(given), "data_vars"):
        return given
    names = list(given.data_vars)
    if len(names) != 1:
        raise InputError(f'the Dataset has {len(names)} variables; pass one of them, as in data["rain"].')
    return given[names[0]]


def _tells_time(name: object, cells: Any) -> bool:
    """By its name, or by holding NumPy's dates."""
    return names_the_time(name_key(str(name))) or cells.dtype.kind == "M"


def _split_xarray(array: Any) -> tuple[Any, dict[str, Column]]:
    """The array with time as its first dimension, and the coordinates along that."""
    if array.ndim == 0:
        return array, {}
    times = [name for name in array.dims if _tells_time(name, array[name])]
    if len(times) == 1:
        array = array.transpose(times[0], ...)
    along = {name: cells for name, cells in array.coords.items() if cells.dims == array.dims[:1]}
    return array, {name_key(str(name)): _as_column(cells.to_index()) for name, cells in along.items()}


def _split_pandas(table: Any) -> tuple[Any, dict[str, Column]]:
    """The table without its columns of years or dates; and those, with the levels of its index."""
    columns = {}
    if table.ndim == 2:
        times = [name for name, cells in table.items() if _tells_time(name, cells)]
        if len(times) < table.shape[1]:
            columns = {name_key(str(name)): _as_column(table[name]) for name in times}
            table = table.drop(columns=times)
    for level, name in enumerate(table.index.names):
        columns.setdefault(name_key(str(name or _INDEX)), _as_column(table.index.get_level_values(level)))
    return table, columns


def _as_column(labels: Any) -> Column:
    """Numbers as they are, and dates, periods and all else as the text that a file would hold."""
    if labels.dtype.kind in "iuf":
        return np.asarray(labels.astype(float))
    if str(labels.dtype).startswith("period[W"):  # a week is written as two dates
        labels = labels.array.to_timestamp()
    if labels.dtype.kind == "m":
        return np.asarray(labels) / np.timedelta64(1, "D")
    return np.array([str(label).encode(errors="replace") or b" " for label in labels.astype(str)], dtype=bytes)
