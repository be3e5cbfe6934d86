"""Calling a user's function with arrays.

A rate means what it gives for one size at a time, since the engine calls it with whichever sizes it needs. Arrays are
only a quicker way to those values, so each call with arrays is held against a call with single numbers.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ipmfast.errors import InputError
from ipmfast.language.arguments import UserFunction, label
from ipmfast.language.functions import Numbers

FIRST_CHECKS = 12  # places in a function's first array that are tried alone. Each later array has two
GOLDEN_SHARE = (math.sqrt(5) - 1) / 2  # its multiples spread those later places evenly

# How far a value alone may be from that in an array, relative to the array's largest. A fitted model may work in single
# precision, or iterate until all of its values have settled.
SAME_VALUE = 1e-6


class Vectorised:
    """Calls a user's function with numbers and flat arrays, and checks the size of what comes back.

    `lists` says of each argument whether it is a list parameter, which is passed whole. By default none is.
    """

    def __init__(self, function: UserFunction, lists: Sequence[bool] = ()) -> None:
        self.function = function
        self._list_positions = {position for position, is_list in enumerate(lists) if is_list}

    def __call__(self, *args: Numbers) -> np.ndarray:
        shapes = [np.shape(arg) for position, arg in enumerate(args) if position not in self._list_positions]
        shape = np.broadcast_shapes(*shapes)
        flat_args = [
            arg if position in self._list_positions else _flattened(arg, shape) for position, arg in enumerate(args)
        ]
        count = math.prod(shape)
        if count == 0:
            return np.zeros(shape)
        try:
            result = self._values(flat_args, count)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the function {label(self.function)} raised {type(error).__name__}: {error}") from error
        if result.size not in (1, count):
            raise InputError(f"the function {label(self.function)} gave {result.size} values for {count}.")
        return result.reshape(shape if result.size > 1 else ())

    def _values(self, args: Sequence[Numbers], count: int) -> np.ndarray:
        together = self._together(args)
        return self._one_by_one(args) if together is None else together

    def _together(self, args: Sequence[Numbers]) -> np.ndarray | None:
        """From one call, or None if the function is written for one number at a time."""
        copies = [arg.copy() if isinstance(arg, np.ndarray) else arg for arg in args]  # it may change them in place
        try:
            return np.asarray(self.function(*copies), dtype=float)
        except InputError:
            raise
        except (TypeError, ValueError):
            return None

    def _one_by_one(self, args: Sequence[Numbers]) -> np.ndarray:
        excluded: set[int | str] = set(self._list_positions)
        return np.vectorize(self.function, otypes=[float], excluded=excluded)(*args)

    def _with_arrays_as(self, args: Sequence[Numbers], change: UserFunction) -> np.ndarray | None:
        """From a call in which each array of points is changed, or None if that call fails."""
        changed = [
            change(arg) if isinstance(arg, np.ndarray) and position not in self._list_positions else arg
            for position, arg in enumerate(args)
        ]
        try:
            return np.asarray(self.function(*changed), dtype=float).ravel()
        except Exception:
            return None

    def _ignores_arrays(self, args: Sequence[Numbers], result: np.ndarray) -> bool:
        """Whether the function gave this one number because it never looks at the arrays."""
        without = self._with_arrays_as(args, lambda _: object())
        return without is not None and np.array_equal(without, result.ravel(), equal_nan=True)


class Pointwise(Vectorised):
    """A function whose value at each point may depend on no other point. One that is found to is refused."""

    def __init__(self, function: UserFunction, lists: Sequence[bool] = ()) -> None:
        super().__init__(function, lists)
        self._calls = itertools.count()

    def _values(self, args: Sequence[Numbers], count: int) -> np.ndarray:
        together = self._together(args)
        if together is None:
            return self._one_by_one(args)
        if count > 1 and together.size == count:
            self._require_same_alone(args, together.ravel())
        elif count > 1 and together.size == 1 and not self._ignores_arrays(args, together):
            try:
                return self._one_by_one(args)  # such as np.mean([a(x), b(x)])
            except (TypeError, IndexError, AttributeError) as error:
                raise self._refusal(f"gives one number for many sizes, and fails for a single size ({error})") from None
        return together

    def _require_same_alone(self, args: Sequence[Numbers], together: np.ndarray) -> None:
        for place in self._places_to_check(together):
            value = float(together[place])
            alone = self._alone(args, place, len(together))
            if alone is None:
                raise self._refusal("works for many sizes at once, but fails for any one of them alone")
            if alone == value or (math.isnan(alone) and math.isnan(value)):
                continue
            if not abs(alone - value) <= SAME_VALUE * _magnitudes(together).max():
                raise self._refusal(f"gives {alone:.6g} for one size alone, but {value:.6g} for that size among others")

    def _places_to_check(self, together: np.ndarray) -> list[int]:
        call = next(self._calls)
        if call > 0:
            half = len(together) // 2
            place = int(call * GOLDEN_SHARE % 1 * half)
            return [place, place + half]
        spread = np.linspace(0, len(together) - 1, FIRST_CHECKS).astype(int)
        peak = int(_magnitudes(together).argmax())  # a narrow kernel is 0 almost everywhere else
        return sorted({peak, *spread.tolist()})

    def _alone(self, args: Sequence[Numbers], place: int, count: int) -> float | None:
        """The value at one place: given as a number if the function takes that, or else as an array of itself."""
        alone = self._with_arrays_as(args, lambda points: points[place])
        if alone is None or alone.size != 1:
            alone = self._with_arrays_as(args, lambda points: np.full(1, points[place]))
        if alone is not None and alone.size == 1:
            return float(alone[0])
        copies = self._with_arrays_as(args, lambda points: np.full(count, points[place]))
        return float(copies[place]) if copies is not None and copies.size == count else None

    def _refusal(self, fault: str) -> InputError:
        return InputError(
            f"the function {label(self.function)} {fault}. Its value must depend on that size alone, and be the same "
            "each time: look for a mean, sum, max, len, sort or index of the whole array, a change in place, or a "
            "random draw. For a sum over the mesh, write integral(...) in an expression."
        )


class OnWholeMesh(Vectorised):
    """A start. It is wanted only at the mesh's own points, so it may use them all, as in w(x) / w(x).sum()."""

    takes_all_points = True  # see `evaluate_along`

    def _values(self, args: Sequence[Numbers], count: int) -> np.ndarray:
        together = self._together(args)
        if together is None:
            return self._one_by_one(args)
        if count == 1 or together.size != 1 or self._ignores_arrays(args, together):
            return together
        # One number for all the sizes is either an even start, such as 1 / len(x), or a slip like np.max([a(x), b(x)]).
        try:
            alone = self._one_by_one(args)
        except Exception:
            return together
        return alone if np.ptp(alone) > 0 else together


def _flattened(value: Numbers, shape: tuple[int, ...]) -> Numbers:
    """A number as a NumPy float; an array as a flat one with a value for each place in `shape`."""
    if np.ndim(value) == 0:
        return np.float64(value)
    return (np.asarray(value) if np.shape(value) == shape else np.broadcast_to(value, shape)).ravel()


def _magnitudes(values: np.ndarray) -> np.ndarray:
    """With 0 for those that are not finite."""
    return np.where(np.isfinite(values), np.abs(values), 0.0)
