"""One PADRINO model as the parts of a model file.

The result has the very matrix that the tables describe, on their mesh. Where their use of the cell width is not that
of an integral, the width stays in the formula as a parameter.
"""

from __future__ import annotations

import re
from typing import Any

from ipmfast.api.model import Model
from ipmfast.definition.definition import Definition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.limits import breach, survival_limits
from ipmfast.discrete.operators import Operator
from ipmfast.errors import InputError, located, quoted
from ipmfast.forcing.signals import Forcing
from ipmfast.padrino import rtext
from ipmfast.padrino.environment import read_environment
from ipmfast.padrino.formulas import DISTRIBUTIONS, Formulas, Names
from ipmfast.padrino.indices import Indices
from ipmfast.padrino.tables import Row, Tables
from ipmfast.support.validation import as_count

_EVICTIONS = {
    "": "lost",
    "stretched_domain": "lost",
    "truncated_distributions": "truncate",
    "discrete_extrema": "nearest_end",
}
_UNSUPPORTED = {
    "has_time_lag": "a time lag",
    "has_age": "ages crossed with sizes",
    "is_periodic": "seasons in sequence",
}
_DENSITIES = {f"{family}(" for family, _ in DISTRIBUTIONS.values()}


class Translation:
    def __init__(self, tables: Tables, id: str) -> None:
        self.tables, self.id, self.metadata = tables, id, tables.metadata(id)
        self.notes: list[str] = []
        with located(id):
            self.indices = Indices(self._rows("ParSetIndices"))

    def _rows(self, table: str) -> list[Row]:
        return self.tables.rows(table, self.id)

    def model(self) -> Model:
        with located(f"{self.id} cannot be translated"):
            parts = self._parts()
            return Model(**parts, allow=self._allowances(parts) or None)

    def _parts(self) -> dict[str, Any]:
        for key, feature in _UNSUPPORTED.items():
            if self.metadata.get(key) == "TRUE":
                raise InputError(f"it has {feature}.")
        for rule in {row["integration_rule"] for row in self._rows("IntegrationRules")} - {"midpoint"}:
            raise InputError(f"its integration rule is {quoted(rule)}, not midpoint.")
        eviction = self.metadata.get("evict_type", "") if self.metadata.get("eviction_used") == "TRUE" else ""
        if eviction not in _EVICTIONS:
            raise InputError(f"its correction for eviction, {quoted(eviction)}, is not known.")
        given: dict[str, str] = {}
        for row in self._rows("ParameterValues"):
            if given.setdefault(row["parameter_name"], row["parameter_value"]) != row["parameter_value"]:
                given[row["parameter_name"]] = f"two values of {row['parameter_name']}"  # refused if it is used
        typical, signals = read_environment(self._rows("EnvironmentalVariables"), given)
        kernels = [row for row in self._rows("IpmKernels") if row["formula"] and row.get("model_family") != "IPM"]
        states = self._states(kernels)
        names = Names(
            self._rows("VitalRateExpr"),
            given | {key: repr(value) for key, value in typical.items()},
            self.indices,
            states,
        )
        for key, value in (
            *next(iter(self.indices.cases().values()), {}).items(),
            *((k, typical[k]) for k in typical.keys() & signals),
        ):
            if names.add(key, int(value) if key in self.indices.levels and value == int(value) else value) != key:
                raise InputError(f"the name {quoted(key)} cannot be a parameter.")
        transitions = [self._transition(names, kernel, _EVICTIONS[eviction]) for kernel in kernels]
        entry = self.tables.entry(self.id)
        place = ", ".join(filter(None, (self.metadata.get(key) for key in ("population_name", "treatment"))))
        return {
            "name": f"{entry.species} (PADRINO {self.id})",
            "description": " ".join(
                [f"{place}."] * bool(place) + self.indices.described() + list(dict.fromkeys(self.notes))
            ),
            "source": f"{entry.citation} Transcribed in PADRINO (Levin and colleagues) as {self.id}.",
            **{"parameters": dict(sorted(names.parameters.items())), "states": states, "rates": names.rates},
            **{"transitions": transitions, "forcing": signals or None},
        }

    def _states(self, kernels: list[Row]) -> dict[str, dict[str, Any]]:
        domains, states = (
            {row["state_variable"]: row for row in self._rows("ContinuousDomains")},
            dict[str, dict[str, Any]](),
        )
        for row in self._rows("StateVectors"):
            key, cells = row["expression"].removeprefix("n_"), as_count("n_bins", row["n_bins"], most=10**5)
            states[key] = {}
            if cells > 1:
                if key not in domains:
                    raise InputError(f"the state {quoted(key)} has {cells} cells and no domain.")
                lower, upper = (rtext.number(domains[key][end]) for end in ("lower", "upper"))
                states[key] = {"domain": [lower, upper], "mesh": cells, "initial": f"100 / {upper - lower:.6g}"}
        if not kernels or not any(states.values()):
            raise InputError("it has no kernel, or no continuous state.")
        for kernel in kernels:
            if kernel["domain_start"] not in states:
                raise InputError(
                    f"kernel {kernel['kernel_id']} starts from the undefined state {quoted(kernel['domain_start'])}."
                )
        for key in dict.fromkeys(kernel["domain_end"] for kernel in kernels if kernel["domain_end"] not in states):
            self.notes.append(f"The tables lead into a state {key} that they do not define, so nothing leaves it.")
            states[key] = {}
        return states

    def _transition(self, names: Names, kernel: Row, eviction: str) -> dict[str, Any]:
        formulas = Formulas(names, kernel, eviction == "truncate")
        source, target, label = formulas.source, formulas.target, kernel["kernel_id"]
        factors, continuous = (
            rtext.factors(kernel["formula"].partition("=")[2].strip()),
            "domain" in names.states[target],
        )
        simple, width = len(names.states) == 1, f"d_{target}"
        if continuous and width in factors:
            factors.remove(width)
        elif continuous and (not simple or re.search(rf"\b{re.escape(width)}\b", kernel["formula"])):
            factors.append(f"(1 / {width})")
        plain = {i: formulas.plain_distribution(factor) for i, factor in enumerate(factors) if continuous}
        sizes = {i: text for i, text in plain.items() if text}
        size = [sizes[i] for i in sizes if len(sizes) == 1]
        texts = [formulas.translate(factor) for i, factor in enumerate(factors) if not (size and i in sizes)]
        shaped = [text for text in texts if self._is_shaped(names, text)]
        rate = [text for text in texts if text not in shaped]
        if any(
            word in names.parameters for text in texts for word in names.uses(text) & {f"d_{source}", width}
        ) and "integral(" not in names.uses(" ".join(texts)):
            self.notes.append(f"Kernel {label} depends on the published cell width, which is kept as a parameter.")
        found = {
            "from": source,
            "to": target,
            "kind": self._kind(label, source, names, formulas),
            "rate": " * ".join(rate) or "1",
        }
        if size and not shaped:
            return found | {"size": size[0]} | ({"eviction": eviction} if eviction != "lost" else {})
        if size:
            shaped += [formulas.translate(factors[i]) for i in sizes]
        if eviction == "nearest_end" and names.uses(" ".join(shaped)) & _DENSITIES:
            raise InputError(f"kernel {label} corrects for eviction inside a larger formula.")
        if shaped and not continuous:
            raise InputError(f"kernel {label} gives a size distribution for the single number {target}.")
        return found | ({"kernel": " * ".join(shaped) or "1"} if continuous else {})

    @staticmethod
    def _is_shaped(names: Names, text: str) -> bool:
        """Whether it depends on the next size."""
        texts = [text, *(names.rates[word] for word in names.uses(text) if word in names.rates)]
        bare = any(
            len(re.findall(r"\b(?:normal|lognormal|uniform|exponential)\(", t))
            > len(re.findall(r"\b(?:cdf|density)\(", t))
            for t in texts
        )
        return bare or "x_next" in names.uses(text)

    @staticmethod
    def _kind(label: str, source: str, names: Names, formulas: Formulas) -> str:
        """The tables do not say. The choice affects R0 and life expectancy, and not the growth rate."""
        moves = label.split("_")[0] == "P" or "domain" not in names.states[source]
        return (
            "survival" if moves or (formulas.topics and formulas.topics <= {"survival", "growth"}) else "reproduction"
        )

    def _allowances(self, parts: dict[str, Any]) -> list[str]:
        """The rules that the published model breaks, in any year or site or under its own forcing."""
        relaxed = {key: part for key, part in parts.items() if part is not None} | {
            "allow": ["survival_above_one", "negative_rates"]
        }
        discrete, found = Discretisation(Definition(relaxed)), set()
        cases = list(self.indices.cases().values())
        if parts["forcing"]:
            draws = Forcing(discrete.definition, parts["forcing"], 0, "refuse").pilot(200, 200)
            cases = [
                case | {key: values[i] for key, values in draws.items()}
                for case in cases
                for i in range(0, 200, len(cases))
            ]
        mesh = discrete.mesh
        for case in cases:
            values = {**discrete.values, **case}
            discrete.enforce(values, case)
            if any(breach(limit, discrete.rule, values) for limit in survival_limits(discrete.rule)):
                found.add("survival_above_one")
            negative = any(breach(limit, discrete.rule, values) for limit in discrete.sign_limits)
            if negative or Operator(discrete.equations().flows, mesh, mesh, values, signed=True).dense().min() < 0:
                found.add("negative_rates")
        return sorted(found)
