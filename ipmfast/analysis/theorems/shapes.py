"""How a recruitment f is examined: exactly for the named laws, and from samples for any other."""

from __future__ import annotations

from collections.abc import Iterator

from ipmfast.analysis.theorems.named_shape import NamedShape
from ipmfast.analysis.theorems.sampled_shape import Shape
from ipmfast.definition.laws import named_law
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.forcing.reach import Ends
from ipmfast.language.functions import Values


def shape_of(discrete: Discretisation, values: Values, u: Ends | None = None, competes: bool = True) -> Shape:
    """The shape of a model's f, over a range of u or else at the u in `values`. Unless `competes`, z is 0."""
    recruitment = discrete.definition.recruitment
    assert recruitment is not None
    if u is None:
        u = (values["u"], values["u"])
    least_u, greatest_u = u
    establishment = recruitment.establishment
    law = named_law(establishment, recruitment.placement, values)
    # With u in a law's arguments, its extremes need not lie at the ends of u.
    arguments_vary = least_u < greatest_u and establishment is not None and "u" in establishment.names
    if law is None or arguments_vary:
        return Shape(discrete, values, u, competes)
    return NamedShape(law, discrete, values, u, competes)


def at_each_u(shape: Shape) -> Iterator[Shape]:
    """The same f, with u held at values all over its range."""
    for u in shape.u_samples():
        yield shape_of(shape.discrete, {**shape.values, "u": u}, competes=shape.competes)
