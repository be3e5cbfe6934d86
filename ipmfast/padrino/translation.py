"""One PADRINO model as the parts of a model file.

The result has the very matrix that the tables describe, on their mesh. Where their use of the cell width is not that
of an integral, the width stays in the formula as a parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ipmfast.api.model import Model
from ipmfast.errors import InputError, located, quoted
from ipmfast.padrino.allowances import broken_rules
from ipmfast.padrino.environment import Environment, read_environment
from ipmfast.padrino.indices import Indices
from ipmfast.padrino.names import Names
from ipmfast.padrino.states import State, read_states
from ipmfast.padrino.tables import Row, Tables
from ipmfast.padrino.transitions import KernelTranslation

# PADRINO's corrections for eviction, and a model file's word for each.
_EVICTIONS = {
    "": "lost",
    "stretched_domain": "lost",
    "truncated_distributions": "truncate",
    "discrete_extrema": "nearest_end",
}
# Columns of the Metadata table that mark what a model file cannot describe.
_UNSUPPORTED = {
    "has_time_lag": "a time lag",
    "has_age": "ages crossed with sizes",
    "is_periodic": "seasons in sequence",
}


class Translation:
    """The translation of the model with one id.

    Attributes
    ----------
    indices : Indices
        Its years and sites, which can be read even if the rest cannot be translated.
    """

    def __init__(self, tables: Tables, id: str) -> None:
        self._tables = tables
        self._id = id
        self._metadata = tables.metadata(id)
        self._notes: list[str] = []  # sentences for the description
        with located(id):
            self.indices = Indices(self._rows("ParSetIndices"))

    def model(self) -> Model:
        """The model, which allows whatever rules the published one breaks."""
        with located(f"{self._id} cannot be translated"):
            parts = self._parts()
            cases = list(self.indices.cases().values())
            allowed = broken_rules(parts, parts.get("forcing", {}), cases)
            return Model(**parts, allow=allowed or None)

    def _rows(self, table: str) -> list[Row]:
        return self._tables.rows(table, self._id)

    def _parts(self) -> dict[str, Any]:
        """The arguments of Model, but for `allow`."""
        self._refuse_unsupported()
        eviction = self._eviction()
        constants = self._constants()
        environment = read_environment(self._rows("EnvironmentalVariables"), constants)
        for name, value in environment.typical.items():
            constants[name] = repr(value)
        kernels = self._kernels()
        states = self._states(kernels)
        names = Names(self._rows("VitalRateExpr"), constants, self.indices, states)
        self._add_settable_parameters(names, environment)

        transitions = []
        for kernel in kernels:
            translation = KernelTranslation(names, kernel, eviction)
            transitions.append(translation.transition())
            self._notes += translation.notes

        entry = self._tables.entry(self._id)
        parts = {
            "name": f"{entry.species} (PADRINO {self._id})",
            "description": self._description(),
            "source": f"{entry.citation} Transcribed in PADRINO (Levin and colleagues) as {self._id}.",
            "parameters": dict(sorted(names.parameters.items())),
            "states": {name: state.as_part() for name, state in states.items()},
            "rates": names.rates,
            "transitions": transitions,
        }
        if environment.signals:
            parts["forcing"] = environment.signals
        return parts

    def _refuse_unsupported(self) -> None:
        for column, feature in _UNSUPPORTED.items():
            if self._metadata.get(column) == "TRUE":
                raise InputError(f"it has {feature}.")
        for row in self._rows("IntegrationRules"):
            rule = row["integration_rule"]
            if rule != "midpoint":
                raise InputError(f"its integration rule is {quoted(rule)}, not midpoint.")

    def _eviction(self) -> str:
        """The model's correction for eviction, in a model file's word."""
        is_corrected = self._metadata.get("eviction_used") == "TRUE"
        correction = self._metadata.get("evict_type", "") if is_corrected else ""
        if correction not in _EVICTIONS:
            raise InputError(f"its correction for eviction, {quoted(correction)}, is not known.")
        return _EVICTIONS[correction]

    def _constants(self) -> dict[str, str]:
        """The value of each of the tables' parameters, as text."""
        constants: dict[str, str] = {}
        for row in self._rows("ParameterValues"):
            name = row["parameter_name"]
            value = row["parameter_value"]
            if name in constants and constants[name] != value:
                value = f"two values of {name}"  # no number, and so refused if it is used
            constants[name] = value
        return constants

    def _kernels(self) -> list[Row]:
        """The kernels that have a formula, without those of the family IPM, which stand for the whole model."""
        return [row for row in self._rows("IpmKernels") if row["formula"] and row.get("model_family") != "IPM"]

    def _states(self, kernels: Sequence[Row]) -> dict[str, State]:
        """The states of the tables, and a single number for any other into which a kernel leads."""
        states = read_states(self._rows("StateVectors"), self._rows("ContinuousDomains"))
        if not kernels or not any(state.is_continuous for state in states.values()):
            raise InputError("it has no kernel, or no continuous state.")
        for kernel in kernels:
            source = kernel["domain_start"]
            if source not in states:
                raise InputError(f"kernel {kernel['kernel_id']} starts from the undefined state {quoted(source)}.")
        for kernel in kernels:
            target = kernel["domain_end"]
            if target not in states:
                states[target] = State()
                self._notes.append(
                    f"The tables lead into a state {target} that they do not define, so nothing leaves it."
                )
        return states

    def _add_settable_parameters(self, names: Names, environment: Environment) -> None:
        """Write the indices and the drawn variables first: conditions and signals refer to them by their own names."""
        first_case = next(iter(self.indices.cases().values()), {})
        drawn = {name: value for name, value in environment.typical.items() if name in environment.signals}
        for name, value in [*first_case.items(), *drawn.items()]:
            if name in self.indices.levels and value == int(value):
                value = int(value)  # the year 2001, not 2001.0
            if names.add_parameter(name, value) != name:
                raise InputError(f"the name {quoted(name)} cannot be a parameter.")

    def _description(self) -> str:
        sentences = []
        details = [self._metadata.get(column) for column in ("population_name", "treatment")]
        place = ", ".join(detail for detail in details if detail)
        if place:
            sentences.append(f"{place}.")
        sentences += self.indices.instructions()
        sentences += dict.fromkeys(self._notes)  # each once
        return " ".join(sentences)
