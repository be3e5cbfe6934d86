"""Equilibria under any density dependence, invasion, and the ESS."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from twin import Twin

import ipmfast
from ipmfast.analysis.sweeps.job import Job

MODELS = Path(__file__).parent / "models"


def flow(source, target, rate, kind="reproduction", **more):
    return {"from": source, "to": target, "kind": kind, "rate": rate, **more}


def unstructured(rates, **parts):
    """Each state is a species, which grows by a factor; its capital letter counts it."""
    return ipmfast.Model(
        states={name: {"initial": 1} for name in rates},
        observables={name.upper(): {name: 1} for name in rates},
        transitions=[flow(name, name, rate) for name, rate in rates.items()],
        **parts,
    ).discretize()


def oenothera(by_recruitment=False):
    """7500 recruits enter each year, whatever the seed crop."""
    parts = ipmfast.load(MODELS / "oenothera.toml").parts
    parts["observables"] = {"crop": {"plants": "flowering * seeds"}}
    parts["transitions"][1]["rate"] = "flowering * seeds * 7500 / crop"
    if by_recruitment:
        del parts["transitions"][1]
        parts["recruitment"] = {
            "offspring": {"plants": "flowering * seeds"},
            "recruits": {"plants": "normal(-0.08, 0.76)"},
            "establishment": "power(7500, 1)",
        }
    return ipmfast.Model(**parts).discretize()


def crowded_soay(survival="1 - k * N", size=None, **more):
    parts = ipmfast.load("soay").parts
    parts["parameters"]["k"] = 0.002
    parts["observables"] = {"N": {"sheep": 1}, "mass": {"sheep": "exp(x)"}}
    parts["rates"]["survival"] = f"logistic(survival_intercept + survival_slope * x + {survival})"
    parts["transitions"][0]["size"] = size or parts["transitions"][0]["size"]
    return ipmfast.Model(**parts, **more)


@pytest.mark.parametrize("by_recruitment", [False, True])
def test_oenothera_is_that_of_ellner_childs_and_rees(by_recruitment):
    """Ellner, Childs & Rees 2016, chapter 9."""
    system = oenothera(by_recruitment)
    equilibrium = system.analyze().equilibrium
    assert equilibrium.total == pytest.approx(12752.97393, abs=5e-6)
    assert 7500 / equilibrium.observables["crop"] == pytest.approx(0.005320832893, abs=5e-13)
    rates = [system.invasion(f0=f0).growth_rate for f0 in (-20, -25, -16)]
    assert rates == pytest.approx([1.044357567, 1.076877373, 0.9388139156], abs=5e-10)


def test_oenothera_has_the_ess_of_ellner_childs_and_rees():
    best = oenothera().ess("f0", (-30, -20))
    assert best == pytest.approx(-24.92352334, abs=5e-9)
    uncrowded = ipmfast.load(MODELS / "oenothera.toml", f0=best).discretize()
    assert uncrowded.analyze().net_reproductive_rate == pytest.approx(2.059626587, abs=5e-10)


def test_two_grasses_coexist_as_in_adlers_model():
    system = ipmfast.load(MODELS / "grasses.toml").discretize()
    analysis = system.analyze()
    found = [list(each.observables.values()) for each in analysis.equilibria]
    expected = [
        [0, 0.007871436668, 0, 9.845172640],
        [0.01005796241, 0, 15.46443872, 0],
        [0.008990730971, 0.006552099116, 12.86933334, 7.543250867],
    ]
    np.testing.assert_allclose(found, expected, rtol=4e-10)
    assert analysis.verdict == "undecided" and analysis.jacobian_radius < 1
    assert "3 equilibria, and there may be others" in analysis.reason and "no P (unstable)" in analysis.reason

    invasions = [system.invasion(name, residents=met) for met in ([], None) for name in "HP"]
    rates = [invasion.log_growth_rate for invasion in invasions]
    assert rates == pytest.approx([0.3117618112, 0.2070914501, 0.2638104910, 0.1653766569], abs=5e-11)
    # Where one is absent, its square root has no finite slope, and its invasion is the fastest disturbance.
    assert analysis.equilibria[0].jacobian_radius == pytest.approx(invasions[2].growth_rate, rel=1e-9)

    report = json.loads(json.dumps(analysis.to_dict(), allow_nan=False))
    assert report["equilibrium"]["observables"] == analysis.equilibrium.observables
    assert [each["jacobian_radius"] > 1 for each in report["equilibria"]] == [True, True, False]


def random_model(seed):
    """One or two species, whose survival, growth and births feel several observables; some with more besides."""
    random = np.random.default_rng(seed)
    names = ["p", "q"][: 1 + seed % 2]

    def pressure(strength):
        terms = [f"{strength * random.uniform(0.1, 1):.5f} * {key}" for key in observables if random.random() < 0.6]
        return " + ".join(["0", *terms])

    observables = {name.upper(): {name: 1} for name in names} | {"M": dict.fromkeys(names, "x - 0.5")}
    transitions = []
    for name in names:
        survival = f"0.9 * logistic({random.uniform(-1, 1):.3f} + 0.5 * x - ({pressure(0.002)}))"
        births = f"{random.uniform(0.5, 2):.3f} * x * exp(-0.01 * {name.upper()} - ({pressure(0.003)}))"
        growth = f"normal(1 + 0.6 * x - ({pressure(0.001)}), 0.5)"
        transitions += [
            flow(name, name, survival, "survival", size=growth),
            flow(name, name, births, size="normal(1, 0.5)"),
        ]
    parts = {}
    if seed % 3 == 1:
        parts["immigration"] = {"p": "5 / (1 + 0.01 * P) * normal(2, 0.5)"}
    if seed % 4 >= 2:
        parts["recruitment"] = {
            "offspring": {"p": "x * x / (1 + 0.001 * P)"},
            "competition": {names[-1]: "0.5"},
            "recruits": {"p": "normal(0.8, 0.5)"},
            "establishment": "beverton_holt(20, 50)",
        }
    states = {name: {"domain": [0, 5], "mesh": 12, "initial": 1} for name in names}
    return ipmfast.Model(states=states, observables=observables, transitions=transitions, allow=["eviction"], **parts)


@pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 7])
def test_the_equilibrium_is_where_a_long_run_ends_and_has_the_twins_jacobian(seed):
    model = random_model(seed)
    system = model.discretize()
    analysis = system.analyze()
    twin = Twin(model)

    def step(counts):
        return twin.run(1, start=counts)["counts"][1]

    for equilibrium in analysis.equilibria:
        np.testing.assert_allclose(step(equilibrium.counts), equilibrium.counts, rtol=1e-8, atol=1e-10)
    counts = analysis.equilibrium.counts
    jacobian = [(step(counts + nudge) - step(counts - nudge)) / 2e-4 for nudge in 1e-4 * np.eye(len(counts))]
    assert analysis.jacobian_radius == pytest.approx(np.abs(np.linalg.eigvals(jacobian)).max(), rel=1e-6)
    assert analysis.jacobian_radius < 1
    assert analysis.distance(system.simulate(5000))[-1, 0] < 1e-8 * counts.sum()


@pytest.mark.parametrize(
    ("rate", "totals", "radii"),
    [
        ("exp(3 - N / 10)", [30], [2]),  # overcompensation
        ("exp(0.5 * (1 - N / 60) * (N / 55 - 1))", [55, 60], [1 + 1 / 24, 1 - 1 / 22]),  # a narrow Allee effect
        ("2.5 * (1 - N / 100)", [60], [0.5]),  # negative further on
        ("1e-20 / N", [1e-20], [0]),
        ("2 / (1 + sqrt(N / 1e18))", [1e18], [0.75]),
        ("0.5 / (1 + N)", [], []),
        ("2 + N", [], []),
        ("where(N < 10, 2, 0.5)", [], []),
    ],
)
def test_equilibria_are_found_whether_stable_or_not(rate, totals, radii):
    analysis = unstructured({"n": rate}).analyze()
    assert [each.total for each in analysis.equilibria] == pytest.approx(totals, rel=1e-10, abs=0)
    assert [each.jacobian_radius for each in analysis.equilibria] == pytest.approx(radii, abs=1e-8)
    assert ("may be others" if totals else "does not prove that there is none") in analysis.reason
    assert analysis.verdict == "undecided"


def test_the_equilibrium_has_every_species_or_else_is_stable():
    excluded = unstructured({"a": "2 / (1 + A / 10 + B / 1000)", "b": "2 / (1 + A / 5 + B / 100)"}).analyze()
    assert [each.total for each in excluded.equilibria] == pytest.approx([100, 10])
    # Nicholson and Bailey's host and parasitoid have no equilibrium but this, and it is unstable.
    cycling = unstructured({"h": "2 * exp(-0.1 * P)", "p": "H * -expm1(-0.1 * P) / P"}).analyze()
    assert cycling.equilibrium.observables == pytest.approx({"H": 20 * np.log(2), "P": 10 * np.log(2)})
    assert cycling.jacobian_radius == pytest.approx(np.sqrt(2 * np.log(2)))


@pytest.mark.parametrize("pressure", [1.0, 1.8, 3.0])
def test_the_last_few_of_an_excluded_species_are_no_coexistence(pressure):
    transitions = []
    for own, births in {"a": "1 / (1 + (A + 0.5 * B) / 100)", "b": f"0.8 / (1 + (B + {pressure} * A) / 100)"}.items():
        transitions.append(flow(own, own, "logistic(0.5 * x)", "survival", size="normal(0.8 + 0.6 * x, 0.5)"))
        transitions.append(flow(own, own, f"exp(0.2 * x) * {births}", size="normal(0.5, 0.5)"))
    model = ipmfast.Model(
        states={name: {"domain": [-3, 7], "initial": "10 * normal(2, 1)"} for name in "ab"},
        observables={"A": {"a": 1}, "B": {"b": 1}},
        transitions=transitions,
    )
    found = model.discretize().analyze()
    assert len(found.equilibria) == 2
    assert found.equilibrium.observables["B"] == 0


@pytest.mark.parametrize(("contact", "expected"), [(0.01, 2), (0.001, 1)])
def test_a_part_of_a_species_may_be_absent(contact, expected):
    system = ipmfast.Model(
        states={"well": {"initial": 10}, "ill": {"initial": 1}},
        observables={"N": {"well": 1, "ill": 1}, "I": {"ill": 1}},
        transitions=[
            flow("well", "well", f"0.8 * exp(-{contact} * I)", "survival"),
            flow("well", "ill", f"0.8 * -expm1(-{contact} * I)", "survival"),
            flow("ill", "ill", 0.6, "survival"),
            flow("well", "well", "0.6 / (1 + N / 50)"),
        ],
    ).discretize()
    analysis = system.analyze()
    assert len(analysis.equilibria) == expected
    healthy = analysis.equilibria[0]
    assert healthy.observables == pytest.approx({"N": 100, "I": 0})
    assert healthy.jacobian_radius == pytest.approx(max(0.6 + 80 * contact, 1 - 0.4 / 3), rel=1e-6)
    assert analysis.distance(system.simulate(3000))[-1, 0] < 1e-7


@pytest.mark.parametrize(("out", "back"), [(0, 0), (1e-8, 0), (1e-8, 1e-8), (1e-4, 1e-4), (0.1, 0)])
def test_patches_may_be_hardly_linked(out, back):
    system = ipmfast.Model(
        parameters={"out": out, "back": back, "room": 10},
        states={"a": {"initial": 1}, "b": {"initial": 1}},
        observables={"A": {"a": 1}, "B": {"b": 1}},
        transitions=[
            flow("a", "a", "2 / (1 + A / room)"),
            flow("b", "b", "3 / (1 + B / 50)"),
            flow("a", "b", "out"),
            flow("b", "a", "back"),
        ],
    ).discretize()
    analysis = system.analyze()
    assert analysis.equilibrium.total == pytest.approx(system.simulate(200).total[-1, 0], rel=1e-10)
    slopes = analysis.sensitivity().sensitivity
    assert slopes["A"]["room"] == pytest.approx(1, rel=0.01)
    assert slopes["B"]["out"] == pytest.approx(15, rel=0.02)


def test_the_nodes_serve_at_the_equilibrium_where_those_of_low_density_would_not():
    size = "normal(growth_intercept + growth_slope * x, growth_sd / (1 + N / 200))"
    model = crowded_soay("1 - k * N * (1 + abs(x - 2.9))", size)
    equilibrium = model.discretize(700).analyze().equilibrium
    after = Twin(model, 700).run(1, start=equilibrium.counts)
    assert np.abs(after["counts"][1] - equilibrium.counts).sum() < 1e-10 * equilibrium.total
    assert equilibrium.observables["mass"] == pytest.approx(after["mass"][0], rel=1e-10)


@pytest.mark.parametrize(("mesh", "rule"), [(100_000, "midpoint"), (40, "galerkin"), (60, "gauss")])
def test_a_run_that_starts_at_the_equilibrium_stays_there(mesh, rule):
    system = crowded_soay().discretize(mesh, rule)
    total = system.simulate(5, start="equilibrium").total[:, 0]
    np.testing.assert_allclose(total, system.analyze().equilibrium.total, rtol=1e-9)


@pytest.mark.parametrize("mesh", [60, 1000])
def test_sensitivities_are_those_of_the_equilibria_nearby(mesh):
    model = crowded_soay()
    table = model.discretize(mesh).analyze().sensitivity().sensitivity
    assert list(table) == ["total", "N", "mass", "growth_rate"]
    for name in ("k", "growth_slope"):
        value = model.parameters[name]
        low, high = (
            model.with_parameters(**{name: value * factor}).discretize(mesh).analyze().equilibrium
            for factor in (1 - 1e-5, 1 + 1e-5)
        )
        change = high.observables["mass"] - low.observables["mass"]
        assert table["mass"][name] == pytest.approx(change / (2e-5 * value), rel=1e-6)
    assert table["total"]["k"] == pytest.approx(-low.total / 0.002, rel=1e-3)


def test_the_convergence_study_and_the_threshold_take_the_equilibrium():
    system = crowded_soay().discretize(50)
    total = system.analyze().equilibrium.total
    convergence = system.check().convergence
    assert (convergence.quantity, convergence.value) == ("equilibrium total", pytest.approx(total))
    assert system.threshold("k", (0.001, 0.01), "total", total / 2) == pytest.approx(0.004)


def test_eviction_at_the_equilibrium_is_warned_of_when_that_is_asked_for():
    model = crowded_soay(size="normal(growth_intercept + growth_slope * x, growth_sd * (1 + N / 100))")
    with warnings.catch_warnings(action="error"):
        analysis = model.discretize().analyze()
    with pytest.warns(ipmfast.ModelWarning, match="at N = .* falls outside"):
        assert analysis.equilibrium.total > 0


RECRUITMENT = {
    "offspring": {"sheep": "0.01 * exp(x)"},
    "recruits": {"sheep": "normal(2.4, 0.2)"},
    "establishment": "ricker(0.5, 0.01)",
}
SWEPT = {
    "one observable": (crowded_soay(), 1000),
    "an Allee effect": (crowded_soay("-1 + 3 * N / (50 + N) - k * N"), 40),
    "two observables": (crowded_soay("1 - k * N - 1e-4 * mass"), 40),
    "a recruitment": (crowded_soay(recruitment=RECRUITMENT), 40),
    "no equilibrium in some": (crowded_soay("-k * N"), 40),
}


@pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
@pytest.mark.parametrize("case", SWEPT)
def test_a_sweep_gives_the_equilibria_of_one_analysis_at_a_time(case, monkeypatch):
    model, mesh = SWEPT[case]
    random = np.random.default_rng(1)
    drawn = {name: model.parameters[name] * random.uniform(0.97, 1.03, 64) for name in ("k", "survival_intercept")}
    with monkeypatch.context() as patch:
        patch.delattr(Job, "_take_alone")
        sweep = model.discretize(mesh).sweep(**drawn)
        found = np.column_stack([sweep.jacobian_radius, sweep.total])
    for row in np.argsort(drawn["survival_intercept"])[[0, 30, -1]]:
        changed = model.with_parameters(**{name: values[row] for name, values in drawn.items()})
        equilibrium = changed.discretize(mesh).analyze().equilibrium
        expected = [equilibrium.jacobian_radius, equilibrium.total] if equilibrium else [np.nan, np.nan]
        np.testing.assert_allclose(found[row], expected, rtol=1e-8)


def test_a_sweep_takes_rates_that_are_not_defined_at_low_density():
    assert oenothera().sweep(f0=[-18, -20]).total[0] == pytest.approx(12752.97393)


def test_a_mutant_in_a_recruitment_meets_the_residents_crowding():
    system = ipmfast.thistle(delta=5).discretize()
    analysis = system.analyze()
    mutant = ipmfast.thistle(delta=5, seed_intercept=0.5).discretize()
    kernel = mutant.A + analysis.stability_radius * np.outer(mutant.b, mutant.c)
    invasion = system.invasion(seed_intercept=0.5)
    assert invasion.growth_rate == pytest.approx(np.abs(np.linalg.eigvals(kernel)).max(), rel=1e-10)
    assert invasion.invades and not system.invasion(seed_intercept=0.37).invades


def competitors(width):
    """Competition falls with the difference in a trait, whose mean is T / N. The capacity is greatest at 0."""
    return ipmfast.Model(
        parameters={"trait": 0.5, "idle": 1},
        states={"n": {"initial": 1}},
        observables={"N": {"n": 1}, "T": {"n": "trait + 5"}},
        transitions=[flow("n", "n", f"exp(1 - N * exp(trait^2 / 2 - ((trait + 5 - T / N) / {width})^2 / 2))")],
    ).discretize()


def test_an_ess_is_told_from_a_branching_point():
    """Dieckmann & Doebeli 1999: the population branches if competition is narrower than the capacity."""
    assert competitors(1.5).ess("trait", (-1, 1.3)) == pytest.approx(0, abs=1e-9)
    with pytest.raises(ipmfast.InputError, match="may branch: a mutant with .* can invade"):
        competitors(0.7).ess("trait", (-1, 1.3))


def test_an_unstable_resident_is_warned_of():
    with pytest.warns(ipmfast.ModelWarning, match="not stable"):
        invasion = unstructured({"a": "exp(3 - A)", "b": "exp(2 - A - B)"}).invasion("b")
    assert invasion.log_growth_rate == pytest.approx(-1)


SHARING = {"a": "r / (1 + A)", "b": "r / (1 + B)"}


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: competitors(2).ess("trait", (0.5, 1)), "favours lower values"),
        (lambda: competitors(2).ess("trait", (1, 1)), "two different values"),
        (lambda: competitors(2).ess("idle", (0, 1)), "no different"),
        (lambda: competitors(2).invasion(), "name the invader"),
        (lambda: competitors(2).invasion("m"), "state"),
        (lambda: competitors(2).invasion(trate=1), 'did you mean "trait"'),
        (lambda: unstructured(SHARING, parameters={"r": 2}).invasion(r=3), "several species use r"),
        (lambda: unstructured(SHARING, parameters={"r": 2}).invasion("a", "b"), "one invader at a time"),
        (lambda: unstructured(SHARING, parameters={"r": 2}).invasion("a", r=-1), "for a mutant with r = -1"),
        (lambda: unstructured({"a": "2 + A", "b": "1 / (1 + A)"}).invasion("b"), "do not die out"),
        (lambda: unstructured({"a": "2 / (1 + A)", "b": "1 / B"}).invasion("b"), "while the invader is rare"),
        (lambda: ipmfast.load("soay").discretize().ess("growth_sd", (0.05, 0.1)), "nothing depends on density"),
    ],
)
def test_a_question_with_no_answer_is_refused(ask, message):
    with pytest.raises(ipmfast.InputError, match=message):
        ask()
