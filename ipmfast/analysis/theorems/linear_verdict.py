"""The verdict on a model with fixed rates and no recruitment, which follows from its growth rate."""

from __future__ import annotations

from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.spectra import below
from ipmfast.analysis.theorems.bounds import Bounds
from ipmfast.analysis.theorems.condition import compared
from ipmfast.analysis.theorems.equilibria import Balance
from ipmfast.analysis.theorems.finding import Finding
from ipmfast.analysis.theorems.measures import Inflow


def judge_linear(
    matrices: Matrices, balance: Balance | None, pattern: Pattern, growth_rate: float, inflow: Inflow
) -> Finding:
    """`balance` is None if the growth rate is not below 1."""
    finding = Finding()
    finding.record("growth rate < 1", balance is not None, compared("growth rate", growth_rate, "", 1))
    if balance is not None:
        _judge_decline(finding, inflow)
    elif below(1, growth_rate) and matrices.flows.min() >= 0:
        starts = "every start" if pattern.irreducible else "any start that leads to its fastest-growing stages"
        finding.conclude("divergence", f"The population grows without bound from {starts}.", "Perron-Frobenius")
    else:
        finding.conclude("undecided", "The growth rate ties with 1, or some rates are negative.")
    return finding


def _judge_decline(finding: Finding, inflow: Inflow) -> None:
    """A population that declines by itself is left with what immigration keeps up."""
    least = inflow.least.total
    greatest = inflow.greatest.total
    finding.bounds = Bounds(y=(0.0, 0.0), total=(least, greatest))
    if greatest == 0:
        finding.conclude("extinction", "The population dies out from every start.", "linear theory")
    elif least < greatest:
        verdict = "persistence" if least else "undecided"
        finding.conclude(verdict, f"Immigration keeps the total from {least:.6g} to {greatest:.6g}.")
    else:
        reason = "Every start tends to the equilibrium that immigration keeps up."
        finding.conclude("equilibrium", reason, "linear theory")
