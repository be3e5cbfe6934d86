"""One of PADRINO's kernels as a transition of a model file.

The kernel's formula is cut into factors. Those that do not depend on the next size are the transition's `rate`. The
rest are its `size` if they are one plain distribution, and otherwise its `kernel`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from ipmfast.errors import InputError
from ipmfast.padrino import r_syntax
from ipmfast.padrino.formulas import DISTRIBUTIONS, Formulas, right_side
from ipmfast.padrino.names import Names
from ipmfast.padrino.tables import Row

_FAMILIES = [family.name for family in DISTRIBUTIONS.values()]
_DISTRIBUTION_CALL = re.compile(rf"\b(?:{'|'.join(_FAMILIES)})\(")
_EVALUATION_CALL = re.compile(r"\b(?:cdf|density)\(")  # each takes one distribution, at a point of its own


class KernelTranslation:
    """The translation of one row of the IpmKernels table. `eviction` is a model file's word for the correction.

    Attributes
    ----------
    notes : list of str
        Sentences for the model's description, which `transition` adds.
    """

    def __init__(self, names: Names, kernel: Row, eviction: str) -> None:
        self.notes: list[str] = []
        self._names = names
        self._kernel = kernel
        self._eviction = eviction
        self._id = kernel["kernel_id"]
        self._source = kernel["domain_start"]
        self._target = kernel["domain_end"]
        self._target_has_sizes = names.is_continuous(self._target)
        self._formulas = Formulas(names, kernel, truncated=(eviction == "truncate"))

    def transition(self) -> dict[str, str]:
        """The transition's table in the model file."""
        factors = self._factors()
        distributions = self._plain_distributions(factors)
        size_factor = next(iter(distributions)) if len(distributions) == 1 else None
        others = [self._formulas.translate(factor) for i, factor in enumerate(factors) if i != size_factor]
        shaping = [factor for factor in others if self._depends_on_next_size(factor)]
        rate = [factor for factor in others if factor not in shaping]
        if self._keeps_cell_width(others):
            self.notes.append(f"Kernel {self._id} depends on the published cell width, which is kept as a parameter.")

        transition = {"from": self._source, "to": self._target, "kind": self._kind(), "rate": _product(rate)}
        if size_factor is not None and not shaping:
            transition["size"] = distributions[size_factor]
            if self._eviction != "lost":
                transition["eviction"] = self._eviction
            return transition

        if size_factor is not None:
            shaping.append(self._formulas.translate(factors[size_factor]))
        self._check_shaping(shaping)
        if self._target_has_sizes:
            transition["kernel"] = _product(shaping)
        return transition

    def _factors(self) -> list[str]:
        """The factors of the formula, in R, less the cell width by which a model file multiplies by itself.

        The tables multiply by that width in so many words, except that a model with one state may leave it implied.
        """
        factors = r_syntax.factors(right_side(self._kernel))
        if not self._target_has_sizes:
            return factors
        width = f"d_{self._target}"
        is_mentioned = re.search(rf"\b{re.escape(width)}\b", self._kernel["formula"])
        if width in factors:
            factors.remove(width)
        elif is_mentioned or len(self._names.states) > 1:
            factors.append(f"(1 / {width})")
        return factors

    def _plain_distributions(self, factors: Sequence[str]) -> dict[int, str]:
        """By its position, the translation of each factor that is just a distribution of the next size."""
        if not self._target_has_sizes:
            return {}
        distributions = {}
        for position, factor in enumerate(factors):
            distribution = self._formulas.plain_distribution(factor)
            if distribution:
                distributions[position] = distribution
        return distributions

    def _depends_on_next_size(self, expression: str) -> bool:
        """Whether it names the next size, or holds a distribution outside cdf() and density()."""
        words = self._names.words_used(expression)
        if "x_next" in words:
            return True
        rates = self._names.rates
        texts = [expression] + [rates[word] for word in words if word in rates]
        return any(len(_DISTRIBUTION_CALL.findall(text)) > len(_EVALUATION_CALL.findall(text)) for text in texts)

    def _keeps_cell_width(self, factors: Sequence[str]) -> bool:
        """Whether translated factors use a cell width, with no integral to account for it."""
        words = self._names.words_used(" ".join(factors))
        if "integral(" in words:
            return False
        widths = (f"d_{self._source}", f"d_{self._target}")
        return any(width in words and width in self._names.parameters for width in widths)

    def _kind(self) -> str:
        """The tables do not say. The choice affects R0 and life expectancy, and not the growth rate."""
        is_named_p = self._id.split("_")[0] == "P"
        is_from_single_number = not self._names.is_continuous(self._source)
        topics = self._formulas.topics
        only_survives_and_grows = bool(topics) and topics <= {"survival", "growth"}
        if is_named_p or is_from_single_number or only_survives_and_grows:
            return "survival"
        return "reproduction"

    def _check_shaping(self, shaping: Sequence[str]) -> None:
        """Refuse factors that depend on the next size in a way that a model file cannot express."""
        words = self._names.words_used(" ".join(shaping))
        has_distribution = any(f"{family}(" in words for family in _FAMILIES)
        if self._eviction == "nearest_end" and has_distribution:
            raise InputError(f"kernel {self._id} corrects for eviction inside a larger formula.")
        if shaping and not self._target_has_sizes:
            raise InputError(f"kernel {self._id} gives a size distribution for the single number {self._target}.")


def _product(factors: Sequence[str]) -> str:
    return " * ".join(factors) or "1"
