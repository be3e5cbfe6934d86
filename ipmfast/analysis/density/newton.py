"""Newton's method for the equations of an equilibrium, from many guesses at once.

A *point* is a row of numbers, none negative: the densities that the rates use, and then the total of each species.
Each point belongs to a *model*, which is a row of a sweep, or 0 if there is only one.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

MOST_ITERATIONS = 50
MOST_HALVINGS = 6  # of a step that does not bring a point nearer
LONGEST_STEP = 2.0  # in the logarithm of any number
LEAST_PROGRESS = 1e-3  # the share by which a step must cut the error; with less, a species is mostly on its way out
DIFFERENCE = 1e-6  # in a logarithm, from which slopes are found
EXACT = 1e-13  # an error that is all rounding
SOLVED = 1e-10  # an error that is accepted, if no step cuts it further
NEGLIGIBLE_SLOPE = 1e-9  # relative to the greatest; it is the rounding error of a difference
NOBODY = 1e-12  # for each individual; a density that is held at 0 may come out as this by rounding
SAME_POINT = 1e-6  # relative; two solutions that are closer in every number are one


class Response(NamedTuple):
    """What each species would do if the densities stayed at those of each point. NaN where the rates are not valid."""

    growth: np.ndarray  # [point, species]: the growth rate
    measures: np.ndarray  # [point, density, species]: what an individual of the stable distribution adds to it
    shares: np.ndarray  # [point, node]: the stable distributions, each with a sum of 1


class Responder(Protocol):
    """Some species of one model or of many.

    Attributes
    ----------
    densities
        How many of the numbers of a point are densities.
    uses_totals
        Whether the response depends on the totals too, as it does where immigrants arrive.
    """

    densities: int
    uses_totals: bool

    def __call__(self, models: np.ndarray, points: np.ndarray) -> Response: ...


class Points(NamedTuple):
    """Points, and the model to which each belongs."""

    models: np.ndarray
    points: np.ndarray

    def where(self, wanted: np.ndarray) -> Points:
        return Points(self.models[wanted], self.points[wanted])


def joined(*parts: Points) -> Points:
    return Points(np.concatenate([part.models for part in parts]), np.concatenate([part.points for part in parts]))


def solve(respond: Responder, guesses: Points) -> Points:
    """The different solutions to which the guesses lead. A density that is 0 in a guess is held there."""
    if not len(guesses.points):
        return guesses
    with np.errstate(all="ignore"):
        iterates = _Iterates(respond, guesses)
        moving = iterates.inexact_among(np.arange(len(guesses.points)))
        for _ in range(MOST_ITERATIONS):
            if not len(moving):
                break
            moving = iterates.inexact_among(iterates.advance(moving))
        return _different(iterates.solved())


class _Iterates:
    """The best point so far from each guess. The methods take and give the numbers of some guesses."""

    def __init__(self, respond: Responder, guesses: Points) -> None:
        self._respond = respond
        self._at = Points(guesses.models, guesses.points.copy())
        self._response = respond(*self._at)
        self._errors = _errors(self._at.points, self._response)

    def inexact_among(self, chosen: np.ndarray) -> np.ndarray:
        return chosen[_size(self._errors[chosen]) > EXACT]

    def solved(self) -> Points:
        return self._at.where(_size(self._errors) <= SOLVED)

    def advance(self, moving: np.ndarray) -> np.ndarray:
        """Take a step from each, halved until it brings the point nearer. Returns those that came nearer."""
        steps = _steps(self._respond, self._at.where(moving), _among(self._response, moving))
        has_moved = np.zeros(len(self._errors), dtype=bool)
        waiting = moving
        for _ in range(MOST_HALVINGS):
            has_moved[waiting] = self._move_if_nearer(waiting, steps)
            tries_again = ~has_moved[waiting] & (_size(self._errors[waiting]) > SOLVED)
            waiting = waiting[tries_again]
            steps = steps[tries_again] / 2
            if not len(waiting):
                break
        return np.flatnonzero(has_moved)

    def _move_if_nearer(self, chosen: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Returns whether each has moved."""
        trials = self._at.points[chosen] * np.exp(steps)
        response = self._respond(self._at.models[chosen], trials)
        errors = _errors(trials, response)
        is_nearer = _size(errors) < (1 - LEAST_PROGRESS) * _size(self._errors[chosen])
        moved = chosen[is_nearer]
        self._at.points[moved] = trials[is_nearer]
        self._errors[moved] = errors[is_nearer]
        for kept, new in zip(self._response, response, strict=True):
            kept[moved] = new[is_nearer]
        return is_nearer


def _among(response: Response, wanted: np.ndarray) -> Response:
    return Response(*(part[wanted] for part in response))


def _size(errors: np.ndarray) -> np.ndarray:
    """NaN where any is not finite, so that every comparison fails."""
    sizes = np.linalg.norm(errors, axis=1)
    return np.where(np.isfinite(sizes), sizes, np.nan)


def _errors(points: np.ndarray, response: Response) -> np.ndarray:
    """The logarithms of each density over what the populations give, and of each growth rate."""
    densities, totals = np.split(points, [response.measures.shape[1]], axis=1)
    given = np.vecdot(response.measures, totals[:, None, :])
    is_rightly_zero = (densities == 0) & (given <= NOBODY * totals.sum(axis=1, keepdims=True))
    return np.hstack([np.where(is_rightly_zero, 0.0, np.log(densities / given)), np.log(response.growth)])


def _steps(respond: Responder, at: Points, response: Response) -> np.ndarray:
    """Newton's steps in the logarithms, with slopes from differences. None is longer than LONGEST_STEP."""
    errors = _errors(at.points, response)
    count, width = at.points.shape
    slopes = np.zeros((count, width, width))
    for unknown in np.flatnonzero(at.points.any(axis=0)):
        moved = at.points.copy()
        moved[:, unknown] *= np.exp(DIFFERENCE)
        changes_rates = unknown < respond.densities or respond.uses_totals
        answer = respond(at.models, moved) if changes_rates else response
        slopes[:, :, unknown] = (_errors(moved, answer) - errors) / DIFFERENCE
    slopes[~np.isfinite(slopes)] = 0
    steps = -np.vecdot(np.linalg.pinv(slopes, NEGLIGIBLE_SLOPE), errors[:, None, :])
    return steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / LONGEST_STEP, 1)


def _different(solutions: Points) -> Points:
    """Without repeats; by model, and then in rising order of their last total."""
    ordered = solutions.where(np.lexsort((solutions.points[:, -1], solutions.models)))
    models, points = ordered
    is_same_point = np.isclose(points[1:], points[:-1], rtol=SAME_POINT, atol=0).all(axis=1)
    is_new = np.ones(len(models), dtype=bool)
    is_new[1:] = (models[1:] != models[:-1]) | ~is_same_point
    return ordered.where(is_new)
