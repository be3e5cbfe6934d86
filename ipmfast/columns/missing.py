"""Numbers that stand for a missing value, such as -9999."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

_NINES = [99.9, 99.99, 99.999, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999]
_OF_MACHINES = [32767, 32768, 65535, 2**31, 1e20, 9.999e20, 1e30, 1e35, 1e36, 9.96921e36, 9.97e36, 1e37, 1e38]
_LARGEST_SINGLES = [3.4e38, 3.40282e38, 3.402823e38, 3.4028235e38]  # as programs round it
_OF_EITHER_SIGN = [*_NINES, *_OF_MACHINES, *_LARGEST_SINGLES]
_NEGATIVE_ONLY = [9.9, 9.99, 9.999, 99, 777, 888, 6999, 7777, 8888, 9.99e8, 9.99e33]
# In single precision, in which many climate files hold them
_CODES = np.array(_OF_EITHER_SIGN + [-size for size in _OF_EITHER_SIGN + _NEGATIVE_ONLY], dtype=np.float32)

_LEAST_DISTANCE = 0.5  # of a code's own size, so that 999 is not far from rainfalls of 640 and 720

_SPEAKS_OF_MISSING = re.compile(r"missing|no[ _-]?data|fill[ _]?value|fehlwert|manquant", re.IGNORECASE)
_NUMBER_IN_TEXT = re.compile(r"(?<![\w.])-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_LEAST_POSITIVE_CODE = 99  # a smaller number in such a note counts something, as in "more than 2 days missing"


def declared_codes(notes: str) -> list[float]:
    """The codes that the notes above a table name, as in "Missing: -99"."""
    numbers = []
    for line in notes.split("\n"):
        if _SPEAKS_OF_MISSING.search(line):
            numbers += [float(number) for number in _NUMBER_IN_TEXT.findall(line)]
    return [number for number in numbers if number < 0 or number >= _LEAST_POSITIVE_CODE]


def coded_as_missing(
    values: NDArray[np.float64], declared: Collection[float], real: Collection[float] = ()
) -> NDArray[np.bool_]:
    """Which values are a declared code, or a usual code that is far from the others. None of the `real` ones is."""
    singles = _as_singles(values)
    may_be_code = ~np.isin(singles, _as_singles(real))
    coded = may_be_code & np.isin(singles, _as_singles(declared))
    suspect = may_be_code & np.isin(singles, _CODES)
    if suspect.any():
        others = values[~suspect & ~coded]
        for code in np.unique(singles[suspect]):
            if _is_far(float(code), others):
                coded |= singles == code
    return coded


def _as_singles(values: Collection[float] | NDArray[np.float64]) -> NDArray[np.float32]:
    with np.errstate(over="ignore"):
        return np.array(values, dtype=np.float32)


def _is_far(code: float, others: NDArray[np.float64]) -> bool:
    """Whether it is negative where no other value is, or further from the others than they are from each other."""
    if code < 0 and not np.any(others < 0):
        return True
    if others.size == 0:
        return code > max(_NINES)
    lowest = float(others.min())
    highest = float(others.max())
    distance = max(lowest - code, code - highest)
    return distance > max(highest - lowest, _LEAST_DISTANCE * abs(code))
