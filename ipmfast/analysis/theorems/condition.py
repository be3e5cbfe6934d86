"""The outcome of testing one assumption of a theorem."""

from __future__ import annotations

from dataclasses import dataclass

from ipmfast.analysis.algebra.spectra import below


@dataclass(frozen=True)
class Condition:
    """Whether a model meets one assumption of a theorem, as listed in `Analysis.conditions`.

    Attributes
    ----------
    holds : bool
        Whether the assumption is met. An inequality whose sides are within a relative 1e-9 of each other is not.
    evidence : str
        The numbers that were compared, or what the assumption asks, in words.

    Examples
    --------
    >>> import ipmfast
    >>> analysis = ipmfast.thistle().discretize().analyze()
    >>> analysis.conditions["N3"]
    Condition(holds=True, evidence='f is increasing and concave')
    """

    holds: bool
    evidence: str


def compared(left_name: str, left: float, right_name: str, right: float) -> str:
    """Evidence such as "sup g = 0.2 < p = 0.3". The right side may have an empty name."""
    if below(left, right):
        relation = "<"
    elif below(right, left):
        relation = ">"
    else:
        relation = "ties with"
    look_alike = f"{left:.6g}" == f"{right:.6g}"
    digits = 11 if look_alike else 6
    right_label = f"{right_name} = " if right_name else ""
    return f"{left_name} = {left:.{digits}g} {relation} {right_label}{right:.{digits}g}"
