"""The analysis over many values of the parameters: compiled for small models, and one by one for any other."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ipmfast.analysis.algebra.matrices import Matrices, low_density, nodes_for
from ipmfast.analysis.algebra.spectra import TIE, radius
from ipmfast.analysis.demography.life_history import births_of, establishment_at_low_density
from ipmfast.analysis.theorems.equilibria import QUANTITIES, quantities
from ipmfast.analysis.theorems.shapes import PlainLaw
from ipmfast.definition.laws import Law
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.terms import SIZES, Term
from ipmfast.errors import InputError, quoted, unknown
from ipmfast.kernels import small
from ipmfast.language.functions import Values, evaluate
from ipmfast.language.graph import Expr
from ipmfast.support.memory import require_memory
from ipmfast.support.validation import as_finite, as_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDEST = 8  # stages of a model that is swept in compiled code
_BLOCK = 8192


@dataclass(frozen=True)
class Sweep:
    """Each array has the parameters' common shape, with NaN where the quantity does not exist.

    y, z, total and the Jacobian's radius are those of the equilibrium, or of the largest if there are several.
    """

    parameters: dict[str, np.ndarray]
    spectral_radius: np.ndarray
    gain: np.ndarray
    stability_radius: np.ndarray
    competition_radius: np.ndarray
    y: np.ndarray
    z: np.ndarray
    total: np.ndarray
    jacobian_radius: np.ndarray
    g_zero: np.ndarray
    _growth: Callable[[], np.ndarray] = field(repr=False)

    @cached_property
    def growth_rate(self) -> np.ndarray:
        """At low density; computed when first asked for."""
        return self._growth()

    @property
    def declines_when_rare(self) -> np.ndarray:
        """For the named laws with no immigration, that means extinction from every start."""
        return self.growth_rate < 1 if np.isnan(self.gain).all() else self.g_zero < self.stability_radius

    @property
    def locally_stable(self) -> np.ndarray:
        return self.jacobian_radius < 1

    def plot(self, quantity: str = "total", *, ax: Axes | None = None) -> Axes:
        """Draw a quantity against the first parameter."""
        from ipmfast.plots.analyses import plot_sweep

        return plot_sweep(self, _quantity(quantity), ax)

    def __repr__(self) -> str:
        shares = (
            f"{self.declines_when_rare.mean():.1%} decline when rare, {self.locally_stable.mean():.1%} have a "
            "locally stable equilibrium"
        )
        return f"<Sweep of {self.gain.size:,} models over {', '.join(self.parameters)}: {shares}>"


def _quantity(key: object) -> str:
    if not isinstance(key, str) or key not in (*QUANTITIES, "g_zero", "growth_rate"):
        raise unknown("quantity", key, (*QUANTITIES, "g_zero", "growth_rate"))
    return key


def sweep(discrete: Discretisation, given: Mapping[str, Any]) -> Sweep:
    discrete.definition.require_parameters(as_table("the parameters to sweep", given))
    if not given or any(np.ndim(discrete.values[key]) for key in given):
        raise InputError("give an array of values for at least one parameter, and none for a list.")
    arrays = [as_finite(key, np.ravel(value), [1]).reshape(np.shape(value)) for key, value in given.items()]
    try:
        arrays = list(np.broadcast_arrays(*arrays))
    except ValueError:
        raise InputError(f"the shapes {[array.shape for array in arrays]} do not broadcast together.") from None
    shape, count = arrays[0].shape, arrays[0].size
    require_memory(8 * count * (9 + len(arrays)), f"a sweep of {count:,} models", "sweep in parts.")
    flat = {key: array.reshape(-1) for key, array in zip(given, arrays, strict=True)}
    out = {key: array.reshape(shape) for key, array in _each(discrete, flat, False).items()}
    return Sweep(
        dict(zip(given, arrays, strict=True)),
        **out,
        _growth=lambda: _each(discrete, flat, True)["growth_rate"].reshape(shape),
    )


def _each(discrete: Discretisation, flat: dict[str, np.ndarray], growth: bool) -> dict[str, np.ndarray]:
    count, law = len(next(iter(flat.values()))), discrete.law(flat)
    out = {key: np.empty(count) for key in (*QUANTITIES, "g_zero", *["growth_rate"] * growth)}
    simple = not (discrete.cells or discrete.feedback(flat) or discrete.signed)
    if (
        law
        and simple
        and not discrete.immigration(discrete.equations(flat))
        and discrete.mesh.size <= WIDEST
        and count >= 64
    ):
        whole = count - count % 8  # the kernels take eight at a time, so the last few overlap those before
        cuts = [slice(start, min(start + _BLOCK, whole)) for start in range(0, whole, _BLOCK)] + [slice(-8, None)]
        for cut in cuts:
            for key, found in _compiled(
                discrete, law, {key: array[cut] for key, array in flat.items()}, growth
            ).items():
                out[key][cut] = found
    else:
        for i in range(count):
            for key, value in _one(discrete, {key: float(array[i]) for key, array in flat.items()}, growth).items():
                out[key][i] = value
    return out


def _checked(discrete: Discretisation, changes: Mapping[str, float]) -> Values:
    values = {**low_density(discrete), **changes}
    try:
        discrete.enforce(values, changes)
    except InputError as error:
        raise discrete.fault(
            f"at {', '.join(f'{key} = {value:g}' for key, value in changes.items())}, {error}"
        ) from None
    return values


def _one(discrete: Discretisation, changes: Mapping[str, float], growth: bool) -> dict[str, float]:
    if discrete.rule.kind == "galerkin":  # its quadrature is chosen for the values
        discrete = Discretisation(discrete.definition.with_parameters(changes), discrete.cells, "galerkin")
    values = _checked(discrete, changes)
    matrices = Matrices(discrete, nodes_for(discrete, [values]), values)
    g_zero = establishment_at_low_density(matrices)
    found = quantities(matrices) | {"g_zero": g_zero if discrete.definition.recruitment else np.nan}
    if growth:
        found["growth_rate"] = radius(matrices.survival + births_of(matrices)) if g_zero < np.inf else np.nan
    return found


def _compiled(discrete: Discretisation, law: Law, swept: dict[str, np.ndarray], growth: bool) -> dict[str, np.ndarray]:
    mesh, equations, values = discrete.mesh, discrete.equations(), {**discrete.values, **swept}
    n, count, shared = mesh.size, len(next(iter(swept.values()))), dict[Expr, Any]()

    def entries(expr: Expr, source: int | None, target: int | None) -> Any:
        """As [target, source, model]."""
        if not expr.names & SIZES:
            return evaluate(expr, values, shared)
        return evaluate(
            expr,
            {
                **values,
                "x": mesh.axes[source or 0].nodes[:, None],
                "x_next": mesh.axes[target or 0].nodes[:, None, None],
            },
        )

    def gather(terms: list[Term], columns: int) -> np.ndarray:
        out = np.zeros((n, columns, count))
        for term in terms:
            source, target = term.transition.source, term.transition.target
            out[mesh.slices[target], slice(1) if source is None else mesh.slices[source]] += entries(
                term.expr, source, target
            )
        return out

    for limit in discrete.limits:
        if not limit.expr.names.isdisjoint(swept):
            found = entries(limit.expr, limit.source, limit.target)
            if not (limit.holds(found.min()) and limit.holds(found.max())):
                first = int(np.argmin(limit.holds(found).reshape(-1, count).all(axis=0)))
                _checked(discrete, {key: float(array[first]) for key, array in swept.items()})
    A, b, (c, d) = gather(equations.flows, n), gather(equations.recruits, 1)[:, 0], np.zeros((2, n, count))
    for out, key in ((c, "y"), (d, "z")):
        for state, weight in equations.weights[key].items():
            out[mesh.slices[state]] = entries(weight, state, None)
    order, scratch, x = (0,) * n, small.scratch_for(n), b.copy()
    radii, jacobian, plain = np.empty(count), np.empty(count), PlainLaw.of(law, values)
    if any(A[i, j].any() for i in range(n) for j in range(i + 1, n)):
        small.spectral_radii(order, A, radii, scratch)
    else:  # nobody moves back a stage, so the eigenvalues are on the diagonal
        radii = A[range(n), range(n)].max(axis=0)
    small.accumulate(order, A, x, scratch)
    x[:, radii >= 1 - TIE] = np.nan
    gain, competition = np.einsum("ij,ij->j", c, x), np.einsum("ij,ij->j", d, x)
    with np.errstate(all="ignore"):
        p = 1 / gain
        crowd = plain.inverse(p)
        recruits = np.where(gain + competition > 0, crowd / (gain + competition), np.nan)
        slope = recruits * plain.log_slope(crowd)
        extra = {"growth_rate": np.empty(count)} if growth else {}
        for rates in extra.values():
            small.spectral_radii(order, A + b[:, None] * (plain.g_zero * c), rates, scratch)
        A += b[:, None] * ((p + slope) * c + slope * d)
        small.spectral_radii(order, A, jacobian, scratch)
        found = (
            radii,
            gain,
            p,
            1 / competition,
            recruits * gain,
            recruits * competition,
            recruits * x.sum(axis=0),
            jacobian,
        )
    return dict(zip(QUANTITIES, found, strict=True)) | {"g_zero": plain.g_zero} | extra


def threshold(discrete: Discretisation, parameter: str, between: Any, quantity: str, equals: str | float) -> float:
    from scipy.optimize import brentq

    discrete.definition.require_parameters([parameter])
    ends = as_finite("between", between, [1])
    if len(ends) != 2 or np.ndim(discrete.values[parameter]):
        raise InputError(f"give two values of a single number to search between, not {quoted(between)}.")
    keys = _quantity(quantity), _quantity(equals) if isinstance(equals, str) else as_finite("equals", equals, [0])

    def gap(value: float) -> float:
        found = _one(discrete, {parameter: value}, "growth_rate" in keys)
        sides = [found[key] if isinstance(key, str) else key for key in keys]
        if np.isnan(sides).any():
            raise discrete.fault(
                f"at {parameter} = {value:g}, {keys[int(np.isnan(sides[1]))]} does not exist; narrow the range."
            )
        return float(np.clip(sides[0] - sides[1], -1e6, 1e6))

    if gap(ends[0]) * gap(ends[1]) > 0:
        raise discrete.fault(
            f"{quantity} is on the same side of {equals} at {parameter} = {ends[0]:g} and at {ends[1]:g}."
        )
    return float(brentq(gap, *ends, xtol=1e-14 * np.abs(ends).max(), rtol=1e-13))
