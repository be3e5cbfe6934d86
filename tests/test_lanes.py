"""Replicates side by side in vector lanes, against the same replicates in turn and against the NumPy twin."""

import pytest
from helpers import appendix_b, recruiting
from hypothesis import given, settings
from hypothesis import strategies as st
from kill_and_resume import differences
from twin import assert_agrees

import ipmfast
from ipmfast.engine import blocks
from ipmfast.kernels import lanes

U, V = {"u": "uniform(0.5, 1.5)"}, {"v": "lognormal(-1, 1)"}
CASES = {
    "thistle": (ipmfast.thistle(), U),
    "competition": (ipmfast.veratrum(), U | V),
    "u fixed": (ipmfast.veratrum(u=0.7), V),
    "ricker": (recruiting("veratrum", establishment="ricker(0.5, 0.1)", forcing="input"), U),
    "power": (recruiting("thistle", establishment="power(1, 0.33)", forcing="output"), U | V),
    "constant": (recruiting("thistle", establishment="constant(0.02)"), U | V),
    "own f": (recruiting("veratrum", establishment=None, forcing=None, f="y / (u + y^0.7 + log(1 + z))"), U),
    "forced law": (ipmfast.thistle(), {"most_recruits": "uniform(100, 300)"}),
    "dying": (ipmfast.thistle(most_recruits=1, survival_intercept=-6), U),
    "barren": (appendix_b(), U),
    "matrix": (ipmfast.load("chinook"), U),
}


@pytest.fixture
def outcomes(monkeypatch):
    found, run_lanes = [], lanes.run_lanes
    monkeypatch.setattr(lanes, "run_lanes", lambda *args: found.append(run_lanes(*args)) or found[-1])
    return found


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=4)
@given(
    replicates=st.integers(5, 20),
    steps=st.integers(400, 700),
    burn_in=st.integers(0, 30),
    state_every=st.sampled_from([None, 97]),
)
def test_lanes_change_no_bit(case, outcomes, replicates, steps, burn_in, state_every):
    model, forcing = CASES[case]
    options = {"replicates": replicates, "burn_in": burn_in, "state_every": state_every, "threads": 1, "seed": 2}
    system = model.discretize(None if case == "matrix" else 48)
    outcomes.clear()
    system.simulate(steps, forcing, output="lanes.h5", overwrite=True, **options)
    assert outcomes and all(outcomes)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "FEWEST_REPLICATES", 100)
        system.simulate(steps, forcing, output="turns.h5", overwrite=True, **options)
    assert differences("lanes.h5", "turns.h5") == []


@pytest.mark.parametrize("case", ["thistle", "competition", "own f"])
def test_lanes_agree_with_the_twin(case, outcomes):
    model, forcing = CASES[case]
    assert_agrees(model, 300, steps=100, forcing=forcing, replicates=11, threads=1, state_every=None)
    assert outcomes == [True]


@pytest.mark.parametrize(
    "f, message",
    [("y / (1 + y) * (1.499 - u)", "the recruitment f is -"), ("where(y > 0, 1e3 * u * y, 0)", "passed 1e300")],
)
def test_a_fault_in_one_lane_is_placed_as_it_is_in_turn(f, message, outcomes, monkeypatch):
    system, found = ipmfast.lure([[0, 0], [0.5, 0.6]], [1, 0], [1, 2], f).discretize(), []
    for fewest in (5, 100):
        monkeypatch.setattr(blocks, "FEWEST_REPLICATES", fewest)
        with pytest.raises(ipmfast.InputError, match=message) as caught:
            system.simulate(5000, U, replicates=11, threads=1, seed=1)
        found.append(str(caught.value))
    assert False in outcomes and found[0] == found[1]
