"""The formulas that one kernel uses, as the named rates and parameters of a model file."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from ipmfast.errors import InputError, quoted
from ipmfast.language.functions import ARITHMETIC
from ipmfast.padrino.environment import component
from ipmfast.padrino.indices import Case
from ipmfast.padrino.names import Names
from ipmfast.padrino.r_syntax import Call, as_call, read_number, read_numbers, rewrite
from ipmfast.padrino.tables import Row


class Family(NamedTuple):
    """A distribution's name in a model file, and how many arguments it takes."""

    name: str
    argument_count: int


DISTRIBUTIONS = {
    "Norm": Family("normal", 2),
    "Lognorm": Family("lognormal", 2),
    "Unif": Family("uniform", 2),
    "Expo": Family("exponential", 1),
}
_RENAMED_FUNCTIONS = {
    "ifelse": "where",
    "is.na": "isnan",
    "plogis": "logistic",
    "pmax": "max",
    "pmin": "min",
    "ceiling": "ceil",
}
_LONGEST_CHAIN = 100  # of rates that use one another, since translating them recurses
_MOST_TABLE_INDICES = 2  # a parameter of a model file is a number, a list or a list of lists

# As a distribution's last argument, this says that its first is the point at which the density is taken.
_FIRST_IS_THE_POINT = re.compile(r"first_arg\s*=\s*T(RUE)?")


class Formulas:
    """Translates R expressions for one kernel, and writes the rates and parameters that they use to `names`.

    With `truncated`, a distribution inside a larger formula is divided by its mass within the domain.

    Attributes
    ----------
    topics : set of str
        What the tables say that the formulas used so far are about: survival, growth, fecundity and so on.
    """

    def __init__(self, names: Names, kernel: Row, truncated: bool) -> None:
        self.topics: set[str] = set()
        self._names = names
        self._kernel_id = kernel["kernel_id"]
        self._source = kernel["domain_start"]
        self._target = kernel["domain_end"]
        self._truncated = truncated
        self._translations: dict[str, str] = {}  # of the names met so far
        self._chain: list[str] = []  # the names being translated, each of which uses the next

    def translate(self, text: str) -> str:
        """An R expression as an expression of a model file."""
        return rewrite(text, self._translate_name, self._translate_call)

    def plain_distribution(self, name: str) -> str | None:
        """The translation of a name that stands for one distribution of the next size, uncorrected."""
        call = as_call(self._definition(name) or "")
        if call is None or call.function not in DISTRIBUTIONS:
            return None
        if len(call.arguments) != DISTRIBUTIONS[call.function].argument_count:
            return None
        return self._distribution(call.function, call.arguments)

    # Names

    def _definition(self, name: str) -> str | None:
        """A name's formula. Those made for this kernel come first; one for another serves if it is the only one."""
        rows = [row for row in self._names.formulas if _defined_name(row) == name]
        own_rows = [row for row in rows if self._kernel_id in _kernel_ids(row)]
        if own_rows:
            rows = own_rows
        texts = {" ".join(right_side(row).split()) for row in rows}
        if len(texts) > 1:
            raise InputError(f"{quoted(name)} is defined in more than one way.")
        self.topics.update(row.get("demographic_parameter", "").lower() for row in rows)
        return texts.pop() if texts else None

    def _translate_name(self, name: str, index: int | None = None) -> str:
        if index is not None:
            name = component(name, index)
        if name not in self._translations:
            if name in self._chain or len(self._chain) > _LONGEST_CHAIN:
                raise InputError(f"{quoted(name)} is defined in terms of itself, or through too many others.")
            self._chain.append(name)
            self._translations[name] = self._meaning(name)
            self._chain.pop()
        return self._translations[name]

    def _meaning(self, name: str) -> str:
        """What a name stands for. For a state z, PADRINO has z_1 and z_2 for the sizes and d_z for the cell width."""
        names = self._names
        if name == f"{self._source}_1" and names.is_continuous(self._source):
            return "x"
        if name == f"{self._target}_2" and names.is_continuous(self._target):
            return "x_next"
        if name.startswith("d_") and names.is_continuous(name.removeprefix("d_")):
            return names.add_cell_width(name.removeprefix("d_"))
        formula = self._definition(name)
        if formula is not None:
            return names.add_rate(name, self.translate(formula))
        if name in names.constants:
            return names.add_parameter(name, read_number(names.constants[name]))
        if name in names.indices.levels or name == "pi":
            return name
        if names.indices.within(name):
            return self._indexed(name)
        raise InputError(f"{quoted(name)} is used by kernel {self._kernel_id}, and the tables do not define it.")

    def _indexed(self, name: str) -> str:
        """A name such as s_yr: a table if it is a plain number in every case, else a sum with a term for each."""
        indices = self._names.indices
        own_indices = indices.within(name)
        cases = [case for case in indices.combinations(own_indices) if not indices.is_dropped(case)]
        if len(own_indices) <= _MOST_TABLE_INDICES and all(self._is_constant(name, case) for case in cases):
            return self._indexed_table(name, own_indices)
        terms = []
        for case in cases:
            value = self._translate_name(indices.spelled(name, case))
            terms.append(f"where({indices.condition(case)}, {value}, 0)")
        return self._names.add_rate(name, " + ".join(terms))

    def _is_constant(self, name: str, case: Case) -> bool:
        spelled = self._names.indices.spelled(name, case)
        return spelled in self._names.constants and not self._definition(spelled)

    def _indexed_table(self, name: str, own_indices: list[str]) -> str:
        """Write the numbers of all cases as one parameter, and return the expression that looks one up."""
        names = self._names
        indices = names.indices
        values = []
        for case in indices.combinations(own_indices):
            if indices.is_dropped(case):
                values.append(0.0)
            else:
                values.append(read_number(names.constants[indices.spelled(name, case)]))
        shape = [len(indices.levels[index]) for index in own_indices]
        table = names.add_parameter(name, np.reshape(values, shape).tolist())

        places = []
        for index in own_indices:
            place = indices.position(index)
            if place != index:
                place = names.add_rate(f"{index}_place", place)
            places.append(place)
        return f"{table}[{', '.join(places)}]"

    # Calls

    def _translate_call(self, call: Call) -> str:
        function = call.function
        if function in DISTRIBUTIONS:
            return self._density(call)
        if function in ("c", "rep"):
            return self._by_cell(read_numbers(f"{function}({', '.join(call.arguments)})"))
        if function == "kronecker":
            return self._kronecker(call.arguments)

        arguments = [self.translate(argument) for argument in call.arguments]
        if function == "pnorm" and len(arguments) == 3:
            point, mean, sd = arguments
            return f"cdf({point}, normal({mean}, {sd}))"
        if function == "sum" and len(arguments) == 1 and self._names.is_continuous(self._source):
            return self._sum_over_mesh(arguments[0])
        if function in ("max", "min"):
            return self._extreme(function, arguments)
        if function in _RENAMED_FUNCTIONS or function in ARITHMETIC:
            return f"{_RENAMED_FUNCTIONS.get(function, function)}({', '.join(arguments)})"
        raise _untranslatable(function)

    def _distribution(self, function: str, arguments: list[str]) -> str:
        family = DISTRIBUTIONS[function]
        if len(arguments) != family.argument_count:
            raise InputError(f"{function}() takes {family.argument_count} arguments here, not {len(arguments)}.")
        translated = ", ".join(map(self.translate, arguments))
        if function == "Expo":  # which takes a rate
            return f"{family.name}(1 / ({translated}))"
        return f"{family.name}({translated})"

    def _density(self, call: Call) -> str:
        """A distribution inside a formula: its density at the next size, or at a point that the call gives."""
        if _FIRST_IS_THE_POINT.fullmatch(call.arguments[-1]):
            if self._truncated:
                raise InputError("it truncates a distribution of something other than the next size.")
            point = self.translate(call.arguments[0])
            distribution = self._distribution(call.function, call.arguments[1:-1])
            return f"density({point}, {distribution})"
        distribution = self._distribution(call.function, call.arguments)
        if not self._truncated:
            return distribution
        target = self._names.states[self._target]
        mass = f"cdf({target.upper!r}, {distribution}) - cdf({target.lower!r}, {distribution})"
        return f"({distribution} / ({mass}))"

    def _kronecker(self, arguments: list[str]) -> str:
        """Only kronecker(matrix(a), b), with a b that does not depend on size, which is a times b."""
        if len(arguments) != 2:
            raise _untranslatable("kronecker")
        matrix = as_call(arguments[0])
        if matrix is None or matrix.function != "matrix":
            raise _untranslatable("kronecker")
        factor = self.translate(arguments[1])
        if len(matrix.arguments) != 1 or self._names.depends_on_size(factor):
            raise _untranslatable("kronecker")
        column = self.translate(matrix.arguments[0])
        return f"(({column}) * ({factor}))"

    def _sum_over_mesh(self, expression: str) -> str:
        """ipmr sums a vital rate over the mesh, but the bare size over the whole grid of the kernel."""
        names = self._names
        is_bare = names.words_used(expression).isdisjoint(names.rates)
        total = f"integral({expression}) / {names.add_cell_width(self._source)}"
        target = names.states[self._target]
        if is_bare and target.is_continuous:
            return f"({target.cells} * {total})"
        return f"({total})"

    def _extreme(self, function: str, arguments: list[str]) -> str:
        """R's max and min, which give one number over all sizes."""
        extremes = []
        for argument in arguments:
            if not self._names.depends_on_size(argument):
                extremes.append(argument)
            elif function == "max":
                extremes.append(f"highest(({argument}))")
            else:
                extremes.append(f"-highest(-({argument}))")
        if len(extremes) == 1:
            return f"({extremes[0]})"
        return f"{function}({', '.join(extremes)})"

    def _by_cell(self, values: list[float]) -> str:
        """A vector over the flattened grid, in which the source varies fastest. R repeats it to fill the grid."""
        names = self._names
        rows = names.states[self._target].cells
        columns = names.states[self._source].cells
        if (rows * columns) % len(values) != 0:
            raise InputError(f"a vector of {len(values):,} values does not fit the mesh of kernel {self._kernel_id}.")
        grid = np.resize(values, (rows, columns))

        # The table has an index only for a size along which the values vary.
        places = []
        if np.all(grid == grid[:1, :]):
            grid = grid[:1, :]
        else:
            places.append(self._cell_of("x_next", self._target))
        if np.all(grid == grid[:, :1]):
            grid = grid[:, :1]
        else:
            places.append(self._cell_of("x", self._source))

        owner = self._chain[-1] if self._chain else self._kernel_id
        table = names.add_parameter(f"{owner}_by_cell", grid.squeeze().tolist())
        return f"{table}[{', '.join(places)}]" if places else table

    def _cell_of(self, size: str, state: str) -> str:
        """An expression for the cell of the published mesh in which a size lies."""
        lower = self._names.states[state].lower
        return f"floor(({size} - {lower!r}) / {self._names.add_cell_width(state)})"


def right_side(row: Row) -> str:
    """The expression of a row whose formula is "name = expression"."""
    return row["formula"].partition("=")[2].strip()


def _defined_name(row: Row) -> str:
    return row["formula"].partition("=")[0].strip()


def _kernel_ids(row: Row) -> list[str]:
    """The kernels for which a formula was made."""
    return [kernel_id.strip() for kernel_id in row["kernel_id"].split(";")]


def _untranslatable(function: str) -> InputError:
    return InputError(f"the R function {function}() cannot be translated here.")
