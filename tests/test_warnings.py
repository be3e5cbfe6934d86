"""The checks: eviction by its effect, one warning for each kind of fault, and the rows of a sweep."""

import re
import warnings

import numpy as np
import pytest
from helpers import quiet, variant

import ipmfast
from ipmfast import InputError, load


def warned(action):
    """The messages of all the warnings that an action gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(warning.message) for warning in caught]


def serious(system):
    return [problem.message for problem in system.check().problems if problem.serious]


def flow(kind, rate, size, source="p", target="p"):
    return {"from": source, "to": target, "kind": kind, "rate": rate, "size": size}


def monocarp(domain=(-2.65, 4.5), births="0.007 * seeds", establishment=None, growth=None, **parts):
    """Oenothera, whose few largest plants bear most of the seed. Its cells are 0.05 wide on any domain."""
    young = "normal(young, 0.76)"
    transitions = [flow("survival", "(1 - flowers) * logistic(s + 0.75 * x)", growth or "normal(g + 0.59 * x, 0.67)")]
    if establishment:
        parts["recruitment"] = {"offspring": {"p": "seeds"}, "recruits": {"p": young}, "establishment": establishment}
    else:
        transitions.append(flow("reproduction", births, young))
    return ipmfast.Model(
        parameters={"s": -0.65, "g": 0.96, "young": -0.08, "year": 0},
        states={
            "p": {"domain": list(domain), "mesh": round((domain[1] - domain[0]) / 0.05), "initial": "normal(0, 1)"}
        },
        rates={"flowers": "logistic(-18 + 6.9 * x)", "seeds": "flowers * exp(1 + 2.2 * x)"},
        transitions=transitions,
        **parts,
    )


def stated_effect(messages):
    (message,) = messages
    return float(re.search(r"by about ([\d.e-]+)%", message)[1]) / 100


def growth_rate(model):
    return np.abs(np.linalg.eigvals(model.discretize().A)).max()


def test_a_small_loss_of_the_plants_that_matter_is_a_warning():
    system = monocarp().discretize()
    cost = growth_rate(monocarp((-4.65, 7.5))) - growth_rate(monocarp())
    assert cost == pytest.approx(0.0094, abs=1e-4)
    assert stated_effect(warned(system.analyze)) == pytest.approx(cost / 1.0593, rel=0.1)
    report = system.check()
    assert not report.ok and report.convergence.suggested_mesh is None
    assert "meets a tolerance" not in " ".join(str(report).split())
    assert monocarp((-4.65, 7.5)).discretize().check().ok


def test_no_mesh_is_said_to_meet_a_tolerance_that_the_domain_misses():
    report = monocarp((-2.65, 5.1)).discretize().check(1e-6)
    assert report.ok and report.convergence.domain_widened > 1e-6
    assert "meets a tolerance" not in " ".join(str(report).split())


def test_a_large_loss_of_seedlings_that_would_die_is_only_a_note():
    def model(lower):
        return ipmfast.Model(
            states={"p": {"domain": [lower, 8], "initial": 1}},
            transitions=[
                flow("survival", "0.8 * logistic(8 * (x - 1.2))", "normal(1.5 + 0.5 * x, 0.4)"),
                flow("reproduction", "4 * logistic(5 * (x - 2.5))", "normal(0.3, 0.7)"),
            ],
        )

    assert growth_rate(model(0)) == pytest.approx(growth_rate(model(-4)), rel=1e-4)
    report = model(0).discretize().check()
    assert report.ok and "33% of transition 2" in str(report)
    assert not warned(model(0).discretize().analyze)


@pytest.mark.parametrize("establishment", [None, "beverton_holt(140, 1e4)", "0.01 / (1 + (s / 1e4)^2)"])
@pytest.mark.parametrize("seed", range(4))
def test_the_effect_that_is_stated_is_that_of_a_wider_domain(seed, establishment):
    random = np.random.default_rng(seed)
    domain = (-0.05 * random.integers(35, 55), 0.05 * random.integers(86, 96))
    growth = "density(x_next, normal(g + 0.59 * x, 0.67))" if seed == 0 else None

    def result(domain):
        with warnings.catch_warnings(action="ignore"):
            found = monocarp(domain, establishment=establishment).discretize().analyze()
        return np.array([found.equilibrium.total, found.gain] if establishment else [found.growth_rate])

    true = np.abs(result((-5, 8)) / result(domain) - 1).max()
    messages = warned(monocarp(domain, establishment=establishment, growth=growth).discretize().analyze)
    assert stated_effect(messages) == pytest.approx(true, rel=0.2)


def test_lost_recruits_and_immigrants_count():
    recruiting = monocarp((-1.5, 7), establishment="beverton_holt(140, 1e4)")
    fed = monocarp((-1.5, 7), births="0", immigration={"p": "10 * normal(-0.5, 1)"})
    for model, label in ((recruiting, "recruits into p"), (fed, "immigration into p")):
        assert any(label in text and "equilibrium total" in text for text in warned(model.discretize().analyze))


def test_a_loss_is_judged_by_the_density_at_which_feedback_holds_a_run():
    def model(upper):
        return monocarp((-4, upper), births="0.007 * seeds / (1 + N / 100)", observables={"N": {"p": 1}})

    with warnings.catch_warnings(action="ignore"):
        short, long = (model(upper).discretize().simulate(2000).total[-1, 0] for upper in (5.1, 8))
    system = model(5.1).discretize()
    assert not warned(system.analyze)
    messages = warned(lambda: system.simulate(2000, burn_in=1000))
    assert stated_effect(messages) == pytest.approx(long / short - 1, rel=0.2)


def test_rates_that_are_not_valid_beyond_the_domain_are_taken_at_its_edge():
    model = ipmfast.Model(
        states={"p": {"domain": [0, 4], "initial": 1}},
        transitions=[
            flow("survival", "0.2 + 0.19 * x", "normal(1 + 0.7 * x, 0.4)"),
            flow("reproduction", "0.3 * sqrt(x)", "normal(0.5, 0.3)"),
        ],
    )
    assert 0.01 < stated_effect(warned(model.discretize().analyze)) < 0.2


def test_a_check_that_fails_does_not_discard_the_others(monkeypatch):
    def fail(*_):
        raise InputError("too large.")

    monkeypatch.setattr("ipmfast.analysis.checks.context.Pattern", fail)
    report = monocarp().discretize().check()
    assert not report.ok and "falls outside" in str(report) and "could not be checked: too large" in str(report)


def test_many_states_with_the_same_faults_give_one_warning_for_each():
    count = 12
    states = {f"s{i}": {"domain": [0, 3], "mesh": 12, "initial": "normal(1, 0.02)"} for i in range(count)}
    transitions = []
    for i in range(count):
        older = f"s{min(i + 1, count - 1)}"
        transitions.append(flow("survival", "0.8", "normal(1.5 + 0.5 * x, 0.4)", f"s{i}", older))
        transitions.append(flow("reproduction", "0.2 * x", f"normal(1, {0.01 if i == 5 else 0.09})", f"s{i}", "s0"))
    model = ipmfast.Model(states=states, transitions=transitions)
    of_analysis = warned(model.discretize().analyze)
    narrow, evicted = of_analysis
    assert "transition 12 " in narrow and narrow.endswith("The same goes for 11 other transitions.")
    assert re.search(r"falls outside.* \d+ other transitions", evicted)
    start, *of_run = warned(lambda: model.discretize().simulate(2))
    assert of_run == of_analysis and start.endswith("11 other states.")
    assert len(serious(model.discretize())) == 3


def test_small_losses_add_up():
    def model(parts):
        births = [flow("reproduction", f"1 / {parts}", f"normal(1 + {i}e-6, 0.4)") for i in range(parts)]
        return ipmfast.Model(states={"p": {"domain": [0, 3], "mesh": 30, "initial": 1}}, transitions=births)

    whole, split = (stated_effect(warned(model(parts).discretize().analyze)) for parts in (1, 40))
    assert whole == split == pytest.approx(1 / 0.99379 - 1, rel=0.02)  # 0.99379 of a normal is above -2.5 sd


@pytest.mark.parametrize("mesh, rule", [(100, "midpoint"), (100, "galerkin"), (3000, "midpoint")])
def test_a_sweep_warns_once_of_the_rows_at_which_analyze_would(mesh, rule):
    sds = np.array([0.08, 0.08, 0.003, 0.08, 0.08])
    intercepts = np.array([1.41, 1.7, 1.41, 1.41, 1.8])
    rows = [load("soay", growth_sd=sd, growth_intercept=g) for sd, g in zip(sds, intercepts, strict=True)]
    bad = sum(bool(warned(row.discretize(mesh, rule).analyze)) for row in rows)
    system = load("soay").discretize(mesh, rule)
    (message,) = warned(lambda: system.sweep(growth_sd=sds, growth_intercept=intercepts).growth_rate)
    assert bad == (3 if (mesh, rule) == (100, "midpoint") else 2)
    assert f"{bad} of 5 rows" in message and "first is at growth_sd = 0.08, growth_intercept = 1.7" in message
    assert ("too narrow" in message) == (bad == 3)


def test_a_fixed_value_that_no_row_has_is_not_warned_of():
    system = load("soay", growth_sd=0.003).discretize()
    system.sweep(growth_sd=[0.07, 0.08])
    system.bifurcation("growth_sd", [0.07, 0.08], burn_in=2, keep=2)
    level = load("soay").discretize().analyze().growth_rate
    assert system.threshold("growth_sd", (0.05, 0.085), "growth_rate", level) == pytest.approx(0.0799)
    assert warned(system.analyze)


def test_thresholds_and_bifurcations_are_checked():
    system = load("soay").discretize()
    (message,) = warned(lambda: system.threshold("growth_sd", (0.003, 0.08), "growth_rate", 1.5))
    assert "2 of 3 values" in message and "too narrow" in message
    (message,) = warned(lambda: system.bifurcation("growth_sd", [0.08, 0.003, 0.004], burn_in=2, keep=2))
    assert "2 of 3 values" in message and "growth_sd = 0.003" in message
    stages = load("three-stage").discretize()
    (message,) = warned(lambda: stages.bifurcation("sigma", np.linspace(0, 1, 100), burn_in=2, keep=2))
    assert "1 of 100 values" in message and "lasts for ever" in message


@pytest.mark.parametrize("count", [60, 8203])
def test_a_compiled_sweep_finds_the_same_rows(count):
    random = np.random.default_rng(count)
    gamma = random.choice([0, 0.3, 0.6], count, p=[0.1, 0.45, 0.45])
    sigma = random.choice([0, 0.5, 1, 1.2], count)
    system = variant("three-stage", lambda parts: parts.update(allow=["survival_above_one"])).discretize()
    (message,) = warned(lambda: system.sweep(gamma=gamma, sigma=sigma))
    bad = sigma >= 1
    first = bad.argmax()
    assert f"{bad.sum():,} of {count:,} rows" in message
    assert f"first is at gamma = {gamma[first]:g}, sigma = {sigma[first]:g}:" in message
    assert "lasts for ever" in message and "The model allows it" in message


def test_a_compiled_sweep_sees_a_gap_in_the_life_cycle():
    def edit(parts):
        parts["states"]["adults"]["initial"] = 0

    gamma = np.linspace(0, 1, 999)[::-1]
    (message,) = warned(lambda: variant("three-stage", edit).discretize().sweep(gamma=gamma))
    assert "1 of 999 rows" in message and "gamma = 0: nothing leads to adults" in message


@quiet
def test_a_sweep_agrees_with_analyze_at_ties_and_with_no_gain():
    system = load("three-stage", ricker=0).discretize()
    tie = system.sweep(phi=[2 * (1 - 1e-12), 2 * (1 + 1e-11), 1.9, 2.1])
    assert tie.declines_when_rare.tolist() == [False, False, True, False]
    assert tie.jacobian_radius[1] < 1 and tie.locally_stable.tolist() == [False, False, False, True]

    # Recruits never reach the breeders of stage 0, but a solve with pivoting leaves a trace there.
    random = np.random.default_rng(0)
    for _ in range(20):
        A = np.tril(random.random((4, 4)))
        A[0, 0] = 0.9
        model = ipmfast.Model(
            parameters={"A": A * 0.9, "a": 2},
            states={"n": {"classes": 4, "initial": 1}},
            transitions=[{"from": "n", "to": "n", "kind": "survival", "kernel": "A[x_next, x]"}],
            recruitment={"offspring": {"n": "x == 0"}, "recruits": {"n": "x == 1"}, "establishment": "ricker(a, 1)"},
        )
        assert model.discretize().sweep(a=[2]).gain[0] == model.discretize().analyze().gain == 0
