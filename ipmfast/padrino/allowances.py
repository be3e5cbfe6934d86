"""The rules that a published model breaks, which its model file must `allow`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ipmfast.definition.definition import Definition
from ipmfast.discrete.discretisation import Discretisation
from ipmfast.discrete.limits import breach, survival_limits
from ipmfast.discrete.operators import Operator
from ipmfast.forcing.signals import Forcing

_DRAWS = 200  # of the model's own forcing, in all; each costs a dense matrix

_Settings = dict[str, float]


def broken_rules(parts: Mapping[str, object], signals: Mapping[str, str], cases: Sequence[_Settings]) -> list[str]:
    """The rules that the model with these parts breaks, in any year or site or under its own forcing."""
    relaxed = Definition({**parts, "allow": ["survival_above_one", "negative_rates"]})
    discrete = Discretisation(relaxed)
    if signals:
        cases = _with_draws(cases, Forcing(relaxed, signals, 0, "refuse"))

    broken = set()
    for settings in cases:
        values = {**discrete.values, **settings}
        discrete.enforce(values, settings)
        if any(breach(limit, discrete.rule, values) for limit in survival_limits(discrete.rule)):
            broken.add("survival_above_one")
        if any(breach(limit, discrete.rule, values) for limit in discrete.sign_limits):
            broken.add("negative_rates")
        else:
            operator = Operator(discrete.equations().flows, discrete.mesh, discrete.mesh, values, signed=True)
            if operator.dense().min() < 0:
                broken.add("negative_rates")
    return sorted(broken)


def _with_draws(cases: Sequence[_Settings], forcing: Forcing) -> list[_Settings]:
    """Each case under several draws of the forcing: the more cases there are, the fewer draws."""
    draws = forcing.pilot(_DRAWS, _DRAWS)
    combined = []
    for settings in cases:
        for step in range(0, _DRAWS, len(cases)):
            drawn = {name: values[step] for name, values in draws.items()}
            combined.append(settings | drawn)
    return combined
