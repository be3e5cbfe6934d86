"""What the theorems ask of a recruitment f, answered exactly for the named laws."""

from __future__ import annotations

import math

import numpy as np

from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.theorems.condition import Condition
from ipmfast.analysis.theorems.measures import Measures
from ipmfast.analysis.theorems.plain_law import PlainLaw
from ipmfast.analysis.theorems.sampled_shape import NO_Z, Envelope, Shape, Slopes
from ipmfast.analysis.theorems.samples import HUGE, TINY
from ipmfast.definition.laws import Law
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.forcing.reach import Ends
from ipmfast.language.functions import Values


class NamedShape(Shape):
    """f = y g(y + z) for a constant, Beverton-Holt, Ricker or power law. `Shape` says what each method answers."""

    exact = True

    def __init__(self, law: Law, discrete: Discretisation, values: Values, u: Ends, competes: bool) -> None:
        super().__init__(discrete, values, u, competes)
        self.law = law
        self.nominal = PlainLaw.of(law, values)

    def _at(self, u: float) -> PlainLaw:
        return PlainLaw.of(self.law, {**self.values, "u": u})

    def u_samples(self) -> list[float]:
        return list(self.u)

    def envelope(self, y: np.ndarray, z: Ends) -> Envelope:
        """f falls with z, and has at most one peak in u."""
        least_z, greatest_z = z if self.competes else NO_Z
        ends_of_u = np.array(self.u)[:, None]
        high = self.f(y, least_z, ends_of_u).max(axis=0)
        if self.law.kind == "ricker" and self.law.scales and self.law.crowds:
            with np.errstate(all="ignore"):
                peak_u = 1 / self._at(1).k / (y + least_z)  # where u exp(-k u s) is greatest
                high = np.fmax(high, self.f(y, least_z, peak_u.clip(*self.u)))
        low = self.f(y, greatest_z, ends_of_u).min(axis=0)
        return Envelope(low, high)

    def turning_points(self) -> list[float]:
        if self.law.kind != "ricker":
            return []
        at_the_ends = [self._at(u) for u in self.u]
        return [float(1 / law.k) for law in at_the_ends if law.k > 0]

    def g_zero(self, u: float) -> float:
        return float(self._at(u).g_zero)

    def g_infinity(self, u: float) -> float:
        return float(self._at(u).g_infinity)

    def greatest_g_infinity(self) -> float:
        return max(self.g_infinity(u) for u in self.u)

    def g_range(self) -> Ends:
        least = min(self.g_infinity(u) for u in self.u)
        greatest = max(self.g_zero(u) for u in self.u)
        return least, greatest

    def vanishes_at_zero(self) -> bool:
        return self.law.kind != "power" or bool(self.nominal.k < 1)

    def irregularity(self) -> str | None:
        if not self.vanishes_at_zero():
            return "a power law with k of 1 or more is not continuous at y = 0"
        if self.least_g_zero() > 0:
            return None
        least_u, _ = self.u
        return "f is 0 at u = 0" if least_u == 0 else "f is 0"

    def in_sector(self, p: float, y_star: float, z_per_y: float) -> Condition:
        if self.law.kind != "ricker":
            return Condition(True, "f is increasing and concave")
        a = float(self.nominal.a)
        bound = math.exp(2) * p
        return Condition(below(a, bound), f"Ricker's a = {a:.6g} against e^2 p = {bound:.6g}")

    def is_concave(self) -> bool:
        return self.law.kind in ("beverton_holt", "power") and bool(self.nominal.k > 0) and self.vanishes_at_zero()

    def slopes(self, y: float, z: float) -> Slopes:
        if y == 0 and z == 0:
            return Slopes(by_y=float(self.nominal.g_zero), by_z=0.0)
        if y == 0:
            return Slopes(by_y=float(self.f(TINY, z) * HUGE), by_z=0.0)  # f/y, as HUGE is 1/TINY
        f = self.f(y, z)
        by_z = float(f * self.nominal.log_slope(y + z))
        return Slopes(by_y=float(f) / y + by_z, by_z=by_z)

    def steady_recruits(self, gains: Measures, immigrants: Measures) -> list[float]:
        """With no immigration, g(y + z) = p has a closed form."""
        if immigrants.y or immigrants.z:
            return super().steady_recruits(gains, immigrants)
        crowding_per_recruit = gains.y + gains.z
        if not (gains.y > 0 and crowding_per_recruit > 0):
            return []
        recruits = self.nominal.inverse(1 / gains.y) / crowding_per_recruit
        return [float(recruits)] if recruits > 0 else []
