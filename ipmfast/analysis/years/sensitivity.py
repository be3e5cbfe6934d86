"""The sensitivities and elasticities of the long-run growth rate, from a pass back through the years."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ipmfast.analysis.algebra.kernel import as_array
from ipmfast.analysis.sweeps.flows import Rows
from ipmfast.analysis.years.growth import STRETCHES, Path, blocks_in, follow, require_no_trend, standard_error, walk
from ipmfast.analysis.years.influence import Change, Factors, Influence, OfSteps, OfTypes, Weighed
from ipmfast.analysis.years.kernels import MOST_NODES, Block, Nodes, Years, nodes_to_try
from ipmfast.analysis.years.parameters import Parameter, parameters_of
from ipmfast.analysis.years.periods import period_of
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.errors import InputError
from ipmfast.forcing.signals import Forcing
from ipmfast.support.memory import require_memory

FEWEST_STEPS = STRETCHES  # one for each
MOST_STEPS = 10**8  # which take hours
COPIES_OF_TYPES = 4  # arrays of [type, source, target] that are held at once, besides each term's core
ROUNDING = 1e-12  # relative, in a sum over the steps
KERNEL_OF_KIND = {"survival": "P", "reproduction": "F"}


class Effects(NamedTuple):
    """Derivatives of the logarithm of the growth rate. An elasticity is three: whole, to the mean, and to the sd."""

    sensitivity: dict[str, np.ndarray]
    elasticity: dict[str, np.ndarray]
    by_transition: dict[str, np.ndarray]
    by_kernel: dict[str, np.ndarray]


class Surfaces(NamedTuple):
    """As [target, source], on the cells of the mesh."""

    sensitivity: np.ndarray
    elasticity: np.ndarray
    mean_kernel: np.ndarray


class _Steps(NamedTuple):
    """A block, with the two vectors of Tuljapurkar's formula at each of its steps."""

    block: Block
    shares: np.ndarray  # w(t)
    values: np.ndarray  # v(t + 1), over v(t + 1) . K(t) w(t)


class Study:
    """A model at low density under one forcing. For a cycle, `steps` and `burn_in` are not used."""

    def __init__(self, discrete: Discretisation, signals: Forcing, steps: int, burn_in: int) -> None:
        self.discrete = discrete
        self._signals = signals
        used = frozenset().union(*(root.names for root in discrete.roots))
        names = used.intersection(signals.names)
        require_no_trend(signals, names)
        period = period_of(signals, names)
        signals.require_length(period or burn_in + steps, replicates=1)
        self._burn_in = None if period else burn_in
        self._years = Years(discrete, signals, names, period or burn_in + steps)
        self.path = follow(self._years, map(_if_small, nodes_to_try(self._years, for_derivatives=True)), self._burn_in)
        if self.path.growth.log_rate == -np.inf:
            raise InputError("some run of years leaves nobody, so the growth rate is 0 and has no sensitivities.")
        if self.path.spectrum and self.path.spectrum.is_repeated:
            raise InputError("the cycle's growth rate is shared by separate groups of stages, so it has no derivative.")

    def effects(self) -> tuple[Effects, Effects]:
        """The estimates, and their standard errors."""
        path = self.path
        mesh = path.kernels.mesh
        parameters = parameters_of(self._years, mesh, self._signals)
        if self._years.firsts is not None:
            arrays = len(self._years.firsts) * (COPIES_OF_TYPES + len(self._years.terms))
            require_memory(8 * arrays * mesh.size**2, "the influence of each year type", "use a coarser mesh.")
        tally = _Tally(path, parameters)
        by_stretch = [tally.enter(stretch, steps) for stretch, steps in _backwards(path)]
        return tally.overall(), _errors(by_stretch)

    def surfaces(self) -> Surfaces:
        """The years are followed again, on the cells themselves."""
        mesh = self.discrete.mesh
        if mesh.size > MOST_NODES:
            raise InputError(f"a surface in varying years is limited to {MOST_NODES:,} cells; use a coarser mesh.")
        path = self.path
        if path.kernels.mesh is not mesh:
            path = follow(self._years, [Nodes(mesh, are_proved=True)], self._burn_in)
        sums = np.zeros((len(Surfaces._fields), mesh.size, mesh.size))
        for _, blocks in _backwards(path):
            for block, shares, values in blocks:
                kinds = np.arange(len(shares)) if block.kinds is None else block.kinds
                for steps in _steps_of_each(kinds).values():
                    kernel = as_array(block.kernels[steps[0]])
                    influence = values[steps].T @ shares[steps]
                    sums += (influence, influence * kernel, len(steps) * kernel)
        return Surfaces(*sums / (self._years.steps - path.stretches[0].start))


def _if_small(nodes: Nodes) -> Nodes:
    if nodes.mesh.size > MOST_NODES:
        raise InputError(
            f"the kernel has a kink or is too narrow to reduce, so its sensitivities in varying years are limited to "
            f"{MOST_NODES:,} cells; use a coarser mesh."
        )
    return nodes


def _steps_of_each(kinds: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(kinds, kind="stable")
    present, starts = np.unique(kinds[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, starts[1:]), strict=True))


def _backwards(path: Path) -> Iterator[tuple[slice, Iterator[_Steps]]]:
    """Each stretch with its blocks, from the last. The distribution is found again from the start of each block."""
    kernels = path.kernels
    # At the end of a random sequence all count alike, which makes these the derivatives of the estimated rate itself.
    final_value = path.spectrum.left if path.spectrum else np.ones(kernels.mesh.size)

    def blocks_of(stretch: slice) -> Iterator[_Steps]:
        nonlocal final_value
        for steps in reversed(list(blocks_in(stretch, kernels))):
            block = kernels.block(steps)
            shares, growth = walk(block.kernels, path.starts[steps.start])
            values = walk([kernel.T for kernel in reversed(block.kernels)], final_value).shares[::-1]
            final_value = values[0]
            yield _Steps(block, shares[:-1], values[1:] / (np.vecdot(values[1:], shares[1:]) * growth)[:, None])

    for stretch in reversed(path.stretches):
        yield stretch, blocks_of(stretch)


class _Sums:
    """Over some steps."""

    def __init__(self) -> None:
        self.steps = 0
        self.totals: dict[tuple[str, object], np.ndarray] = defaultdict(lambda: np.zeros(()))

    def add(self, what: str, whose: object, amount: np.ndarray | float) -> None:
        self.totals[what, whose] = self.totals[what, whose] + amount

    def mean(self, what: str, whose: object) -> np.ndarray:
        return self.totals[what, whose] / self.steps


class _Tally:
    """Adds up the effects. A stretch is judged by its own means, so that the errors take in those of the means."""

    def __init__(self, path: Path, parameters: Sequence[Parameter]) -> None:
        self._years = path.years
        self._parameters = parameters
        self._without_derivative = {each.name for each in parameters if not each.has_derivative}
        counted = slice(path.stretches[0].start, path.years.steps)
        self._means = self._adding_the_means(counted)
        self._overall = _Sums()
        self._rows: Rows | None = None
        self._factors: list[Factors] = []  # of those rows

    def _adding_the_means(self, steps: slice) -> dict[str, Change | None]:
        return {each.name: each.adding_the_mean(steps) for each in self._parameters if each.yearly is None}

    def enter(self, stretch: slice, blocks: Iterator[_Steps]) -> Effects:
        """Returns the effects in this stretch alone."""
        sums = _Sums()
        own_means = self._adding_the_means(stretch)
        for steps in blocks:
            self._enter_block(steps, sums, own_means)
        self._overall.steps += sums.steps
        for (what, whose), amount in sums.totals.items():
            self._overall.add(what, whose, amount)
        return self._effects(sums, "own mean")

    def overall(self) -> Effects:
        return self._effects(self._overall, "overall mean")

    def _enter_block(self, steps: _Steps, sums: _Sums, own_means: dict[str, Change | None]) -> None:
        block, shares, values = steps
        rows = block.rows
        with np.errstate(all="ignore"):
            if rows is not self._rows:
                self._rows = rows
                self._factors = [Factors(self._years, rows, term) for term in self._years.terms]
            if block.kinds is None:
                counts = np.ones(rows.count, dtype=int)
                by_type = None
                total = shares.T @ values
            else:
                counts = np.bincount(block.kinds, minlength=rows.count)
                by_type = np.zeros((rows.count, rows.mesh.size, rows.mesh.size))
                for kind, own in _steps_of_each(block.kinds).items():
                    by_type[kind] = shares[own].T @ values[own]
                total = by_type.sum(axis=0)
            sums.steps += len(shares)
            sums.add("influence", None, total)

            terms = []
            for number, factors in enumerate(self._factors):
                influence: Influence
                if by_type is None:
                    influence = OfSteps(shares[:, factors.columns], values[:, factors.rows])
                else:
                    influence = OfTypes(by_type[:, factors.columns, factors.rows])
                terms.append(Weighed(factors, influence))
                sums.add("term", number, factors.summed(counts))
                sums.add("scaled term", number, terms[-1].whole.sum())

            def effect_of(change: Change | None) -> np.ndarray:
                """In each year."""
                if change is None or change.parameter in self._without_derivative:
                    return np.full(rows.count, np.nan)
                return sum((term.effect_of(change) for term in terms), np.zeros(rows.count))

            for parameter in self._parameters:
                name = parameter.name
                by_year = effect_of(parameter.shift)
                sums.add("shift", name, by_year.sum())
                if parameter.yearly is None:
                    sums.add("scaling", name, effect_of(parameter.scaling).sum())
                    sums.add("own mean", name, effect_of(own_means[name]).sum())
                    sums.add("overall mean", name, effect_of(self._means[name]).sum())
                else:
                    yearly = parameter.values_in(rows.swept)
                    sums.add("scaling", name, by_year @ yearly)
                    sums.add("value", name, counts @ yearly)

    def _effects(self, sums: _Sums, mean_of_lists: str) -> Effects:
        effects = Effects({}, {}, {}, {})
        if self._years.discrete.definition.is_split:
            effects.by_kernel.update(dict.fromkeys(KERNEL_OF_KIND.values(), _in_parts(0.0, 0.0)))
        for parameter in self._parameters:
            name = parameter.name
            shift = sums.mean("shift", name)
            to_mean = sums.mean(mean_of_lists, name) if parameter.yearly is None else shift * sums.mean("value", name)
            effects.sensitivity[name] = shift
            effects.elasticity[name] = _in_parts(sums.mean("scaling", name), to_mean)
        influence = sums.mean("influence", None)
        for number, factors in enumerate(self._factors):
            to_mean = np.sum(influence[factors.columns, factors.rows] * sums.mean("term", number))
            elasticity = _in_parts(sums.mean("scaled term", number), to_mean)
            transition = factors.term.transition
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
        return standard_error(samples) if len(samples) > 1 else np.abs(0 * samples[0])

    def errors_of(tables: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {key: error_of(np.array([table[key] for table in tables])) for key in tables[0]}

    return Effects(*map(errors_of, zip(*by_stretch, strict=True)))
