"""Matrix models as people keep them: whole or split, named, by year, and in files."""

import numpy as np
import pytest

import ipmfast

A = np.array([[0.2, 1.5, 3.0], [0.4, 0.3, 0.0], [0.0, 0.5, 0.8]])


def leading(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def unsplit():
    return ipmfast.Model(
        parameters={"A": A, "scale": 1.0},
        states={"stages": {"classes": 3, "initial": 1}},
        transitions=[{"from": "stages", "to": "stages", "kind": "both", "rate": "scale", "kernel": "A[x_next, x]"}],
    )


def test_a_model_that_is_not_split_has_only_the_whole_kernel():
    system = unsplit().discretize()
    assert np.array_equal(system.K, A)
    for part in "PF":
        with pytest.raises(ipmfast.InputError, match=f"not split into survival and births, so it has no {part}"):
            getattr(system, part)
    assert not system.check().problems
    analysis = system.analyze()
    assert analysis.growth_rate == pytest.approx(leading(A))
    assert analysis.verdict == "divergence"
    assert analysis.spectral_radius is None
    assert "spectral_radius" not in analysis.to_dict()


@pytest.mark.parametrize("rows", [2, 200])
def test_a_sweep_makes_nothing_up_without_a_split(rows):
    scales = np.linspace(0.3, 1.2, rows)
    sweep = unsplit().discretize().sweep(scale=scales)
    assert sweep.growth_rate == pytest.approx(scales * leading(A))
    assert np.isnan([sweep.net_reproductive_rate, sweep.generation_time, sweep.spectral_radius]).all()
    assert np.array_equal(sweep.declines_when_rare, scales * leading(A) < 1)
