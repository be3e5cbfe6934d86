"""A model's growth under its own forcing. No verdict or warning states for the fixed values what that makes false."""

import json
import re

import numpy as np
import pytest
from helpers import quiet, recruiting, variant

import ipmfast
from ipmfast import InputError, ModelWarning, load
from ipmfast.analysis.years.periods import period_of, with_trend
from ipmfast.forcing.draws import Window
from ipmfast.forcing.reach import reach_of
from ipmfast.forcing.signals import Forcing


def annual(signal="t % 4", **changes):
    """A plant in four seasons, which grows 1.80927-fold in a year. In season 0 nothing germinates or sets seed."""
    rates = [
        ("plants", "plants", "survival", "plant_survival"),
        ("seeds", "seeds", "survival", "seed_stays"),
        ("seeds", "plants", "survival", "germinates"),
        ("plants", "seeds", "reproduction", "scale * seed_set"),
    ]
    parameters = {
        "season": 0,
        "scale": 1,
        "plant_survival": [0.1, 0.5, 0, 0],
        "seed_stays": [0.9, 0.9, 0.9, 0.63],
        "germinates": [0, 0, 0, 0.27],
        "seed_set": [0, 0, 100, 0],
    }
    return ipmfast.Model(
        parameters=parameters | changes,
        forcing={"season": signal},
        states={"plants": {}, "seeds": {"initial": 100}},
        transitions=[{"from": a, "to": b, "kind": kind, "rate": f"{rate}[season]"} for a, b, kind, rate in rates],
    ).discretize()


def forced(model, **signals):
    return ipmfast.Model(**model.parts | {"forcing": signals}).discretize()


@pytest.mark.parametrize("signal", ["t % 4", "choice([0, 1, 2, 3])", "min(floor(t / 1e6), 3)"])
def test_one_season_does_not_decide_the_fate(signal):
    system = annual(signal)
    found = system.analyze()
    if signal == "t % 4":
        assert (found.verdict, found.theorem) == ("divergence", "Perron-Frobenius")
    else:
        assert (found.verdict, found.theorem, found.conditions, found.bounds) == ("undecided", "", {}, None)
    assert found.growth_rate == pytest.approx(0.9) and found.to_dict()["at_fixed_values"] == {"season": 0}
    assert "at the fixed values (season = 0)" in str(found)
    report = system.check()
    for text in (str(found), json.dumps(found.to_dict()), str(report)):
        assert not any(words in text for words in ("extinction", "dies out", "never", "nobody", "nothing", "reducible"))
    assert report.ok and system.simulate(8)


def test_a_cycle_has_an_exact_rate_which_gives_the_verdict():
    found = annual().analyze()
    assert found.forced_growth == ipmfast.ForcedGrowth(pytest.approx(np.log(1.80927) / 4, rel=1e-12), 0, 4)
    assert found.to_dict()["forced_growth"] == vars(found.forced_growth) and "1.15978" in found.reason

    assert annual(scale=0.1).analyze().verdict == "extinction"
    level = annual(scale=(1 - 0.9**3 * 0.63) / 1.35).analyze()
    assert level.verdict == "undecided" and "ties with 1" in level.reason
    wiped_out = annual(seed_stays=[0.9, 0.9, 0, 0.63], seed_set=[0, 1, 0, 0]).analyze()
    assert wiped_out.verdict == "extinction" and wiped_out.to_dict()["forced_growth"]["log_rate"] == "-inf"


def test_immigration_keeps_a_declining_cycle_from_being_called_extinct():
    model = recruiting("three-stage", forcing="output", establishment="constant(phi)").with_parameters(phi=0.01)
    assert forced(model, phi="[0.01, 0.02][t % 2]").analyze().verdict == "extinction"
    found = forced(model, phi="[0.01, 0.02][t % 2]", v="t % 3").analyze()
    assert (found.verdict, found.forced_growth.period) == ("undecided", 2) and "by immigration" in found.reason
    assert forced(model, u="[0.1, 1e6][t % 2]").analyze().verdict == "divergence"


@pytest.mark.parametrize(("mean", "words"), [(-9, "grows without bound"), (-10.5, "declines to 0")])
def test_an_estimate_repeats_and_is_explained_but_gives_no_verdict(mean, words):
    def coarse(parts):
        parts["states"]["sheep"]["mesh"] = 32

    def system():
        return forced(variant("soay", coarse), survival_intercept=f"{mean} + choice([-0.5, 0.5])")

    found = system().analyze()
    assert found.verdict == "undecided" and words in found.reason
    assert found.forced_growth == system().analyze().forced_growth and found.forced_growth.period is None
    run = system().stochastic_growth(seed=0)
    assert found.forced_growth.log_rate == pytest.approx(run.log_growth_rate, rel=1e-9)
    assert found.forced_growth.standard_error == pytest.approx(run.standard_error, rel=0.1)


def test_the_rate_is_that_of_low_density_and_of_held_values():
    thistle = ipmfast.thistle()
    plain = thistle.discretize().analyze()
    assert plain.forced_growth is None and "forced_growth" not in plain.to_dict()
    crowded = forced(thistle, u="lognormal(0, 1)").analyze().forced_growth
    assert crowded == ipmfast.ForcedGrowth(pytest.approx(np.log(plain.growth_rate)), 0, 1)
    held = forced(thistle, seed_intercept="0.5").analyze().forced_growth
    there = thistle.with_parameters(seed_intercept=0.5).discretize().analyze()
    assert held == ipmfast.ForcedGrowth(pytest.approx(np.log(there.growth_rate)), 0, 1)


@quiet
def test_a_cycle_of_bands_needs_no_product_of_matrices():
    def narrow(parts):
        parts["transitions"][0]["size"] = "uniform(0.9 * x + 0.2, 0.9 * x + 0.4)"
        parts["states"]["sheep"]["mesh"] = 1100

    model = variant("soay", narrow)
    good, bad = (model.with_parameters(survival_intercept=value).discretize().K for value in (-9, -10))
    counts = np.ones(1100)
    for _ in range(100):
        counts = bad @ (good @ (counts / counts.sum()))
    system = forced(model, survival_intercept="[-9, -10][t % 2]")
    assert system.analyze().forced_growth.log_rate == pytest.approx(np.log(counts.sum()) / 2, abs=1e-10)
    with pytest.raises(InputError, match="limited to 1,000 cells"):
        system.stochastic_sensitivity()


def test_where_there_is_no_rate_the_reason_says_why(tmp_path):
    series = tmp_path / "years.csv"
    series.write_text("value\n-9\n-10\n")
    for signal, why in {"-9 - 1e-3 * t": "has a trend", f"{series}:value": "comes to an end"}.items():
        found = forced(load("soay"), survival_intercept=signal).analyze()
        assert (found.verdict, found.forced_growth) == ("undecided", None) and why in found.reason
    found = forced(load("soay"), growth_sd="[0.1, -1][t % 2]").analyze()
    assert found.forced_growth is None and "at step 1, " in found.reason


PERIODS = {
    "t % 4": 4,
    "(t + 1) % 4 + t % 6": 12,
    "[1, 2, 1, 2][t % 4]": 2,
    "(t // 3) % 5": 15,
    "t % 1.5": 3,
    "t % 5000 == 4999": 5000,
    "sin(2 * pi * t / 12)": 12,
    "exp(cos(1 + pi * t / 2.5)) * (t % 2)": 10,
    "sin(2 * pi * (t // 7) / 52)": 364,
    "cos(2 * pi * t / 365.25)": 1461,
    "3 + 0 * normal(0, 1)": 1,
    "sin(t)": None,
    "sin(6.283 * t / 12)": None,
    "sin(2 * pi * t / 12) > 0": None,  # rounding decides it at the zeros
    "lag(t % 2, 5000, 0)": None,
    "t % 4 + (uniform(0, 1) < 1e-9)": None,
    "t": "trend",
    "cos(3.14159 * t)": "trend",  # it alternates, with a swing that fades over half a million steps
    "sin(6.2832 * t / 4)": "trend",
    "sin(t) * sin(1.00001 * t)": "trend",  # the two go out of step over half a million steps
    "sin(2 * pi * t / 12) + cos(0.5236 * t)": "trend",
    "sin(t) * cos(2 * t) + sin(1.3 * t)": None,
    "t % 1e6 == 999999": "trend",
    "t % 4 + 1e-12 * t": "trend",
    "where(t < 1e9, t % 2, 0)": "trend",
    "normal(0, sqrt(t))": "trend",
}


@pytest.mark.parametrize(("signal", "expected"), PERIODS.items())
def test_a_period_is_read_from_the_signal(signal, expected):
    definition = load("three-stage").discretize()._discrete.definition
    for sources in ({"u": signal}, {"u": "2 * other", "other": signal}):
        signals = Forcing(definition, sources, 0, "refuse")
        assert ("trend" if with_trend(signals, ["u"]) else period_of(signals, ["u"])) == expected


def test_a_runs_own_forcing_decides_its_warnings():
    system = annual()
    total = system.simulate(400).total[:, 0]
    assert total[400] / total[396] == pytest.approx(1.80927)
    for signal in (None, "1", np.ones(5)):
        with pytest.warns(ModelWarning) as caught:
            annual().simulate(5, {"season": signal})
        assert ["nothing leads to plants" in str(each.message) for each in caught] == [True, False]
    with pytest.warns(ModelWarning) as caught:
        system.simulate(5, {"season": None})
    assert "nobody ever reproduces" in str(caught[1].message)
    annual("0").simulate(5, {"season": lambda t: t % 4})


def test_what_is_so_in_every_season_is_still_said():
    system = annual(scale=0)
    with pytest.warns(ModelWarning, match="nobody ever reproduces"):
        system.analyze()
    annual(scale=0).simulate(5, {"scale": "uniform(0, 1) < 1e-6"})


def test_a_season_with_no_deaths_is_not_for_ever():
    system = annual(seed_stays=[1, 0.9, 0.9, 0.63])
    system.analyze()
    system.simulate(4)
    with pytest.warns(ModelWarning) as caught:
        system.simulate(4, {"season": None})
    assert any("lasts for ever" in str(each.message) for each in caught)


def test_a_fixed_value_that_a_run_never_takes_is_not_warned_of():
    load("soay", growth_sd=0.003).discretize().simulate(5, {"growth_sd": "uniform(0.07, 0.08)"})


def test_a_trend_is_checked_to_its_end():
    with pytest.warns(ModelWarning) as caught:
        load("soay").discretize(50).simulate(50_000, {"growth_intercept": "1.41 + 5e-6 * t"}, every=50_000)
    assert re.search("at growth_intercept = 1.6.* falls outside", str(caught[0].message))


def test_an_empty_population_may_be_filled_by_the_forcing():
    parts = recruiting("three-stage", establishment=None, f="y / (1 + y)").parts
    parts["recruitment"]["f"] += " + rain"
    parts["parameters"]["rain"] = 0
    parts["states"] = {name: {} for name in parts["states"]}
    system = ipmfast.Model(**parts).discretize()
    assert system.simulate(5, {"rain": "t == 2"}).total[-1, 0] > 0
    assert system.simulate(5, {"v": "t == 2"}).total[-1, 0] > 0
    with pytest.warns(ModelWarning, match="starts empty"):
        system.simulate(5)


@pytest.mark.parametrize("signal", ["uniform(0.5, 2)", "1.25 + 0.75 * sin(t)", "choice([0.5, 2])", "0.5 + t % 1.5"])
def test_a_bounded_u_gets_the_theorem_for_its_range(signal):
    plain = ipmfast.thistle().discretize()
    system = forced(ipmfast.thistle(), u=signal)
    found = system.analyze()
    assert found.verdict == "persistence" and found.bounds == plain.analyze(u=(0.5, 2)).bounds
    assert found.equilibrium == plain.analyze().equilibrium and found.limit(2) == plain.analyze().limit(2)
    total = system.simulate(300, seed=1).total[100:]
    assert found.bounds.total[0] <= total.min() and total.max() <= found.bounds.total[1]


@pytest.mark.parametrize("signal", ["lognormal(0, 0.1)", "1 + 1e-3 * t", "abs(ar1(1, 0.1, 0.5))", "missing.csv:u"])
def test_an_unbounded_u_gets_none_unless_a_range_is_given(signal):
    system = forced(ipmfast.thistle(), u=signal)
    assert (system.analyze().verdict, system.analyze().bounds) == ("undecided", None)
    assert system.analyze(u=(0.5, 2)).to_dict() == ipmfast.thistle().discretize().analyze(u=(0.5, 2)).to_dict()


def test_forcing_of_u_or_v_may_change_the_verdict():
    model = recruiting("three-stage", forcing="output", establishment="beverton_holt(phi, 1)").with_parameters(phi=1)
    expected = {
        ("u", "uniform(0.5, 1.5)"): "extinction",
        ("u", "uniform(0.5, 5)"): "undecided",
        ("u", "uniform(3, 5)"): "persistence",
        ("u", "4"): "equilibrium",
        ("v", "uniform(1, 2)"): "persistence",
        ("v", "choice([0, 2])"): "undecided",
        ("phi", "8"): "equilibrium",
        ("phi", "uniform(7, 8)"): "undecided",
    }
    for (name, signal), verdict in expected.items():
        found = forced(model, **{name: signal}).analyze()
        assert (found.verdict, found.growth_rate) == (verdict, model.discretize().analyze().growth_rate), signal
    with pytest.raises(InputError, match="changes phi too"):
        found.limit(1)

    with pytest.warns(ModelWarning, match="in 1 of 3 models"):
        declines = forced(model, u="uniform(0.5, 1.5)").sweep(phi=[1, 2, 5]).declines_when_rare
    assert declines.tolist() == [True, None, False]


def test_a_forcing_that_changes_nothing_leaves_the_verdict():
    def edit(parts):
        parts["rates"]["survival"] += " * (1 - effect * rain)"

    model = variant("soay", edit, effect=0, rain=0, unused=0)
    system = forced(model, rain="uniform(0, 1)", unused="t", growth_sd="growth_sd + 0 * normal(0, 1)")
    assert system.analyze().to_dict() == model.discretize().analyze().to_dict()
    assert system.sweep(survival_intercept=[-11, -9]).declines_when_rare.tolist() == [True, False]
    with pytest.warns(ModelWarning, match="masked"):
        assert system.sweep(effect=[0.5]).declines_when_rare.tolist() == [None]


def test_a_sweep_does_not_say_that_a_seasonal_model_declines():
    sweep = annual().sweep(scale=[1, 2])
    assert "the [forcing] decides" in repr(sweep) and sweep.growth_rate == pytest.approx([0.9, 0.9])
    with pytest.warns(ModelWarning, match="growth_rate is that of the fixed values"):
        assert sweep.declines_when_rare.tolist() == [None, None]
    assert forced(ipmfast.thistle(), u="lognormal(0, 1)").sweep(delta=[0, 5]).declines_when_rare.tolist() == [False] * 2


def test_the_reach_of_a_signal_holds_all_its_values():
    random = np.random.default_rng(0)
    leaves = ["t", "2", "-0.5", "0", "u", "uniform(-1, 2)", "normal(1, 0)", "normal(0, 1)", "choice([1, 3])"]
    leaves += ["markov([[0.5, 0.5], [0.2, 0.8]])", "markov([-2, 5], [[0.5, 0.5], [0.2, 0.8]])", "lognormal(0, 1)"]
    leaves += ["beta(0.5, 2)", "beta(2, 2, -3, -1)", "gamma(2, 3)", "poisson(2)", "poisson(0)", "e[0]", "e[1]"]
    leaves += ["truncated_normal(0, 3, -1, 2)", "markov([[1 - u / 2, u / 2], [0.5, 0.5]])"]
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} % 3 + {})", "sin({}) * {}", "min({}, {})", "({} > {})"]
    forms += ["where({} < 1, 4, {})", "logistic({}) / (2 + abs({}))", "({} == {})", "normal({}, abs({}))"]
    forms += ["lag(uniform(1, 2), 2, {}) * {}", "choice([{}, {}])", "markov([[0.5, 0.5], [0.2, 0.8]], [{}, {}])"]
    joint = "correlated_normal([[1, -0.5], [-0.5, 2]], uniform(-1, 2))"

    def signal(depth):
        return random.choice(forms).format(signal(depth - 1), signal(depth - 1)) if depth else random.choice(leaves)

    definition = load("three-stage").discretize()._discrete.definition
    for trial in range(300):
        text = str(signal(trial % 3))
        signals = Forcing(definition, {"u": text, "e": joint} if "e[" in text else {"u": text}, trial, "cycle")
        reach = reach_of(signals)
        low, high = reach.ranges.get("u") or (reach.held.get("u", 1),) * 2
        values = signals.sample(Window(0, 500))["u"]
        assert low <= values.min() and values.max() <= high, text
