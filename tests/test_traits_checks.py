"""The checks and the sweeps of models with traits. The stated effects are held against the twin on wider domains."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import command, quiet
from twin import Twin

import ipmfast
from ipmfast import InputError, load
from ipmfast.analysis.sweeps.models import SweptModels

MODELS = Path(__file__).parent / "models"
COARSE = {"plants": 32, "q": 14}  # too many cells for a dense matrix, and few enough for the twin


def warned(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [str(warning.message) for warning in caught]


def growth_rate(twin, values=None):
    matrix = twin.matrix({**twin.values, **(values or {})})
    counts = np.ones(len(matrix))
    for _ in range(300):
        counts = matrix @ (counts / counts.sum())
    return counts.sum()


def stated_effect(message):
    return float(re.search(r"by about ([\d.e-]+)%", message)[1]) / 100


def plants(sizes=(-2, 10), qualities=(-2.8, 2.8), survivors=None, births=None, **parts):
    """Size and quality, on cells 0.5 and 0.2 wide. On the default domains, hardly anybody is evicted."""
    survival = {"rate": "logistic(-1 + x)", "size": "normal(g + q + 0.7 * x, 0.5)"}
    survival["becomes"] = {"q": "normal(0.5 * q + drift, spread)"}
    reproduction = {"rate": "0.75 * logistic(-1 + x)", "size": "normal(1, 0.5)", "becomes": {"q": "normal(0, 0.5)"}}
    transitions = [{"from": "plants", "to": "plants", "kind": "survival", **survival, **(survivors or {})}]
    if "recruitment" not in parts:
        transitions.append({"from": "plants", "to": "plants", "kind": "reproduction", **reproduction, **(births or {})})
    transitions = [{key: value for key, value in each.items() if value is not None} for each in transitions]
    state = {
        "domain": list(sizes),
        "mesh": round((sizes[1] - sizes[0]) / 0.5),
        "traits": {"q": {"domain": list(qualities), "mesh": round((qualities[1] - qualities[0]) / 0.2)}},
        "initial": "100 * normal(1, 0.5) * density(q, normal(0, 0.5))",
    }
    parameters = {"g": 1, "drift": 0, "spread": 0.5}
    return ipmfast.Model(parameters=parameters, states={"plants": state}, transitions=transitions, **parts)


@pytest.mark.parametrize(
    "name, mesh",
    [("soay-age", None), ("soay-age", 5000), (MODELS / "quality.toml", None), (MODELS / "last_size.toml", None)],
)
def test_sound_models_get_no_warning(name, mesh):
    system = load(name).discretize(mesh)
    assert warned(lambda: system.analyze().growth_rate) == []


KEPT_FOR_LIFE = {"becomes": {}, "size": "normal(g + 0.5 * q + 0.7 * x, 0.5)"}
AS_A_KERNEL = {"rate": None, "size": None, "kernel": "logistic(-1 + x) * normal(g + q + 0.7 * x, 0.5)"}
AS_A_FORMULA = {"becomes": {"q": "exp(-2 * (q_next - 0.5 * q) ** 2) * 0.797884561"}}


@pytest.mark.parametrize(
    "narrowed, survivors, domain",
    [
        ({"qualities": (-2.8, 1.2)}, None, "q, [-2.8, 1.2]"),
        ({"qualities": (-1.2, 2.8)}, None, "q, [-1.2, 2.8]"),
        ({"sizes": (-2, 5)}, None, "x, [-2, 5]"),
        ({"qualities": (-2.8, 1.2)}, KEPT_FOR_LIFE, "q, [-2.8, 1.2]"),
        ({"qualities": (-2.8, 1.2)}, AS_A_FORMULA, "q, [-2.8, 1.2]"),
        ({"qualities": (-2.8, 1.2)}, AS_A_KERNEL, "q, [-2.8, 1.2]"),
    ],
)
def test_eviction_names_its_axis_and_its_effect(narrowed, survivors, domain):
    model = plants(survivors=survivors, **narrowed)
    cost = growth_rate(Twin(plants(survivors=survivors))) / growth_rate(Twin(model)) - 1
    (message,) = warned(model.discretize().analyze)
    assert f"falls outside the domain of {domain}," in message
    assert stated_effect(message) == pytest.approx(cost, rel=0.2)


def test_each_axis_that_evicts_has_a_warning_of_its_own():
    messages = warned(plants(sizes=(-2, 5), qualities=(-1.2, 1.2)).discretize().analyze)
    assert sorted(re.search(r"domain of (\w)", message)[1] for message in messages) == ["q", "x"]


def test_a_correction_for_eviction_applies_along_the_trait():
    truncated = {"eviction": "truncate"}
    assert (
        warned(
            plants(qualities=(-1.2, 1.2), survivors=truncated, births=truncated)
            .discretize({"plants": 200, "q": 60})
            .analyze
        )
        == []
    )


def test_the_evicted_of_a_class_that_never_breeds_count_for_nothing():
    def by_sex(growth):
        flows = [{"kind": "survival", "rate": "0.7", "size": f"normal({growth} + 0.5 * x, 0.4)"}]
        for sex in ("female", "male"):
            birth = {"rate": "0.4 * (sex == 0)", "size": "normal(1, 0.4)", "becomes": {"sex": sex}}
            flows.append({"kind": "reproduction", **birth})
        state = {"domain": [-2, 5], "mesh": 30, "traits": {"sex": {"classes": ["female", "male"]}}}
        transitions = [{"from": "deer", "to": "deer", **flow} for flow in flows]
        return ipmfast.Model(states={"deer": state}, transitions=transitions).discretize()

    assert warned(by_sex("1 + 2 * sex").analyze) == []
    assert "the domain of x" in warned(by_sex("3 - 2 * sex").analyze)[0]
    assert "life cycle" not in [problem.topic for problem in by_sex("1").check(0.01).problems]


def recruiting(quality, **domains):
    recruits = {"plants": f"normal(1 + 0.2 * q, 0.5) * density(q, {quality})"}
    recruitment = {
        "offspring": {"plants": "exp(0.2 * x)"},
        "recruits": recruits,
        "establishment": "beverton_holt(1, 9)",
    }
    return plants(recruitment=recruitment, **domains)


def test_recruits_are_checked_along_a_trait():
    assert warned(recruiting("normal(0, 0.5)", sizes=(-2, 12)).discretize().analyze) == []
    (message,) = warned(recruiting("normal(-2.2, 0.5)", sizes=(-5, 12)).discretize().analyze)
    assert "12% of recruits into plants falls outside the domain of q" in message
    messages = warned(recruiting("normal(0, 0.04)", sizes=(-2, 12)).discretize().analyze)
    assert any("the q of recruits into plants is too narrow" in message for message in messages)


@pytest.mark.parametrize(
    "distribution, rule, galerkin_helps",
    [("normal(0, 0.05)", "midpoint", True), ("density(q_next, normal(0, 0.05))", "galerkin", False)],
)
def test_a_narrow_trait_is_told_a_mesh_that_resolves_it(distribution, rule, galerkin_helps):
    model = plants(births={"becomes": {"q": distribution}})
    (message,) = warned(model.discretize(rule=rule).analyze)
    assert "the q of transition 2" in message and "28 cells" in message
    assert ("galerkin" in message) == galerkin_helps
    cells = int(re.search(r'mesh={"q": (\d+)}', message)[1])
    assert warned(model.discretize({"q": cells}, rule).analyze) == []


def test_a_distribution_that_is_narrow_in_one_class_is_found():
    parts = load("soay-age").parts
    parts["transitions"][0]["size"] = "normal(1.27 + 0.612 * x, where(age == 1, 0.004, 0.08))"
    assert "age = 1;" in warned(ipmfast.Model(**parts).discretize().analyze)[0]


def test_mistaken_rates_are_found():
    def messages(**changes):
        return " ".join(warned(plants(**changes).discretize().analyze))

    doubled = messages(survivors={"becomes": {"q": "2 * normal(0.5 * q, 0.5)"}})
    assert "the q of transition 1 (survival, plants to plants) integrates to 2," in doubled
    assert re.search(r"the survival of plants sums to (2|1\.99\d*) at x = \S+, q = ", doubled)
    assert "draws no random number" in messages(births={"rate": "exp(-1 + 0.1 * q + normal(0, 0.3))"})
    assert messages(births={"rate": "3 * normal(3 + q, 1.5)"}) == ""
    assert "nobody ever reproduces" in messages(births={"rate": "q > 5"})


def test_forcing_and_density_are_checked_along_a_trait():
    system = plants(sizes=(-2, 14)).discretize()
    messages = warned(lambda: system.simulate(20, forcing={"drift": "choice([0, 1.5])"}, seed=1))
    assert any("at drift = 1.5" in message and "the domain of q" in message for message in messages)

    crowded = plants(
        survivors={"becomes": {"q": "normal(0.5 * q - n / 300, 0.5)"}, "size": "normal(g + 0.1 * q + 0.7 * x, 0.5)"},
        observables={"n": {"plants": "1"}},
    )
    messages = warned(lambda: crowded.discretize().simulate(100))
    assert any("at n = " in message and "the domain of q" in message for message in messages)


def test_the_suggested_mesh_has_a_count_for_each_axis(capsys):
    model = plants(births={"becomes": {"q": "normal(0, 0.12)"}})
    tolerance = 1e-4
    suggested = model.discretize({"q": 50}).check(tolerance).convergence.suggested_mesh
    assert suggested == {"plants": 25, "q": 50}
    rates = [model.discretize(mesh).analyze().growth_rate for mesh in (suggested, {"plants": 200, "q": 200})]
    assert rates[0] == pytest.approx(rates[1], rel=tolerance)

    _, out, _ = command(capsys, "check", MODELS / "quality.toml", "--mesh", "q=4", "--tolerance", 0.01)
    assert "--mesh q=8" in " ".join(out.split())


def test_tied_meshes_are_suggested_together():
    report = load(MODELS / "last_size.toml").discretize().check(1e-3)
    assert report.ok and report.convergence.suggested_mesh == 25


@quiet
def test_a_long_sweep_agrees_with_the_twin():
    model = load(MODELS / "quality.toml")
    persistence = np.linspace(0, 0.7, 64)
    sweep = model.discretize(COARSE).sweep(persistence=persistence)
    twin = Twin(model, COARSE)
    for row in (0, 63):
        assert sweep.growth_rate[row] == pytest.approx(growth_rate(twin, {"persistence": persistence[row]}), rel=1e-10)


@quiet
def test_every_quantity_of_a_sweep_with_recruits_agrees_with_the_twin():
    model = recruiting("normal(drift, 0.5)")
    sweep = model.discretize({"q": 18}).sweep(drift=[0.0, 0.3])
    twin = Twin(model, {"q": 18})
    A, b, c, _ = twin.operators({**twin.values, "drift": 0.3})
    per_recruit = np.linalg.solve(np.eye(len(A)) - A, b)
    gain = c @ per_recruit
    assert sweep.gain[1] == pytest.approx(gain, rel=1e-9)
    assert sweep.spectral_radius[1] == pytest.approx(np.abs(np.linalg.eigvals(A)).max(), rel=1e-9)
    assert sweep.net_reproductive_rate[1] == pytest.approx(gain * sweep.g_zero[1], rel=1e-9)
    assert sweep.total[1] == pytest.approx(sweep.y[1] / gain * per_recruit.sum(), rel=1e-9)
    assert 0 < sweep.jacobian_radius[1] < 1


@quiet
def test_a_row_that_the_shared_nodes_do_not_serve_is_taken_on_its_own(monkeypatch):
    """The nodes are chosen from a sample, which here holds only the first row. The last has far narrower growth."""
    monkeypatch.setattr(SweptModels, "_sample", lambda self: {"spread": np.full(10, 0.5)})
    model = plants()
    mesh = {"plants": 40, "q": 300}
    widths = [0.5, 0.52, 0.55, 0.06]
    sweep = model.discretize(mesh).sweep(spread=widths)
    assert sweep._models._shared
    for row in (2, 3):
        own = model.with_parameters(spread=widths[row]).discretize(mesh).analyze().demography
        assert sweep.growth_rate[row] == pytest.approx(own.growth_rate, rel=1e-9)
        assert sweep.net_reproductive_rate[row] == pytest.approx(own.net_reproductive_rate, rel=1e-9)


def test_a_sweep_of_stages_by_site_is_stacked_and_agrees_with_the_twin():
    flows = [
        {"kind": "survival", "rate": "(1 - moving) * (0.5 + 0.2 * site)", "keeps_size": True},
        {
            "kind": "survival",
            "rate": "moving * 0.6",
            "size": "x_next == min(x + 1, 2)",
            "becomes": {"site": "1 - site"},
        },
        {"kind": "reproduction", "rate": "x", "size": "x_next == 0", "becomes": {"site": "site"}},
    ]
    model = ipmfast.Model(
        parameters={"moving": 0.2},
        states={"birds": {"classes": 3, "traits": {"site": {"classes": 2}}}},
        transitions=[{"from": "birds", "to": "birds", **flow} for flow in flows],
    )
    moving = np.linspace(0.1, 0.9, 100)
    expected = [growth_rate(Twin(model), {"moving": value}) for value in moving[::33]]
    assert model.discretize().sweep(moving=moving).growth_rate[::33] == pytest.approx(expected, rel=1e-9)


def test_the_doubtful_rows_are_counted_and_a_bad_one_is_named():
    system = plants(sizes=(-2, 14)).discretize()
    table = {"drift": [0, 1.5, 0.05, 0], "spread": [0.5, 0.5, 0.05, 0.5]}
    for action in (lambda: system.sweep(table), lambda: system.simulate(2, draws=table)):
        (message,) = warned(action)
        assert "2 of 4 rows" in message and "the domain of q" in message and 'mesh={"q": ' in message
    with pytest.raises(InputError, match=r"spread = -1, the sd of normal\(\) in the q of transition 1"):
        system.sweep(spread=[0.5, -1])


def test_a_threshold_agrees_with_the_twin():
    model = plants()
    value = model.discretize().threshold("g", (0, 1), "growth_rate", 1.1)
    assert growth_rate(Twin(model), {"g": value}) == pytest.approx(1.1, rel=1e-10)


def test_an_equilibrium_and_a_bifurcation_are_checked_at_their_densities():
    """Crowding lowers the quality of the newborn, so that only a dense population loses any."""
    births = {"rate": "1.5 * logistic(x - 1) * exp(-n / 100)", "becomes": {"q": "normal(-n / 40, 0.5)"}}
    survivors = {"rate": "0.7", "size": "normal(g + 0.1 * q + 0.7 * x, 0.5)"}
    system = plants(survivors=survivors, births=births, observables={"n": {"plants": "1"}}).discretize({"q": 14})
    assert warned(lambda: system.analyze().growth_rate) == []
    for action in (lambda: system.sweep(g=[1.0]).total, lambda: system.bifurcation("g", [1.0], burn_in=50, keep=2)):
        (message,) = warned(action)
        assert "n = " in message and "the domain of q" in message


def test_states_with_different_traits_are_followed_from_one_to_the_next():
    """Seeds have a quality and no size. Old plants have a size that they keep, and no quality."""

    def with_seeds_within(reach):
        flows = [
            ("seeds", "young", {"rate": 0.5, "size": "normal(1 + q, 0.5)", "becomes": {"q": "normal(0.5 * q, 0.4)"}}),
            ("young", "young", {"rate": 0.5, "size": "normal(1 + 0.6 * x + 0.3 * q, 0.5)"}),
            ("young", "old", {"rate": 0.2, "keeps_size": True}),
            ("old", "seeds", {"kind": "reproduction", "rate": "exp(0.5 * x)", "becomes": {"q": "normal(0, 0.5)"}}),
        ]
        states = {
            "seeds": {"traits": {"q": {"domain": [-reach, reach], "mesh": 20 * reach}}},
            "young": {"domain": [-3, 9], "mesh": 24, "traits": {"q": {"domain": [-2.5, 2.5], "mesh": 12}}},
            "old": {"domain": [-3, 9], "mesh": 24},
        }
        transitions = [{"from": source, "to": target, "kind": "survival", **flow} for source, target, flow in flows]
        return ipmfast.Model(states=states, transitions=transitions)

    cost = growth_rate(Twin(with_seeds_within(3))) / growth_rate(Twin(with_seeds_within(1))) - 1
    (message,) = warned(with_seeds_within(1).discretize().analyze)
    assert "old to seeds) falls outside the domain of q, [-1, 1]," in message
    assert stated_effect(message) == pytest.approx(cost, rel=0.1)


def test_a_whole_state_with_traits_that_nothing_leads_to_is_a_warning():
    parts = load("soay-age").parts
    parts["states"]["rams"] = {"traits": {"age": {"classes": 3}}}
    (message,) = warned(ipmfast.Model(**parts).discretize(30).analyze)
    assert "nothing leads to rams;" in message


def test_a_forced_class_ends_what_would_be_immortality_in_one_year():
    """Seeds die only in wet soil."""
    flows = [
        {"kind": "survival", "rate": "1 - 0.5 * soil", "becomes": {"soil": "wet"}},
        {"kind": "reproduction", "rate": "0.2 * soil", "becomes": {"soil": 0}},
    ]
    parts = {
        "parameters": {"wet": 0},
        "states": {"seeds": {"traits": {"soil": {"classes": 2}}, "initial": 1}},
        "transitions": [{"from": "seeds", "to": "seeds", **flow} for flow in flows],
    }
    assert "lasts for ever" in str(ipmfast.Model(**parts).discretize().check())
    assert ipmfast.Model(**parts, forcing={"wet": "choice([0, 1])"}).discretize().check().ok
