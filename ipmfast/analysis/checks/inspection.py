"""All the checks of a model on its mesh, in order. Each topic has a module of its own beside this one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ipmfast.analysis.checks.context import Context
from ipmfast.analysis.checks.eviction import evictions
from ipmfast.analysis.checks.growth import implausible_growth
from ipmfast.analysis.checks.life_cycle import gaps_in_life_cycle
from ipmfast.analysis.checks.narrow import narrow_distributions
from ipmfast.analysis.checks.problem import Problem, note, warning
from ipmfast.analysis.checks.rates import densities_meant_as_draws, impossible_rates
from ipmfast.definition.definition import Transition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.simulation.starts import miscounted_initials

Case = Mapping[str, float]  # other values for some parameters or observables


class Inspection:
    """Looks for the classic mistakes in an IPM, which give a wrong answer without a word. It is quick on any mesh."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete = discrete
        self.definition = discrete.definition
        self._context = Context(discrete, discrete.values)

    def problems(self, notes: bool) -> list[Problem]:
        """The serious problems at the parameters' fixed values. With `notes`, a more thorough list of all."""
        context = self._context
        with np.errstate(all="ignore"):
            problems = [
                *narrow_distributions(context, context.sized_transitions),
                *impossible_rates(context),
                *densities_meant_as_draws(context),
            ]
            try:  # these need the matrices, which cannot always be built
                problems += [
                    *evictions(context, context.sized_transitions, notes),
                    *implausible_growth(context, thorough=notes),
                    *gaps_in_life_cycle(context),
                ]
            except InputError as error:
                problems.append(note("life cycle", f"eviction and the life cycle could not be checked: {error}"))
        if not notes:
            return [problem for problem in problems if problem.serious]
        # Only a thorough check looks at the model's own start, since a run may have another.
        return problems + [warning("mesh", message) for message in miscounted_initials(self.discrete)]

    def problems_at(self, cases: Sequence[Case]) -> list[Problem]:
        """The eviction and the narrow distributions that other values bring: each once, at the first that does."""
        changed = {name for case in cases for name in case}
        affected = [transition for transition in self._context.sized_transitions if transition.density.names & changed]

        # A problem that the fixed values have too is reported with them, and not here.
        seen = {(problem.topic, label) for label, problem in self._warnings_at({}, affected)}
        problems = []
        for case in cases:
            shown = ", ".join(f"{name} = {value:.4g}" for name, value in case.items())
            for label, problem in self._warnings_at(case, affected):
                if (problem.topic, label) not in seen:
                    seen.add((problem.topic, label))
                    problems.append(replace(problem, message=f"at {shown}, {problem.message}"))
        return problems

    def _warnings_at(self, case: Case, transitions: Sequence[Transition]) -> list[tuple[str, Problem]]:
        """The serious problems of some size distributions in one case, each after its transition's label."""
        labelled = []
        with np.errstate(all="ignore"), suppress(InputError):  # the run reports a value that is not valid
            context = self._context.at(case) if case else self._context
            for transition in transitions:
                problems = [
                    *narrow_distributions(context, [transition]),
                    *evictions(context, [transition], notes=False),
                ]
                labelled += [(transition.label, problem) for problem in problems if problem.serious]
        return labelled
