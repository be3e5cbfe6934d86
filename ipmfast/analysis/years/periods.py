"""Whether a forcing repeats, stays alike without repeating, or has a trend. It is read from the signals' structure."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ipmfast.errors import InputError
from ipmfast.forcing.draws import Window
from ipmfast.forcing.reach import reach_of
from ipmfast.forcing.signals import Forcing
from ipmfast.language.functions import NUMPY, Values, evaluate
from ipmfast.language.graph import Expr

LONGEST_PERIOD = 10_000  # steps. A single wave that is longer is not told from a trend
FEW_PHASES = 6  # in a cycle. With more, their mean hardly depends on where in the wave they lie
ROUNDING = 1e-14  # relative, by which a slope such as 2 pi / 12 may miss what it stands for
# Rounding can break a cycle, as in sin(2 pi t / 12) > 0, so the values are compared over at least so many steps.
COMPARED_STEPS = 4096
SAME_VALUE = 1e-9  # relative to a signal's largest; the sine of a late time is off by less


class Course(NamedTuple):
    """A function of time that is slope x t, plus something that stays alike."""

    slope: float
    period: int | None  # after which that something repeats; None if it does not
    waves: frozenset[float] = frozenset()  # the turns in a step of each sine, cosine and floor within it


CONSTANT = Course(0.0, 1)
IRREGULAR = Course(0.0, None)


def require_no_trend(signals: Forcing, names: Collection[str]) -> None:
    trends = with_trend(signals, names)
    if trends:
        raise InputError(
            f"the signal of {', '.join(trends)} has a trend, or is too slow to be told from one, so it gives no "
            "long-run rate."
        )


def signals_behind(signals: Forcing, names: Collection[str]) -> set[str]:
    """These names, and all those that their signals use."""
    behind = set(names)
    for name, source in reversed(signals.in_order()):
        if name in behind and isinstance(source, Expr):
            behind |= source.names
    return behind


def with_trend(signals: Forcing, names: Collection[str]) -> list[str]:
    """Those of these signals that use t in a way that is not known to stay alike, and so give no long-run rate."""
    courses = _courses(signals)
    waves = {name: course.waves for name in names if (course := courses[name]) and course.waves}
    beating = waves.keys() if _beat_slowly(frozenset().union(*waves.values())) else ()
    return [name for name in sorted(names) if name in beating or not _stays_alike(courses[name])]


def period_of(signals: Forcing, names: Collection[str]) -> int | None:
    """The least number of steps after which all these signals repeat. None if they do not."""
    courses = _courses(signals)
    together = _together([courses[name] for name in names])
    if together is None or together.period is None:
        return None
    sample = signals.sample(Window(0, max(COMPARED_STEPS, 2 * together.period)))
    divisors = [period for period in range(1, together.period + 1) if together.period % period == 0]
    return next((period for period in divisors if all(_repeats(sample[name], period) for name in names)), None)


def _repeats(values: np.ndarray, period: int) -> bool:
    """Values that are not finite pass, so that they are refused by whoever uses them."""
    first_cycle_again = np.resize(values[:period], len(values))
    with np.errstate(invalid="ignore"):
        return not (np.abs(values - first_cycle_again) > SAME_VALUE * np.abs(values).max()).any()


def _stays_alike(course: Course | None) -> bool:
    return course is not None and course.slope == 0


def _courses(signals: Forcing) -> dict[str, Course | None]:
    """Of each signal; None if it has no such form. A series and a Python function are taken to stay alike."""
    constant = set(signals.names).difference(reach_of(signals).ranges)
    courses: dict[str, Course | None] = {"t": Course(1.0, 1)}
    for name, source in signals.in_order():
        if name in constant:
            courses[name] = CONSTANT
        elif isinstance(source, Expr):
            courses[name] = _course_of(source, courses, signals.definition.parameters)
        elif isinstance(source, np.ndarray) and signals.short_series == "cycle":
            courses[name] = _periodic(0.0, len(source))
        else:
            courses[name] = IRREGULAR
    return courses


def _course_of(signal: Expr, of_names: Mapping[str, Course | None], parameters: Values) -> Course | None:
    courses: dict[Expr, Course | None] = {}
    numbers: dict[Expr, float] = {}  # the parts that never change
    for part in signal.order:
        if part.op == "name" and part.value in of_names:
            courses[part] = of_names[part.value]
        elif not part.args or (part.op in NUMPY and all(argument in numbers for argument in part.args)):
            courses[part] = CONSTANT
            numbers[part] = evaluate(part, parameters)
        else:
            arguments = [courses[argument] for argument in part.args]
            course = _course_of_operation(part, arguments, numbers)
            inner_waves = [argument.waves for argument in arguments if argument]
            courses[part] = course and course._replace(waves=course.waves.union(*inner_waves))
    return courses[signal]


def _course_of_operation(part: Expr, arguments: list[Course | None], numbers: Mapping[Expr, float]) -> Course | None:
    together = _together(arguments)
    if together:
        return together if part.op in NUMPY else IRREGULAR  # such as a draw, or a lag with its own beginning
    known = [course for course in arguments if course is not None]
    if len(known) < len(arguments):
        return None
    first = known[0]
    last = known[-1]
    if part.op in ("+", "-"):
        slope = first.slope + last.slope if part.op == "+" else first.slope - last.slope
        cancels = abs(slope) <= ROUNDING * abs(first.slope)  # as in t % 4, which is t - floor(t / 4) * 4
        return _periodic(0.0 if cancels else slope, first.period, last.period)
    if part.op == "*" and part.args[0] in numbers:
        return Course(last.slope * numbers[part.args[0]], last.period)
    if part.op == "*" and part.args[1] in numbers:
        return Course(first.slope * numbers[part.args[1]], first.period)
    if part.op == "/" and numbers.get(part.args[1]):
        return Course(first.slope / numbers[part.args[1]], first.period)
    if part.op == "floor":
        return _with_wave(first, turns_per_step=first.slope)
    if part.op in ("sin", "cos"):
        return _with_wave(Course(0.0, first.period), turns_per_step=first.slope / math.tau)
    return None


def _together(courses: list[Course | None]) -> Course | None:
    """That of any function of these, if they all stay alike."""
    if not all(map(_stays_alike, courses)):
        return None
    return _periodic(0.0, *(course.period for course in courses if course))


def _periodic(slope: float, *periods: int | None) -> Course:
    """With the period that these have in common."""
    known = [period for period in periods if period]
    common = math.lcm(*known)
    return Course(slope, common if len(known) == len(periods) and common <= LONGEST_PERIOD else None)


def _with_wave(course: Course, turns_per_step: float) -> Course | None:
    """With something added that repeats at each whole turn. None if that is too slow to average out."""
    if not math.isfinite(turns_per_step):
        return None
    fraction = Fraction(turns_per_step).limit_denominator(LONGEST_PERIOD)
    wave = frozenset([turns_per_step])
    if abs(fraction - turns_per_step) <= ROUNDING * abs(turns_per_step):
        return _periodic(course.slope, course.period, fraction.denominator)._replace(waves=wave)
    return None if _drifts_slowly(turns_per_step) else Course(course.slope, None, wave)


def _beat_slowly(waves: Collection[float]) -> bool:
    """Whether two waves, or one and the double of another, are so nearly in step that they drift apart only slowly."""
    for one, other in itertools.permutations(waves, 2):
        turns = one + other * np.array([-2, -1, 1, 2])  # of each beat, in a step
        drifts = np.abs(turns - turns.round())
        is_out_of_step = drifts > ROUNDING * (abs(one) + 2 * abs(other))
        is_slow = drifts < 1 / LONGEST_PERIOD - ROUNDING
        if (is_out_of_step & is_slow).any():
            return True
    return False


def _drifts_slowly(turns_per_step: float) -> bool:
    """Whether a wave is slow, or so nearly repeats in a few steps that the phases which it meets change slowly."""
    turns = turns_per_step * np.arange(1, FEW_PHASES + 1)
    return bool(np.abs(turns - turns.round()).min() < 1 / LONGEST_PERIOD)
