"""A life table response experiment: where the difference between two growth rates comes from."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.demography.forced import own_forcing
from ipmfast.analysis.demography.low_density import spectrum_at_low_density
from ipmfast.analysis.demography.surface import Surface
from ipmfast.analysis.ltre import by_parameter
from ipmfast.analysis.ltre.by_transition import MeanKernel
from ipmfast.analysis.ltre.pair import Change, changes_between
from ipmfast.errors import InputError, located, quoted
from ipmfast.results.ltre_text import Section, describe
from ipmfast.results.strict_json import strict_table
from ipmfast.support.lazy import cached_property
from ipmfast.support.optional import optional_library
from ipmfast.support.validation import as_option

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Names = str | Iterable[str]

PLOTTED_CELLS = 400  # along each side of the surface; more could not be told apart


class Effects(Mapping[Names, float]):
    """A dict whose keys are tuples of names. It also takes one name, or the names in any order or as a set."""

    def __init__(self, effects: dict[tuple[str, ...], float]) -> None:
        self._effects = effects
        self._keys = {frozenset(names): names for names in effects}

    def __getitem__(self, names: Names) -> float:
        wanted = frozenset([names] if isinstance(names, str) or not isinstance(names, Iterable) else names)
        if wanted in self._keys:
            return self._effects[self._keys[wanted]]
        for name in wanted:
            if (name,) not in self._effects:
                raise KeyError(f"{quoted(name)} is not among the parameters that differ.")
        raise KeyError(f"there is no effect of {len(wanted)} parameters together; see the order that ltre() was given.")

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        return iter(self._effects)

    def __len__(self) -> int:
        return len(self._effects)

    def __repr__(self) -> str:
        return repr(self._effects)


class _Method(NamedTuple):
    """One way to share out the difference."""

    title: str
    terms: Callable[[LTRE], dict[str, float]]


_METHODS = {
    "contributions": _Method("classical, by parameter", lambda ltre: ltre.contributions),
    "by_transition": _Method("classical, by transition", lambda ltre: ltre.by_transition),
    "effects": _Method(
        "exact, by parameter", lambda ltre: {" x ".join(key): ltre.effects[key] for key in ltre.effects}
    ),
}


class LTRE:
    """Why the growth rate of a treatment differs from that of a reference. `ipmfast.ltre` makes one.

    Print it for a table. The growth rates are those of `Analysis.growth_rate`: at low density, and at the parameters'
    fixed values. Each entry of a list is a parameter of its own, such as "A[0, 1]", and those that do not differ are
    left out. Each decomposition is computed when first asked for. One that the two models do not allow raises an
    InputError, which says why.

    Attributes
    ----------
    reference_growth_rate, treatment_growth_rate : float
        Lambda of each.
    difference : float
        The treatment's less the reference's.
    """

    def __init__(self, reference: Matrices, treatment: Matrices, order: int | None) -> None:
        self._reference = reference
        self._treatment = treatment
        self._order = order
        self.reference_growth_rate = _growth_rate(reference, "the reference")
        self.treatment_growth_rate = _growth_rate(treatment, "the treatment")
        self.difference = self.treatment_growth_rate - self.reference_growth_rate

    @cached_property
    def contributions(self) -> dict[str, float]:
        """Classical, by parameter: its difference, times the derivative of lambda at the mean of the two sets.

        It is NaN for a parameter that moves a jump, such as a size at maturity; `effects` has no such gap.

        Raises
        ------
        InputError
            If the models differ in more than the values of parameters, or the model is not valid at their mean.
        """
        return by_parameter.classical(self._reference, self._changes)

    @property
    def remainder(self) -> float:
        """The part of the `difference` that the `contributions` leave out, since they are only of first order."""
        return self.difference - math.fsum(self.contributions.values())

    @cached_property
    def by_transition(self) -> dict[str, float]:
        """Classical, by transition: the difference in its entries, times the sensitivities of the mean kernel.

        The models need not share expressions or parameters. Transitions are paired by their kind and their states, in
        order, and have the reference's labels. A recruitment is "recruitment".

        Raises
        ------
        InputError
            If the mean kernel has no single reproductive value.
        """
        return {each.label: each.amount for each in self._mean_kernel.contributions}

    @property
    def by_kernel(self) -> dict[str, float] | None:
        """The sums of those over survival, "P", and births, "F". None unless both models are split into the two."""
        if not all(each.discrete.definition.is_split for each in (self._reference, self._treatment)):
            return None
        contributions = self._mean_kernel.contributions
        return {
            "P": math.fsum(each.amount for each in contributions if each.is_survival),
            "F": math.fsum(each.amount for each in contributions if not each.is_survival),
        }

    @property
    def remainder_by_transition(self) -> float:
        """The part of the `difference` that `by_transition` leaves out."""
        return self.difference - math.fsum(self.by_transition.values())

    def by_entry(self, most: int = 2000) -> Surface:
        """The same for each entry of the kernel's matrix. This is the usual LTRE of two matrix models.

        Parameters
        ----------
        most : int, default 2000
            About the most rows and columns to return, up to 20,000. Of a mesh with more cells, every k-th is kept, and
            each entry stands for k x k of them.

        Returns
        -------
        Surface
            Entry [i, j] is the contribution of the flow from cell j to cell i. The entries have the sum of
            `by_transition`, or nearly so if cells are left out. With traits, it is the sum over all their values at
            those two sizes.
        """
        return self._mean_kernel.surface(most)

    @cached_property
    def effects(self) -> Effects:
        """Exact, by parameter and interaction, as a mapping: ``effects["a"]``, ``effects["b", "a"]``.

        The effect of one parameter is the change in lambda when it alone takes the treatment's value. That of several
        is what they do together, beyond the effects of all smaller sets of them. The effects sum to the `difference`,
        unless an `order` leaves the higher ones out. The keys are tuples; a name or a set also serves, in any order.

        Raises
        ------
        InputError
            If the models differ in more than the values of parameters; if the model is not valid at a mixture of the
            two sets; or if there would be over 4,096 mixtures, as there are for 13 parameters with no `order`.
        """
        return Effects(by_parameter.exact(self._reference, self._changes, self._order))

    def to_pandas(self) -> DataFrame:
        """All the decompositions that the two models allow, as one table.

        Returns
        -------
        pandas.DataFrame
            A row for each term. Its "method" is "contributions", "by_transition" or "effects", its "term" is a name
            such as "a" or "a x b", and its "value" is its part of the difference.
        """
        rows = [(key, *term) for key, section in self._sections().items() for term in section.terms.items()]
        return optional_library("pandas", "to_pandas()").DataFrame(rows, columns=["method", "term", "value"])

    def to_dict(self) -> dict[str, Any]:
        """The results as plain data, ready for strict JSON. This is what `ipmfast ltre --json` prints.

        Returns
        -------
        dict
            Under the names of the attributes, without what is None or NaN. Each of the "effects" has its "parameters"
            and its "effect". Under "unavailable" is the reason for each decomposition that is missing.
        """
        reasons = {key: section.reason for key, section in self._sections().items() if section.reason}
        report: dict[str, object] = {
            "reference_growth_rate": self.reference_growth_rate,
            "treatment_growth_rate": self.treatment_growth_rate,
            "difference": self.difference,
        }
        if "contributions" not in reasons:
            report["contributions"] = self.contributions
            report["remainder"] = self.remainder
        if "by_transition" not in reasons:
            report["by_transition"] = self.by_transition
            report["by_kernel"] = self.by_kernel
            report["remainder_by_transition"] = self.remainder_by_transition
        if "effects" not in reasons:
            report["effects"] = [{"parameters": list(key), "effect": value} for key, value in self.effects.items()]
        report["unavailable"] = reasons or None
        return strict_table(report)

    def plot(self, kind: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the largest terms of one decomposition as bars, or the contributions of the entries as a map.

        Parameters
        ----------
        kind : {"contributions", "effects", "by_transition", "by_entry"}, optional
            By default the contributions, or else those by transition if the models allow none.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from ipmfast.plots.ltre import plot_entries, plot_terms

        if kind is None:
            kind = "by_transition" if self._section("contributions").reason else "contributions"
        if as_option("plot of an LTRE", kind, [*_METHODS, "by_entry"]) == "by_entry":
            return plot_entries(self.by_entry(PLOTTED_CELLS), self._reference.discrete.definition, self._title, ax)
        method = _METHODS[kind]
        return plot_terms(method.terms(self), f"{self._title}: {method.title}", ax)

    def __repr__(self) -> str:
        growth_rates = (self.reference_growth_rate, self.treatment_growth_rate)
        is_forced = any(own_forcing(each.discrete).names for each in (self._reference, self._treatment))
        models = (self._reference.discrete, self._treatment.discrete)
        is_crowded = any(each.definition.recruitment or each.feedback() for each in models)
        title = f"{self._title}, at low density" if is_crowded else self._title
        if is_forced:
            title += ", at the fixed values and without the [forcing]"
        return describe(title, *growth_rates, list(self._sections().values()))

    @property
    def _title(self) -> str:
        reference, treatment = (each.discrete.definition.name for each in (self._reference, self._treatment))
        return f"LTRE of {treatment}" if reference == treatment else f"LTRE of {treatment} against {reference}"

    @cached_property
    def _changes(self) -> list[Change]:
        return changes_between(self._reference.discrete, self._treatment.discrete)

    @cached_property
    def _mean_kernel(self) -> MeanKernel:
        return MeanKernel(self._reference, self._treatment)

    def _sections(self) -> dict[str, Section]:
        return {key: self._section(key) for key in _METHODS}

    def _section(self, key: str) -> Section:
        method = _METHODS[key]
        try:
            return Section(method.title, method.terms(self))
        except InputError as error:
            return Section(method.title, {}, reason=str(error))


def _growth_rate(matrices: Matrices, role: str) -> float:
    with located(role):
        by_parameter.require_finite_births(matrices)
        return spectrum_at_low_density(matrices).radius
