"""Systems and results can be sent to other processes, before or after their parts have been computed."""

import copy
import pickle

import pytest

import ipmfast


def sent(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("name, mesh", [("soay", 50), ("soay", 3000), ("thistle", 3000), ("refuge", None)])
@pytest.mark.parametrize("duplicate", [sent, copy.deepcopy])
def test_a_system_and_its_analysis(name, mesh, duplicate):
    system = ipmfast.load(name).discretize(mesh)
    analysis = system.analyze()
    untouched = duplicate(analysis)
    report = str(analysis)
    stable = analysis.demography.stable_distribution
    for other in (untouched, duplicate(analysis), duplicate(system).analyze()):
        assert str(other) == report
        for state, density in other.demography.stable_distribution.items():
            assert density == pytest.approx(stable[state], rel=1e-9)


def test_other_results():
    soay = ipmfast.load("soay")
    system = soay.discretize(50)
    demography = system.analyze().demography
    results = [
        demography,
        demography.cohort(),
        demography.kernel_elasticity(),
        system.analyze().sensitivity(),
        system.check(),
        system.sweep(growth_sd=[0.08, 0.09]),
        system.stochastic_sensitivity({"survival_intercept": "-9.65 + t % 2"}),
        ipmfast.ltre(system, soay.with_parameters(growth_sd=0.09).discretize(50)),
        ipmfast.thistle().discretize(50).analyze().equilibrium,
    ]
    for result in results:
        shown = repr(result)
        assert repr(sent(result)) == shown
