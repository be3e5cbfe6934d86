"""How the long-run growth rate in a varying environment responds to each parameter and transition."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from ipmfast.analysis.demography.surface import Surface, SurfaceCells
from ipmfast.analysis.years.sensitivity import Effects, Study, Surfaces
from ipmfast.errors import located
from ipmfast.support.lazy import cached_property
from ipmfast.support.optional import optional_library
from ipmfast.support.validation import as_option

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMN_GAP = 3


@dataclass(frozen=True)
class Elasticity:
    """The percentage change in the stochastic growth rate for each 1% of something that varies from year to year.

    It is split as by Tuljapurkar, Horvitz and Pascarella (2003). See `StochasticSensitivity`.

    Attributes
    ----------
    whole : float
        When each year's value grows by 1% of itself. It is the sum of the other two.
    to_mean : float
        When each year's value grows by 1% of the mean over the years, which leaves the spread as it is.
    to_sd : float
        When each year's distance from that mean grows by 1%, which leaves the mean as it is.
    """

    whole: float
    to_mean: float
    to_sd: float


@dataclass(frozen=True)
class StandardErrors:
    """Those of a `StochasticSensitivity`, under the same names. They allow for autocorrelation, and are 0 for a cycle.

    Attributes
    ----------
    log_growth_rate : float
    sensitivity : dict of str to float
    elasticity, by_transition, by_kernel : dict of str to Elasticity
    """

    log_growth_rate: float
    sensitivity: dict[str, float]
    elasticity: dict[str, Elasticity]
    by_transition: dict[str, Elasticity]
    by_kernel: dict[str, Elasticity]


class StochasticSensitivity:
    """How the long-run growth rate in varying years responds to the model. Print it for a table.

    It is made by `System.stochastic_sensitivity`. A list counts as one parameter, and is changed as a whole. A
    parameter that only picks a case, such as a year type, is left out. One that moves a jump has NaN, and so has one
    from which the signal of another is made.

    Attributes
    ----------
    log_growth_rate : float
        The logarithm of the stochastic growth rate, for one step.
    sensitivity : dict of str to float
        For each parameter: the change in `log_growth_rate` for each unit that is added to it in every year.
    elasticity : dict of str to Elasticity
        For each parameter: whole, to its mean, and to its sd.
    by_transition : dict of str to Elasticity
        The same for the kernel of each transition, by its label. The wholes sum to 1. The two parts are NaN if
        the mean over the years would take a joint matrix, as when growth and the change of a trait both vary, and
        there are more than 64 different years.
    by_kernel : dict of str to Elasticity
        Their sums for survival, "P", and reproduction, "F". It is empty if the model does not tell those apart.
    standard_errors : StandardErrors
        Of all the above, under the same names.
    period : int or None
        The length of the forcing's cycle, for which the results are exact; or None if it is not a cycle.
    seed : int
        Of the draws.

    Examples
    --------
    >>> import ipmfast
    >>> sheep = ipmfast.load("soay").discretize()
    >>> table = sheep.stochastic_sensitivity({"survival_intercept": "[-9, -9, -11][t % 3]"})
    >>> table.period, round(table.sensitivity["survival_intercept"], 2)
    (3, 0.16)
    >>> table.elasticity["survival_intercept"].to_sd < 0  # the bad year costs more than the good ones gain
    True
    """

    def __init__(self, study: Study, seed: int) -> None:
        self._study = study
        growth = study.path.growth
        estimates, errors = study.effects()
        self.log_growth_rate = growth.log_rate
        self.sensitivity = _numbers(estimates)
        self.elasticity = _elasticities(estimates.elasticity)
        self.by_transition = _elasticities(estimates.by_transition)
        self.by_kernel = _elasticities(estimates.by_kernel)
        self.standard_errors = StandardErrors(
            log_growth_rate=growth.standard_error,
            sensitivity=_numbers(errors),
            elasticity=_elasticities(errors.elasticity),
            by_transition=_elasticities(errors.by_transition),
            by_kernel=_elasticities(errors.by_kernel),
        )
        self.period = growth.period
        self.seed = seed

    def kernel_sensitivity(self) -> Surface:
        """The sensitivity of `log_growth_rate` to each entry of the kernel's matrix, added to in every year.

        Returns
        -------
        Surface
            Entry [i, j] is for the flow from cell j to cell i. Traits are taken as by `Demography.kernel_sensitivity`.

        Raises
        ------
        InputError
            On more than 1,000 cells, counting those of any traits.
        """
        return self._as_surface(self._surfaces.sensitivity)

    def kernel_elasticity(self, part: str = "whole") -> Surface:
        """The elasticity of the stochastic growth rate to each entry of the kernel's matrix.

        Parameters
        ----------
        part : {"whole", "to_mean", "to_sd"}, default "whole"
            As in `Elasticity`.

        Returns
        -------
        Surface
            Entry [i, j] is for the flow from cell j to cell i. The whole elasticities sum to 1. With traits, it is the
            sum over all their values at those two sizes.

        Raises
        ------
        InputError
            On more than 1,000 cells, counting those of any traits.
        """
        as_option("part", part, ("whole", "to_mean", "to_sd"))
        whole = self._surfaces.elasticity
        to_mean = self._surfaces.elasticity_to_mean
        return self._as_surface({"whole": whole, "to_mean": to_mean, "to_sd": whole - to_mean}[part])

    def to_pandas(self) -> DataFrame:
        """All but the surfaces, as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each number, with its "value" and "standard_error". Its "by" is "parameter", "transition" or
            "kernel", and its "term" says which. Its "measure" is "sensitivity", or a part of an `Elasticity`.
        """
        errors = self.standard_errors
        rows = [
            ("parameter", name, "sensitivity", value, errors.sensitivity[name])
            for name, value in self.sensitivity.items()
        ]
        for by, elasticities, their_errors in [
            ("parameter", self.elasticity, errors.elasticity),
            ("transition", self.by_transition, errors.by_transition),
            ("kernel", self.by_kernel, errors.by_kernel),
        ]:
            for term, elasticity in elasticities.items():
                for part, value in asdict(elasticity).items():
                    rows.append((by, term, part, value, getattr(their_errors[term], part)))
        columns = ["by", "term", "measure", "value", "standard_error"]
        return optional_library("pandas", "to_pandas()").DataFrame(rows, columns=columns)

    @cached_property
    def _surfaces(self) -> Surfaces:
        with located(self._study.discrete.definition.label):
            return self._study.surfaces()

    def _as_surface(self, values: np.ndarray) -> Surface:
        return SurfaceCells(self._study.discrete, len(values)).surface(values.copy())

    def __repr__(self) -> str:
        errors = self.standard_errors
        source = f"exact, for a cycle of period {self.period:,}" if self.period else f"seed {self.seed}"
        rows = [("", ["sensitivity", "elasticity", "to the mean", "to the sd"])]
        for name, elasticity in self.elasticity.items():
            sensitivity = _cell(self.sensitivity[name], errors.sensitivity[name])
            rows.append((name, [sensitivity, *_cells(elasticity, errors.elasticity[name])]))
        for label, elasticity in self.by_transition.items():
            rows.append((label, ["", *_cells(elasticity, errors.by_transition[label])]))
        for label, elasticity in self.by_kernel.items():
            rows.append((f"all of {label}", ["", *_cells(elasticity, errors.by_kernel[label])]))
        width = max(len(label) for label, _ in rows)
        column_width = max(len(cell) for _, cells in rows for cell in cells) + COLUMN_GAP
        lines = [f"log growth rate {_cell(self.log_growth_rate, errors.log_growth_rate)} ({source})"]
        for label, cells in rows:
            lines.append(label.ljust(width) + "".join(cell.rjust(column_width) for cell in cells))
        return "\n".join(lines)


def _numbers(effects: Effects) -> dict[str, float]:
    return {name: float(value) for name, value in effects.sensitivity.items()}


def _elasticities(table: dict[str, np.ndarray]) -> dict[str, Elasticity]:
    return {key: Elasticity(*(parts + 0).tolist()) for key, parts in table.items()}  # adding 0 turns -0 into 0


def _cells(elasticity: Elasticity, errors: Elasticity) -> list[str]:
    return [
        _cell(elasticity.whole, errors.whole),
        _cell(elasticity.to_mean, errors.to_mean),
        _cell(elasticity.to_sd, errors.to_sd),
    ]


def _cell(value: float, error: float) -> str:
    return f"{value:.4g} +- {error:.2g}" if error > 0 else f"{value:.6g}"
