"""The formulas that one kernel uses, as the named rates and parameters of a model file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ipmfast.errors import InputError, quoted
from ipmfast.language.functions import ARITHMETIC
from ipmfast.padrino import rtext
from ipmfast.padrino.environment import component
from ipmfast.padrino.indices import Indices
from ipmfast.padrino.tables import Row

DISTRIBUTIONS = {"Norm": ("normal", 2), "Lognorm": ("lognormal", 2), "Unif": ("uniform", 2), "Expo": ("exponential", 1)}
_RENAMED = {"ifelse": "where", "is.na": "isnan", "plogis": "logistic", "pmax": "max", "pmin": "min", "ceiling": "ceil"}
_DEEPEST = 100  # of rates that use one another


@dataclass
class Names:
    """What the tables define for one model, and what has been written to its file so far."""

    formulas: Sequence[Row]
    given: dict[str, str]  # parameters' values
    indices: Indices
    states: dict[str, dict[str, Any]]
    parameters: dict[str, Any] = field(default_factory=dict)
    rates: dict[str, str] = field(default_factory=dict)
    _owners: dict[str, tuple[str, str]] = field(default_factory=dict)

    def add(self, original: str, value: Any) -> str:
        """Write a rate (text) or a parameter under the nearest free name."""
        stem = re.sub(r"\W", "_", original) + "_" * (original in ("x", "x_next"))
        name, count = stem, 1
        while self._owners.setdefault(name, (original, repr(value))) != (original, repr(value)):
            name = f"{stem}_{(count := count + 1)}"
        (self.rates if isinstance(value, str) else self.parameters)[name] = value
        return name

    def width(self, state: str) -> str:
        (lower, upper), cells = self.states[state]["domain"], self.states[state]["mesh"]
        return self.add(f"d_{state}", (upper - lower) / cells)

    def uses(self, text: str) -> set[str]:
        """The words of a translated text, and of the rates in it."""
        found, waiting = set[str](), [text]
        while waiting:
            new = set(re.findall(r"[^\W\d]\w*\(?", waiting.pop())) - found
            found |= new
            waiting += [self.rates[word] for word in new if word in self.rates]
        return found


class Formulas:
    def __init__(self, names: Names, kernel: Row, truncated: bool) -> None:
        """With `truncated`, a distribution inside a larger formula is divided by its mass within the domain."""
        self.names, self.kernel, self.truncated = names, kernel["kernel_id"], truncated
        self.source, self.target = kernel["domain_start"], kernel["domain_end"]
        self.topics: set[str] = set()  # survival, growth, fecundity, ...
        self._done: dict[str, str] = {}
        self._open: list[str] = []

    def definition(self, name: str) -> str | None:
        """Those made for this kernel come first. One made for another serves if it is the only one."""
        rows = [row for row in self.names.formulas if row["formula"].partition("=")[0].strip() == name]
        rows = [row for row in rows if self.kernel in map(str.strip, row["kernel_id"].split(";"))] or rows
        texts = {" ".join(row["formula"].partition("=")[2].split()) for row in rows}
        if len(texts) > 1:
            raise InputError(f"{quoted(name)} is defined in more than one way.")
        self.topics.update(row.get("demographic_parameter", "").lower() for row in rows)
        return texts.pop() if texts else None

    def translate(self, text: str) -> str:
        return rtext.rewrite(text, self._name, self._call)

    def plain_distribution(self, text: str) -> str | None:
        """The translation of a name that stands for one distribution of the next size, uncorrected."""
        found = rtext.as_call(self.definition(text) or "")
        if found and found[0] in DISTRIBUTIONS and len(found[1]) == DISTRIBUTIONS[found[0]][1]:
            return self._distribution(*found)
        return None

    def _name(self, name: str, index: int | None = None) -> str:
        name = name if index is None else component(name, index)
        if name not in self._done:
            if name in self._open or len(self._open) > _DEEPEST:
                raise InputError(f"{quoted(name)} is defined in terms of itself, or through too many others.")
            self._open.append(name)
            self._done[name] = self._meaning(name)
            self._open.pop()
        return self._done[name]

    def _meaning(self, name: str) -> str:
        names = self.names
        for state, suffix, size in ((self.source, "_1", "x"), (self.target, "_2", "x_next")):
            if name == state + suffix and "domain" in names.states[state]:
                return size
        if name.startswith("d_") and "domain" in names.states.get(name[2:], {}):
            return names.width(name[2:])
        if (text := self.definition(name)) is not None:
            return names.add(name, self.translate(text))
        if name in names.given:
            return names.add(name, rtext.number(names.given[name]))
        if name in names.indices.levels or name == "pi":
            return name
        if names.indices.within(name):
            return self._indexed(name)
        raise InputError(f"{quoted(name)} is used by kernel {self.kernel}, and the tables do not define it.")

    def _indexed(self, name: str) -> str:
        names, indices = self.names, self.names.indices
        keys = indices.within(name)
        cases = [(case, indices.spelled(name, case)) for case in indices.combinations(keys)]
        wanted = [(case, spelled) for case, spelled in cases if not indices.is_dropped(case)]
        if len(keys) > 2 or any(spelled not in names.given or self.definition(spelled) for _, spelled in wanted):
            choices = [f"where({indices.condition(case)}, {self._name(spelled)}, 0)" for case, spelled in wanted]
            return names.add(name, " + ".join(choices))
        values = [0.0 if indices.is_dropped(case) else rtext.number(names.given[spelled]) for case, spelled in cases]
        table = names.add(name, np.reshape(values, [len(indices.levels[key]) for key in keys]).tolist())
        places = [key if (place := indices.position(key)) == key else names.add(f"{key}_place", place) for key in keys]
        return f"{table}[{', '.join(places)}]"

    def _distribution(self, function: str, args: list[str]) -> str:
        family, count = DISTRIBUTIONS[function]
        if len(args) != count:
            raise InputError(f"{function}() takes {count} arguments here, not {len(args)}.")
        found = ", ".join(map(self.translate, args))
        return f"{family}(1 / ({found}))" if function == "Expo" else f"{family}({found})"  # Expo takes a rate

    def _density(self, function: str, args: list[str]) -> str:
        if re.fullmatch(r"first_arg\s*=\s*T(RUE)?", args[-1]):
            if self.truncated:
                raise InputError("it truncates a distribution of something other than the next size.")
            return f"density({self.translate(args[0])}, {self._distribution(function, args[1:-1])})"
        found = self._distribution(function, args)
        if not self.truncated:
            return found
        lower, upper = self.names.states[self.target].get("domain", (0, 0))
        return f"({found} / (cdf({upper!r}, {found}) - cdf({lower!r}, {found})))"

    def _call(self, function: str, args: list[str]) -> str:
        if function in DISTRIBUTIONS:
            return self._density(function, args)
        if function in ("c", "rep"):
            return self._by_cell(rtext.numbers(f"{function}({', '.join(args)})"))
        if function == "kronecker" and len(args) == 2 and (column := rtext.as_call(args[0])) and column[0] == "matrix":
            factor = self.translate(args[1])
            if len(column[1]) == 1 and not self.names.uses(factor) & {"x", "x_next"}:
                return f"(({self.translate(column[1][0])}) * ({factor}))"
        found = [self.translate(arg) for arg in args] if function != "kronecker" else []
        if function == "pnorm" and len(found) == 3:
            return "cdf({}, normal({}, {}))".format(*found)
        if function == "sum" and len(found) == 1 and "domain" in self.names.states[self.source]:
            # ipmr sums a vital rate over the mesh, but the bare size over the whole grid of the kernel.
            bare = self.names.uses(found[0]).isdisjoint(self.names.rates)
            copies = self.names.states[self.target].get("mesh", 1) if bare else 1
            return f"({f'{copies} * ' * (copies > 1)}integral({found[0]}) / {self.names.width(self.source)})"
        if function in ("max", "min"):  # which in R give one number
            sign = "-" * (function == "min")
            found = [
                f"{sign}highest({sign}({arg}))" if self.names.uses(arg) & {"x", "x_next"} else arg for arg in found
            ]
            return f"{function}({', '.join(found)})" if len(found) > 1 else f"({found[0]})"
        if function in _RENAMED or function in ARITHMETIC:
            return f"{_RENAMED.get(function, function)}({', '.join(found)})"
        raise InputError(f"the R function {function}() cannot be translated here.")

    def _by_cell(self, values: list[float]) -> str:
        """A vector over the flattened grid, in which the source varies fastest."""
        ends = {"x_next": self.target, "x": self.source}
        shape = [self.names.states[state].get("mesh", 1) for state in ends.values()]
        if shape[0] * shape[1] % len(values):
            raise InputError(f"a vector of {len(values):,} values does not fit the mesh of kernel {self.kernel}.")
        grid, places = np.resize(values, shape), []
        for axis, (size, state) in enumerate(ends.items()):
            if (grid == grid.take([0], axis)).all():
                grid = grid.take([0], axis)
            else:
                places.append(
                    f"floor(({size} - {self.names.states[state]['domain'][0]!r}) / {self.names.width(state)})"
                )
        table = self.names.add(f"{self._open[-1] if self._open else self.kernel}_by_cell", grid.squeeze().tolist())
        return f"{table}[{', '.join(places)}]" if places else table
