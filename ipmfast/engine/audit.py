"""The values of forced parameters and observables at which Gauss nodes are checked: before a run, and during it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ipmfast.discrete import reduction
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.mesh import Mesh
from ipmfast.discrete.reduction import PASSES
from ipmfast.language.functions import Values, evaluate

FEW = 64  # values of a parameter that are tried one by one
MOST_CASES = 256

Case = dict[str, float]
Box = dict[str, tuple[float, float]]


def cases_from(sample: Mapping[str, np.ndarray]) -> list[Case]:
    """A sample's first row, every combination of the names with few values, and the corners and axes of the rest."""
    whole = {
        k: np.arange(v.min(), v.max() + 1) for k, v in sample.items() if (v == v.round()).all() and np.ptp(v) < FEW
    }
    few = [key for key, values in sample.items() if key in whole or len(np.unique(values)) <= FEW]
    rest, first = [key for key in sample if key not in few], {key: float(values[0]) for key, values in sample.items()}
    rows = list(dict.fromkeys(zip(*(sample[key].tolist() for key in few), strict=True)))
    kinds = [dict(zip(few, row, strict=True)) for row in rows[:MOST_CASES]] or [{}]
    if np.prod([len(values) for values in whole.values()], dtype=float) <= MOST_CASES:  # also those too rare to be seen
        kinds += [
            dict(zip(whole, row, strict=True)) for row in itertools.product(*(v.tolist() for v in whole.values()))
        ]
    ends = [(float(sample[key].min()), float(sample[key].max())) for key in rest]
    corners = [
        dict(zip(rest, row, strict=True))
        for row in (itertools.product(*ends) if len(rest) <= 4 else zip(*ends, strict=True))
    ]
    others = [{key: value} for key, pair in zip(rest, ends, strict=True) for value in np.linspace(*pair, 5).tolist()]
    others += [
        {k: float(sample[k][pick(sample[key])]) for k in sample} for key in rest for pick in (np.argmin, np.argmax)
    ]
    crossed = (
        itertools.product(kinds, corners)
        if len(kinds) * len(corners) <= MOST_CASES
        else zip(kinds, itertools.cycle(corners))
    )
    found = [{}, *(kind | corner for kind, corner in crossed), *corners, *others]
    return _distinct([first | case for case in found])


def _distinct(cases: list[Case]) -> list[Case]:
    return list({tuple(case.values()): case for case in cases}.values())


def box_of(cases: list[Case]) -> Box:
    return (
        {key: (min(case[key] for case in cases), max(case[key] for case in cases)) for key in cases[0]} if cases else {}
    )


class Audit:
    """Widens the box within which one set of nodes is known to serve. Its steps do not depend on the value asked
    about, so every thread and worker comes to the same answer."""

    def __init__(self, discrete: Discretisation, mesh: Mesh, cases: list[Case]) -> None:
        self.discrete, self.mesh, self.cases, self.first = discrete, mesh, cases, box_of(cases)
        self._errors: dict[tuple[tuple[str, float], ...], float] = {}

    def _error(self, changes: Case) -> float:
        """With these values in each of the first cases, following and followed by any of those."""
        key = tuple(changes.items())
        if key not in self._errors:
            new = _distinct([case | changes for case in self.cases])
            cases, others = ([{**self.discrete.values, **case} for case in some] for some in (new, self.cases))
            if len(self._errors) > 10**5:
                self._errors.clear()
            usable = [case for case in cases if reduction.is_defined(self.discrete, case)]
            error = reduction.mesh_error(self.discrete, self.mesh, usable, others) if usable else np.nan
            if error <= PASSES and (self._blur(usable[0]) > self._usual_blur).any():
                error = np.inf
            self._errors[key] = error
        return self._errors[key]

    def _blur(self, values: Values) -> np.ndarray:
        return reduction.interpolation_errors(self.discrete, self.mesh, values, self.first)

    @cached_property
    def _usual_blur(self) -> np.ndarray:
        """The mean state is right for distributions as sharp as those of the first cases, or a little sharper."""
        cases = self.cases[:: len(self.cases) // 32 + 1]
        found = [np.nan_to_num(self._blur({**self.discrete.values, **case})) for case in cases]
        return np.maximum(10 * np.max(found, axis=0), 1e-9)

    def _widths(self, changes: Case) -> np.ndarray:
        """Whatever must stay above 0, such as each sd, at some sizes."""
        values, axes, found = {**self.discrete.values, **self.cases[0], **changes}, self.mesh.axes, [np.ones(1)]
        for limit in self.discrete.limits:
            if limit.low > 0 and not limit.expr.names.isdisjoint(changes):
                sizes = {"x": axes[limit.source or 0].nodes[:, None], "x_next": axes[limit.target or 0].nodes}
                found.append(np.ravel(evaluate(limit.expr, {**values, **sizes})))
        return np.concatenate(found)

    def _next_trial(self, key: str, end: float, trial: float) -> float:
        """Nearer to `end`, until it at most halves any width, or the value itself, which may be one.

        A distribution far narrower than a cell is 0 on mesh and nodes alike, and passes. A long stride could end
        there, or on the far side of 0, and vouch for all that it had jumped over.
        """
        widths, least = self._widths({key: end}), max(map(abs, self.first[key])) / 1024
        for _ in range(20):
            plunges = abs(end) > least > 0 and trial / end < 0.5
            if not (plunges or (self._widths({key: trial}) < widths / 2).any()):
                break
            trial = (end + trial) / 2
        return trial

    def _reach(self, key: str, value: float) -> float | None:
        """How far toward `value` and past it the nodes pass. None if they fail on the way; short of it if the model
        is not defined on the way, as between the values of an index."""
        low, high = self.first[key]
        end, sign = (high, 1) if value > high else (low, -1)
        stride, wall = sign * ((high - low) or abs(low) or 1.0) / 8, None
        for _ in range(2000):
            if sign * (end - value) >= 0:
                return end
            trial = self._next_trial(key, end, end + stride if wall is None else (end + wall) / 2)
            error = self._error({key: trial})
            if error <= PASSES:
                end, stride = trial, 2 * (trial - end)
            elif sign * (trial - value) <= 0 or trial == wall:
                return end if np.isnan(error) else None
            else:
                wall = trial
        return None

    def _corners_pass(self, box: Box) -> bool:
        """Where several names are beyond their first ranges at once."""
        ends = {key: [end for end in pair if end not in self.first[key]] for key, pair in box.items()}
        ends = {key: found for key, found in ends.items() if found}
        corners = itertools.islice(itertools.product(*ends.values()), 16 * (len(ends) > 1))
        return not any(self._error(dict(zip(ends, corner, strict=True))) > PASSES for corner in corners)

    def admit(self, values: Case, before: Box) -> Box | None:
        """The box to guard from now on, or None if the nodes do not serve these values."""
        box, beyond = dict(self.first), {k: values[k] for k, (a, b) in self.first.items() if not a <= values[k] <= b}
        known = len(self._errors)
        for key, value in beyond.items():
            if not np.isfinite(value) or (end := self._reach(key, value)) is None:
                return None
            box[key] = min(box[key][0], end), max(box[key][1], end)
        covered = all(box[key][0] <= value <= box[key][1] for key, value in beyond.items())
        covered = covered and self._corners_pass(box)
        if (not covered or len(self._errors) != known) and self._error(beyond) > PASSES:  # new ground is only sampled
            return None
        if not covered:
            return before
        both = {key: (min(low, before[key][0]), max(high, before[key][1])) for key, (low, high) in box.items()}
        return both if self._corners_pass(both) else box
