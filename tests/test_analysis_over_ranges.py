"""What is true at the fixed values need not hold over a range, under forcing, or beside a parameter of 0."""

import numpy as np
import pytest
from helpers import command, quiet, variant

import ipmfast
from ipmfast import InputError, ModelWarning


def single(establishment, survival=0.5, weight=1, share=1, competes=False, **parts):
    recruitment = {"offspring": {"n": weight}, "recruits": {"n": share}, "establishment": establishment}
    return ipmfast.Model(
        states={"n": {"initial": 1}},
        transitions=[{"from": "n", "to": "n", "kind": "survival", "rate": survival}],
        recruitment=recruitment | {"competition": {"n": weight}} if competes else recruitment,
        **parts,
    ).discretize()


def plants(
    survival="1", births="exp(-1.5 + 0.5 * x)", growth="normal(1 + 0.7 * x, 0.5)", young="normal(1, 0.5)", **parts
):
    flow = {"from": "p", "to": "p"}
    return ipmfast.Model(
        states={"p": {"domain": [-2, 8], "initial": "100 * normal(2, 0.7)"}},
        transitions=[
            flow | {"kind": "survival", "rate": f"logistic(-1 + 0.6 * x) * {survival}", "size": growth},
            flow | {"kind": "reproduction", "rate": births, "size": young},
        ],
        **parts,
    )


def messages(check):
    return " ".join(problem.message for problem in check.problems if problem.serious)


@pytest.mark.parametrize(
    "law", ["beverton_holt(2 * exp(-8 * (u - 2)^2), 1)", "where(abs(u - 2) < 0.3, beverton_holt(2, 1), constant(0.1))"]
)
def test_a_named_law_that_peaks_within_the_range_of_u(law):
    found, total = single(law).analyze(u=(1, 3)), single(law).simulate(300, {"u": "2"}).total[-1, 0]
    assert found.verdict == "undecided" and found.sampled and 1 < total <= found.bounds.total[1]


def test_the_ceiling_holds_where_f_peaks_in_z():
    system = single("2 * s / (1 + s^2)", 0.75, 0.3, 0.33, competes=True)
    assert 2.1 < system.simulate(500, {"v": "1"}).total[-1, 0] <= system.analyze(v=(0, 1)).bounds.total[1] < 2.3


def test_ranges_that_wake_a_feedback_or_hide_a_peak_are_refused():
    with pytest.raises(InputError, match="within these ranges the model depends on N"):
        single("constant(0.1)", observables={"N": {"n": 1}}, immigration={"n": "v * N"}).analyze(v=(0, 0.9))
    with pytest.raises(InputError, match="rise or fall steadily with v"):
        single("constant(0.1)", parameters={"w": 0}, immigration={"n": "w * v * (1 - v)"}).analyze(v=(0, 1), w=(0, 1))


@quiet
def test_the_ceiling_counts_narrow_immigration_that_is_off_by_default():
    model = plants(births="0", parameters={"w": 0}, immigration={"p": "normal(1, 0.5) + w * normal(3, 0.05)"})
    reached = model.discretize(500).simulate(300, {"w": "100"}, engine="direct").total[-1, 0]
    assert model.discretize(500).analyze(w=(0, 100)).bounds.total[1] == pytest.approx(reached, rel=1e-9)


@pytest.mark.parametrize("high, throughout", [(1.2, True), (3, False)])
def test_n3_over_the_range_of_u(high, throughout):
    found = ipmfast.load("refuge").discretize().analyze(u=(1, high))
    assert found.conditions["N3"].holds and found.conditions["N3 for every u"].holds == throughout
    assert ("under constant u = 1," in found.reason) != throughout


@pytest.mark.parametrize(
    "survival, value",
    [
        ("(1 - h * (x > 3) * (x < 3.2))", 0),
        ("(1 - h * exp(-((x - 3) / 0.1)^2))", 0),
        ("where(h + 0.1 * x > 0, h + 0.1 * x, 0)", 0.1),
    ],
)
@quiet
def test_sensitivity_to_a_harvest_of_zero_and_to_a_clamp(survival, value):
    model = plants(survival, parameters={"h": value}, allow=["survival_above_one"])
    low, high = (
        np.linalg.eigvals(model.with_parameters(h=value + step).discretize(400).A).real.max() for step in (-1e-5, 1e-5)
    )
    found = model.discretize(400).analyze().sensitivity().sensitivity["growth_rate"]["h"]
    assert found == pytest.approx((high - low) / 2e-5, rel=1e-6)


def test_a_growth_rate_shared_by_separate_states_has_no_reproductive_value():
    flows = [{"from": key, "to": key, "kind": "reproduction", "rate": 0.7} for key in "ab"]
    found = ipmfast.Model(states={key: {"initial": 1} for key in "ab"}, transitions=flows).discretize().analyze()
    assert found.growth_rate == pytest.approx(0.7) and "extinction" in str(found)
    with pytest.raises(InputError, match="no single reproductive value"):
        found.demography.reproductive_value  # noqa: B018


def test_checks_cover_year_types_and_other_forcing():
    def edit(parts):
        parts["forcing"] = {"year": "choice([0, 1])"}
        parts["transitions"][0]["size"] = "normal(lift[year] + growth_slope * x, growth_sd)"

    system = variant("soay", edit, year=0, lift=[1.41, 1.9]).discretize()
    assert "at year = 1, 60% of transition 1" in messages(system.check())
    with pytest.warns(ModelWarning, match="at year = 1, 60%"):
        system.simulate(100)
    with pytest.warns(ModelWarning, match="at growth_sd = 0.005, .* too narrow"):
        ipmfast.load("soay").discretize(50).simulate(10, {"growth_sd": 0.005})


def test_checks_cover_the_densities_that_a_run_reaches():
    parts = {"births": "3 / (1 + N / 300)", "observables": {"N": {"p": 1}}}
    system = plants(growth="normal(1 + 0.7 * x - N / 200, 0.5)", **parts).discretize()
    assert "at N = " in messages(system.check()) and plants(**parts).discretize().check().ok
    with pytest.warns(ModelWarning, match="at N = .* falls outside"):
        system.simulate(100)


def test_a_start_that_the_mesh_misses_and_a_size_that_is_no_distribution():
    narrow = "100 * normal(2.5, 0.002)"
    with pytest.warns(ModelWarning, match="count 0.37 of its 100"):
        ipmfast.load("soay").discretize().simulate(1, start=narrow)
    model = variant("soay", lambda parts: parts["states"]["sheep"].update(initial=narrow))
    assert "the start of sheep is too narrow" in messages(model.discretize().check())
    assert "integrates to 0.8" in messages(
        plants(young="0.5 * normal(1, 0.5) + 0.3 * normal(2, 0.5)").discretize().check()
    )


def test_nothing_left_to_truncate():
    model = variant("soay", lambda parts: parts["transitions"][0].update(eviction="truncate"), growth_intercept=9)
    with pytest.raises(InputError, match="none of transition 1 .* lands in the domain"):
        model.discretize().A  # noqa: B018


def test_the_mean_state_is_right_when_a_narrow_flow_is_switched_on_late():
    parts = {"parameters": {"k": 1}, "immigration": {"p": "normal(3, 0.5)"}}
    system = plants(births="0.3 * k", young="normal(1, 0.1)", **parts).discretize(600)
    auto, direct = (system.simulate(3000, {"k": "t > 2500"}, engine=engine) for engine in ("auto", "direct"))
    error = np.abs(auto.summary.mean_state() - direct.summary.mean_state()).sum() / direct.summary.mean_state().sum()
    assert auto.route == "gauss" and error < 1e-9


def test_a_bifurcation_diagram_from_the_command_line(capsys, tmp_path):
    assert command(capsys, "plot", "three-stage", "--kind", "bifurcation")[0] == 2
    assert command(capsys, "plot", "three-stage", "--kind", "bifurcation", "--range", "phi=1,300")[0] == 0
    assert (tmp_path / "three-stage-bifurcation.png").read_bytes().startswith(b"\x89PNG")
