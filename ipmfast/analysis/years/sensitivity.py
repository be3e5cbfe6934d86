"""The sensitivities and elasticities of the long-run growth rate, from a pass back through the years."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.analysis.demography.surface import SurfaceCells
from ipmfast.analysis.years.growth import STRETCHES, Path, follow, standard_error
from ipmfast.analysis.years.influence import Perturbation
from ipmfast.analysis.years.kernels import MOST_NODES, Nodes, as_matrix, is_small, nodes_to_try, too_large
from ipmfast.analysis.years.parameters import Parameter, parameters_of
from ipmfast.analysis.years.periods import period_of, require_no_trend
from ipmfast.analysis.years.sequence import Years, steps_of_each
from ipmfast.analysis.years.walking import blocks_in, walk
from ipmfast.analysis.years.weighing import Steps, WeighedTerm, weigher_for
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.forcing.signals import Forcing

FEWEST_STEPS = STRETCHES  # one for each
USUAL_STEPS = 100_000
USUAL_STEPS_IN_CHAINS = 5000  # each of which takes milliseconds
MOST_STEPS = 10**8  # which take hours
ROUNDING = 1e-12  # relative, in a sum over the steps
KERNEL_OF_KIND = {"survival": "P", "reproduction": "F"}


class Effects(NamedTuple):
    """Derivatives of the logarithm of the growth rate. An elasticity is three: whole, to the mean, and to the sd."""

    sensitivity: dict[str, np.ndarray]
    elasticity: dict[str, np.ndarray]
    by_transition: dict[str, np.ndarray]
    by_kernel: dict[str, np.ndarray]


class Surfaces(NamedTuple):
    """As [target, source], on the sizes of the mesh."""

    sensitivity: np.ndarray
    elasticity: np.ndarray
    elasticity_to_mean: np.ndarray


class Study:
    """A model at low density under one forcing. For a cycle, `steps` and `burn_in` are not used."""

    def __init__(self, discrete: Discretisation, signals: Forcing, steps: int | None, burn_in: int) -> None:
        if steps is None:
            steps = USUAL_STEPS_IN_CHAINS if discrete.has_chains else USUAL_STEPS
        self.steps = steps
        self.discrete = discrete
        self._signals = signals
        used = frozenset().union(*(root.names for root in discrete.roots))
        names = used.intersection(signals.names)
        require_no_trend(signals, names)
        period = period_of(signals, names)
        signals.require_length(period or burn_in + steps, replicates=1)
        self._burn_in = None if period else burn_in
        self._years = Years(discrete, signals, names, period or burn_in + steps)
        candidates = map(self._if_small, nodes_to_try(self._years, for_derivatives=True))
        self.path = follow(self._years, candidates, self._burn_in)
        if self.path.growth.log_rate == -np.inf:
            raise InputError("some run of years leaves nobody, so the growth rate is 0 and has no sensitivities.")
        if self.path.cycle and self.path.cycle.is_repeated:
            raise InputError("the cycle's growth rate is shared by separate groups of stages, so it has no derivative.")

    def effects(self) -> tuple[Effects, Effects]:
        """The estimates, and their standard errors."""
        path = self.path
        mesh = path.kernels.mesh
        parameters = parameters_of(self._years, mesh, self._signals)
        tally = _Tally(path, parameters)
        by_stretch = [tally.enter(stretch, steps) for stretch, steps in _backwards(path)]
        return tally.overall(), _errors(by_stretch)

    def surfaces(self) -> Surfaces:
        """The years are followed again, on the cells themselves."""
        mesh = self.discrete.mesh
        if mesh.size > MOST_NODES:
            raise InputError(
                f"a surface in varying years is limited to {MOST_NODES:,} cells in all; use a coarser mesh."
            )
        path = self.path
        if path.kernels.mesh is not mesh:
            path = follow(self._years, [Nodes(mesh, are_proved=True)], self._burn_in)
        cells = SurfaceCells(self.discrete, mesh.size)
        on_cells = np.zeros((3, mesh.size, mesh.size))  # the influence, the elasticity and the kernel
        sensitivity = np.zeros((cells.sizes.size, cells.sizes.size))
        for _, blocks in _backwards(path):
            for block, shares, values in blocks:
                types = np.arange(len(shares)) if block.types is None else block.types
                for steps in steps_of_each(types).values():
                    kernel = as_matrix(block.kernels[steps[0]], mesh.size)
                    influence = values[steps].T @ shares[steps]
                    on_cells += (influence, influence * kernel, len(steps) * kernel)
                    value_by_size = cells.averaged(values[steps], shares[steps] @ kernel.T)
                    sensitivity += value_by_size.T @ cells.summed(shares[steps])
        count = self._years.steps - path.stretches[0].start
        influence, elasticity, mean_kernel = on_cells / count
        whole, to_mean = (cells.summed(cells.summed(each).T).T for each in (elasticity, influence * mean_kernel))
        return Surfaces(sensitivity / count, whole, to_mean)

    def _if_small(self, nodes: Nodes) -> Nodes:
        if not is_small(self._years, nodes.mesh):
            raise too_large(self._years, "its sensitivities in varying years")
        return nodes


def _backwards(path: Path) -> Iterator[tuple[slice, Iterator[Steps]]]:
    """Each stretch with its blocks, from the last. The distribution is found again from the start of each block."""
    kernels = path.kernels
    # At the end of a random sequence all count alike, which makes these the derivatives of the estimated rate itself.
    final_value = path.cycle.left if path.cycle else np.ones(kernels.mesh.size)

    def blocks_of(stretch: slice) -> Iterator[Steps]:
        nonlocal final_value
        for steps in reversed(blocks_in(stretch, kernels)):
            block = kernels.block(steps)
            shares, growth = walk(block.kernels, path.starts[steps.start])
            values = walk([kernel.T for kernel in reversed(block.kernels)], final_value).shares[::-1]
            final_value = values[0]
            denominators = np.vecdot(values[1:], shares[1:]) * growth
            yield Steps(block, shares[:-1], values[1:] / denominators[:, None])

    for stretch in reversed(path.stretches):
        yield stretch, blocks_of(stretch)


class _Sum(Enum):
    """What is added up over the steps. All but INFLUENCE, TERM and VALUE are effects on the log of the population."""

    # Of each term, by its number:
    INFLUENCE = auto()  # this and the next are its `Totals`
    TERM = auto()
    SCALED_TERM = auto()
    # Of each parameter, by its name:
    SHIFT = auto()
    SCALING = auto()
    VALUE = auto()  # itself, if it is one number in each year
    STRETCH_MEAN = auto()  # if it is not: of adding its mean over one stretch,
    OVERALL_MEAN = auto()  # and its mean over all of them


class _Sums:
    """Over some steps."""

    def __init__(self) -> None:
        self.steps = 0
        self._totals: dict[tuple[_Sum, str | int], np.ndarray] = defaultdict(lambda: np.zeros(()))

    def add(self, what: _Sum, amount: np.ndarray | float, of: str | int = "") -> None:
        self._totals[what, of] = self._totals[what, of] + amount

    def update(self, other: _Sums) -> None:
        """Add those of other steps."""
        self.steps += other.steps
        for (what, of), amount in other._totals.items():
            self.add(what, amount, of)

    def mean(self, what: _Sum, of: str | int = "") -> np.ndarray:
        return self._totals[what, of] / self.steps


class _Tally:
    """Adds up the effects. A stretch is judged by its own means, so that the errors take in those of the means."""

    def __init__(self, path: Path, parameters: Sequence[Parameter]) -> None:
        self._years = path.years
        self._parameters = parameters
        self._without_derivative = {each.name for each in parameters if not each.has_derivative}
        counted = slice(path.stretches[0].start, path.years.steps)
        self._overall_means = self._adding_the_means(counted)
        self._overall = _Sums()
        self._weigher = weigher_for(path.years, path.kernels)

    def _adding_the_means(self, steps: slice) -> dict[str, Perturbation | None]:
        return {each.name: each.adding_the_mean(steps) for each in self._parameters if each.yearly is None}

    def enter(self, stretch: slice, blocks: Iterator[Steps]) -> Effects:
        """Returns the effects in this stretch alone."""
        sums = _Sums()
        stretch_means = self._adding_the_means(stretch)
        for steps in blocks:
            sums.steps += len(steps.shares)
            with np.errstate(all="ignore"):
                terms = self._enter_terms(steps, sums)
                self._enter_parameters(steps, terms, stretch_means, sums)
        self._overall.update(sums)
        return self._effects(sums, _Sum.STRETCH_MEAN)

    def overall(self) -> Effects:
        return self._effects(self._overall, _Sum.OVERALL_MEAN)

    def _enter_terms(self, steps: Steps, sums: _Sums) -> list[WeighedTerm]:
        """Returns each term under the influence of these steps."""
        terms = self._weigher.weigh(steps)
        for number, term in enumerate(terms):
            sums.add(_Sum.INFLUENCE, term.totals.influence, of=number)
            sums.add(_Sum.TERM, term.totals.entries, of=number)
            sums.add(_Sum.SCALED_TERM, term.whole.sum(), of=number)
        return terms

    def _enter_parameters(
        self, steps: Steps, terms: Sequence[WeighedTerm], stretch_means: dict[str, Perturbation | None], sums: _Sums
    ) -> None:
        rows = steps.block.rows

        def effect_of(change: Perturbation | None) -> np.ndarray:
            """In each year."""
            if change is None or change.parameter in self._without_derivative:
                return np.full(rows.count, np.nan)
            return sum((term.effect_of(change) for term in terms), np.zeros(rows.count))

        for parameter in self._parameters:
            name = parameter.name
            by_year = effect_of(parameter.shift)
            sums.add(_Sum.SHIFT, by_year.sum(), of=name)
            if parameter.yearly is None:
                sums.add(_Sum.SCALING, effect_of(parameter.scaling).sum(), of=name)
                sums.add(_Sum.STRETCH_MEAN, effect_of(stretch_means[name]).sum(), of=name)
                sums.add(_Sum.OVERALL_MEAN, effect_of(self._overall_means[name]).sum(), of=name)
            else:
                yearly = parameter.values_in(rows.swept)
                sums.add(_Sum.SCALING, by_year @ yearly, of=name)
                sums.add(_Sum.VALUE, steps.occurrences @ yearly, of=name)

    def _effects(self, sums: _Sums, mean_of_lists: _Sum) -> Effects:
        effects = Effects({}, {}, {}, {})
        if self._years.discrete.definition.is_split:
            effects.by_kernel.update(dict.fromkeys(KERNEL_OF_KIND.values(), _in_parts(0.0, 0.0)))
        for parameter in self._parameters:
            name = parameter.name
            shift = sums.mean(_Sum.SHIFT, name)
            if parameter.yearly is None:
                to_mean = sums.mean(mean_of_lists, name)
            else:
                to_mean = shift * sums.mean(_Sum.VALUE, name)
            effects.sensitivity[name] = shift
            effects.elasticity[name] = _in_parts(sums.mean(_Sum.SCALING, name), to_mean)
        for number, term in enumerate(self._years.terms):
            to_mean = np.sum(sums.mean(_Sum.INFLUENCE, number) * sums.mean(_Sum.TERM, number))
            elasticity = _in_parts(sums.mean(_Sum.SCALED_TERM, number), to_mean)
            transition = term.transition
            effects.by_transition[transition.label] = effects.by_transition.get(transition.label, 0) + elasticity
            if effects.by_kernel:
                kernel = KERNEL_OF_KIND[transition.kind]
                effects.by_kernel[kernel] = effects.by_kernel[kernel] + elasticity
        return effects


def _in_parts(whole: ArrayLike, to_mean: ArrayLike) -> np.ndarray:
    """The rest of an elasticity is that to the sd. Where nothing varies, it is only rounding."""
    to_sd = np.subtract(whole, to_mean)
    return np.array([whole, to_mean, 0.0 if abs(to_sd) <= ROUNDING * np.abs(whole) else to_sd])


def _errors(by_stretch: list[Effects]) -> Effects:
    """A cycle is one stretch, and is exact."""

    def error_of(samples: np.ndarray) -> np.ndarray:
        if len(samples) > 1:
            return standard_error(samples)
        return np.where(np.isfinite(samples[0]), 0.0, np.nan)

    def errors_of(tables: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {key: error_of(np.array([table[key] for table in tables])) for key in tables[0]}

    return Effects(*map(errors_of, zip(*by_stretch, strict=True)))
