"""Closed forms for the named establishment laws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ipmfast.analysis.theorems.measures import Numbers
from ipmfast.definition.laws import Law
from ipmfast.language.functions import Values, evaluate


@dataclass(frozen=True)
class PlainLaw:
    """f = y g(s), with s = y + z, for a named g that has u worked into its arguments.

    The arguments may be arrays, with an entry for each model of a sweep.

        constant        g = a, with k = 0
        beverton_holt   g = a / (1 + k s), a form that also covers no crowding at all
        ricker          g = a exp(-k s)
        power           g = a s^-k
    """

    kind: str
    a: np.ndarray
    k: np.ndarray

    @classmethod
    def of(cls, law: Law, values: Values) -> PlainLaw:
        a = np.asarray(evaluate(law.a, values), dtype=float)
        k = np.asarray(evaluate(law.k, values), dtype=float)
        u = np.asarray(values["u"], dtype=float)
        if law.scales:
            a = a * u
        crowding = u if law.crowds else np.float64(1)
        with np.errstate(all="ignore"):
            if law.kind == "power":
                return cls(law.kind, a * crowding**-k, k)
            if law.kind == "beverton_holt":
                return cls(law.kind, a / k, crowding / k)
            if law.kind == "ricker":
                return cls(law.kind, a, k * crowding)
            return cls(law.kind, a, 0 * k)

    @property
    def g_zero(self) -> np.ndarray:
        """The limit of g as s tends to 0."""
        unbounded = (self.kind == "power") & (self.k > 0) & (self.a > 0)
        return np.where(unbounded, np.inf, self.a)

    @property
    def g_infinity(self) -> np.ndarray:
        """The limit of g as s grows without bound."""
        return np.where(self.k > 0, 0.0, self.a)

    def inverse(self, p: Numbers) -> np.ndarray:
        """The s at which g is p; NaN if there is none."""
        with np.errstate(all="ignore"):
            ratio = self.a / p
            if self.kind == "power":
                s = ratio ** (1 / self.k)
            elif self.kind == "ricker":
                s = np.log(ratio) / self.k
            else:
                s = (ratio - 1) / self.k
        exists = (s > 0) & (s < np.inf) & (self.k > 0)
        return np.where(exists, s, np.nan)

    def log_slope(self, s: Numbers) -> np.ndarray:
        """g'(s) / g(s)."""
        if self.kind == "power":
            return -self.k / s
        if self.kind == "beverton_holt":
            return -self.k / (1 + self.k * s)
        return -self.k
