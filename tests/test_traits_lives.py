"""The demography, life history, LTRE and invasion of states with traits, against the dense twin."""

import json
from functools import cache

import numpy as np
import pytest
from helpers import quiet
from matplotlib.figure import Figure
from trait_models import CASES, dense_of, dormant, flat, leading, meadow, transition
from twin import Twin

import ipmfast
from ipmfast import InputError

pytestmark = quiet


@cache
def case(name, rule="midpoint"):
    make, mesh = CASES[name]
    return make().discretize(mesh, rule).analyze(), dense_of(name, rule)


def assert_close(found, expected, tolerance=1e-9):
    assert np.shape(found) == np.shape(expected)
    assert np.abs(np.subtract(found, expected)).max() <= tolerance * np.abs(expected).max()


EVERY_CASE = [*((name, "midpoint") for name in CASES), ("meadow", "gauss")]


@pytest.mark.parametrize(("name", "rule"), EVERY_CASE)
def test_the_stable_population_and_its_surfaces(name, rule):
    analysis, dense = case(name, rule)
    demography = analysis.demography
    assert_close(flat(demography.stable_distribution) * dense.twin.weights, dense.stable)
    assert_close(flat(demography.reproductive_value), dense.value)
    assert_close(demography.inertia, [dense.value.min(), dense.value.max()])
    assert_close(demography.reactivity, dense.K.sum(axis=0).max() / dense.growth_rate)
    second, first = np.sort(np.abs(np.linalg.eigvals(dense.K)))[-2:]
    assert_close(demography.damping_ratio, first / second, 1e-7)

    sum_up = dense.by_size
    elasticity = np.outer(dense.value, dense.stable) * dense.K / dense.growth_rate
    assert_close(demography.kernel_elasticity(), sum_up @ elasticity @ sum_up.T)
    by_size = sum_up @ dense.stable
    assert_close(demography.kernel_sensitivity(), np.outer(sum_up @ (dense.value * dense.stable) / by_size, by_size))
    shares = demography.elasticity_by_transition
    of_survival = sum(share for label, share in shares.items() if "survival" in label)
    assert_close([of_survival, sum(shares.values())], [dense.value @ dense.P @ dense.stable / dense.growth_rate, 1])


@pytest.mark.parametrize("name", CASES)
def test_generations_and_a_cohort(name):
    analysis, dense = case(name)
    demography = analysis.demography
    fundamental = np.linalg.inv(np.eye(len(dense.P)) - dense.P)
    r0, _, _ = leading(dense.F @ fundamental)
    assert_close(
        [analysis.net_reproductive_rate, analysis.generation_time], [r0, np.log(r0) / np.log(dense.growth_rate)]
    )
    lifespan = fundamental.sum(axis=0)
    squared = (2 * lifespan - 1) @ fundamental
    assert_close(flat(demography.life_expectancy), lifespan)
    assert_close(flat(demography.lifespan_variance), squared - lifespan**2)

    born = dense.F @ dense.stable / (dense.F @ dense.stable).sum()
    cohort = demography.cohort()
    assert_close(cohort.lifespan_variance, squared @ born - (lifespan @ born) ** 2)
    assert_close(cohort.lifetime_offspring, (dense.F @ fundamental @ born).sum())
    alive = np.array([np.linalg.matrix_power(dense.P, age) @ born for age in range(4)])
    assert_close(cohort.survivorship(3), alive.sum(axis=1))
    assert_close(cohort.fecundity(3), alive @ dense.F.sum(axis=0) / alive.sum(axis=1))


def test_arrays_have_an_axis_for_each_trait_and_then_the_size():
    analysis, dense = case("meadow")
    demography = analysis.demography
    for arrays in (demography.stable_distribution, demography.reproductive_value, demography.life_expectancy):
        assert {state: array.shape for state, array in arrays.items()} == {"plants": (2, 3, 9), "bank": (3,)}
    assert demography.kernel_elasticity().slices == {"plants": slice(0, 9), "bank": slice(9, 10)}
    assert {state: list(means) for state, means in demography.stable_means.items()} == {
        "plants": ["site", "q", "x"],
        "bank": ["q"],
    }
    for state, means in demography.stable_means.items():
        share = dense.stable[dense.twin.slices[state]].sum()
        assert_close(list(means.values()), [dense.coordinate(state, key) @ dense.stable / share for key in means])


@pytest.mark.parametrize(
    ("state", "goal", "condition", "is_fatal"),
    [
        ("plants", "(x > 2) & (q > 0)", "(x > 2) * (q > 0)", False),
        ("plants", "sun", "site == 1", False),
        ("plants", 3.0, "x >= 3", False),
        ("bank", "q < -1", "q < -1", False),
        ("plants", "0.5 * (1 - survival)", "0.5 * (1 - survival)", True),
    ],
)
def test_an_event_in_the_traits(state, goal, condition, is_fatal):
    analysis, dense = case("meadow")
    cohort = analysis.demography.cohort()
    event = cohort.fatal_event(goal, state) if is_fatal else cohort.first_reaching(goal, state)

    chance = dense.coordinate(state, condition)
    alive = dense.F @ dense.stable / (dense.F @ dense.stable).sum()
    by_age = []
    for _ in range(300):
        by_age.append(chance * alive)
        alive = dense.P @ (alive if is_fatal else alive * (1 - chance))
    shares = np.array(by_age) / np.sum(by_age)
    assert_close([event.chance, event.mean_age], [np.sum(by_age), np.arange(300) @ shares.sum(axis=1)])
    shares = shares.sum(axis=0)
    q = dense.coordinate(state, "q")
    assert_close([event.trait_means["q"], event.trait_variances["q"]], [shares @ q, shares @ q**2 - (shares @ q) ** 2])
    assert "trait q" in repr(event)
    if state == "bank":
        assert event.mean_size is event.size_distribution is None
        return
    assert_close(event.mean_size, shares @ dense.coordinate(state, "x"))
    assert_close(event.size_distribution, (shares / dense.twin.weights)[dense.twin.slices[state]].reshape(2, 3, 9))


def test_events_that_cannot_be_are_refused_in_the_words_of_the_traits():
    cohort = case("age")[0].demography.cohort()
    with pytest.raises(InputError, match="age runs from 0 to 21"):
        cohort.first_reaching("age > 30")
    with pytest.raises(InputError, match=r"is 0.5 at x = [\d.]+, age = 3, where"):
        cohort.fatal_event("0.5 * (age == 3)")
    with pytest.raises(InputError, match='bank has no class "sun"'):
        case("meadow")[0].demography.cohort().first_reaching("sun", "bank")


def test_nodes_give_the_results_of_the_mesh(monkeypatch):
    def results():
        make, _ = CASES["quality"]
        demography = make().discretize({"plants": 130, "q": 70}).analyze().demography
        event = demography.cohort().first_reaching("(q > 0.5) & (x > 3)")
        arrays = [demography.kernel_elasticity(), demography.kernel_sensitivity(), event.size_distribution]
        numbers = [event.chance, event.trait_means["q"], *demography.stable_means["plants"].values()]
        return demography._matrices.mesh.size, [*arrays, flat(demography.life_expectancy), *numbers]

    nodes, on_nodes = results()
    monkeypatch.setattr("ipmfast.analysis.algebra.matrices.FEW_CELLS", 10**9)
    cells, on_cells = results()
    assert nodes < cells == 130 * 70
    for found, expected in zip(on_nodes, on_cells, strict=True):
        assert_close(found, expected, 1e-8)


def test_a_thinned_surface_counts_a_kept_size_once():
    assert dormant().discretize(300).analyze().demography.kernel_elasticity(most=60).sum() == pytest.approx(1, abs=1e-4)


def test_sensitivities_agree_with_differences_and_are_nan_for_what_moves_a_class():
    analysis, dense = case("meadow")
    slopes = analysis.sensitivity().sensitivity["growth_rate"]
    assert np.isnan(slopes["tall"])
    for name in ("s", "sd", "h", "born"):
        above, below = (dense.kernel_at({name: dense.twin.values[name] + step}) for step in (1e-5, -1e-5))
        assert_close(slopes[name], dense.value @ (above - below) @ dense.stable / 2e-5, 1e-7)


def maturing(age, x, maturity):
    return (age >= maturity) * np.exp(0.1 * x)


@pytest.mark.parametrize(
    ("births", "has_slope"),
    [
        ("age >= maturity", False),
        ("x + 0.5 * age > maturity", False),
        (maturing, False),
        ("max(age - maturity, 0)", True),
        ("(age > maturity) * (age - maturity)", True),
    ],
)
def test_a_parameter_that_moves_a_jump_along_a_trait_has_no_slope(births, has_slope):
    model = ipmfast.Model(
        parameters={"s": 0.6, "maturity": 1.5, "entry": 0, "oldest": 3},
        states={"n": {"domain": [0, 4], "mesh": 10, "traits": {"age": {"classes": 4}}, "initial": "age == 0"}},
        transitions=[
            transition("n", "n", "survival", "s", keeps_size=True, becomes={"age": "min(age + 1, oldest)"}),
            transition("n", "n", "reproduction", births, size="normal(2, 0.5)", becomes={"age": "entry"}),
        ],
    )
    slopes = model.discretize().analyze().sensitivity().sensitivity["growth_rate"]
    assert {name for name, slope in slopes.items() if np.isfinite(slope)} == ({"s", "maturity"} if has_slope else {"s"})
    assert slopes.keys() == {"s", "maturity", "entry", "oldest"}


@pytest.mark.parametrize("name", ["meadow", "dormant"])
def test_an_ltre(name):
    make, mesh = CASES[name]
    _, dense = case(name)
    changes = {"s": 0.4, "g": 0.6}
    ltre = ipmfast.ltre(make().discretize(mesh), make(**changes).discretize(mesh))
    survival, births = dense.parts_at(changes)
    _, stable, value = leading((dense.K + survival + births) / 2)
    assert_close(
        list(ltre.by_kernel.values()), [value @ (survival - dense.P) @ stable, value @ (births - dense.F) @ stable]
    )
    by_entry = np.outer(value, stable) * (survival + births - dense.K)
    assert_close(ltre.by_entry(), dense.by_size @ by_entry @ dense.by_size.T)
    for key, number in changes.items():
        assert_close(ltre.effects[key], leading(dense.kernel_at({key: number}))[0] - dense.growth_rate)
    assert abs(ltre.remainder) < 0.05 * max(map(abs, ltre.contributions.values()))
    assert "unavailable" not in ltre.to_dict()
    scale = ltre.plot("by_entry", ax=Figure().subplots()).figure.axes[-1].get_ylabel()
    assert scale.endswith("over all values of site and q") == (name == "meadow")


def test_an_ltre_needs_the_same_traits():
    sheep = ipmfast.load("soay-age")
    parts = sheep.parts
    parts["states"]["sheep"]["traits"]["age"]["classes"] = 23
    with pytest.raises(InputError, match="the same age for sheep; the reference has 22 classes, and the treatment 23"):
        ipmfast.ltre(sheep.discretize(20), ipmfast.Model(**parts).discretize(20))
    with pytest.raises(InputError, match="the same traits for plants.*the treatment none"):
        ipmfast.ltre(CASES["last size"][0]().discretize(13), dormant().discretize())


def test_a_mutant_and_the_ess():
    """Only the births are crowded, so the ESS is where R0 is greatest."""
    make, _ = CASES["quality"]
    mesh = {"plants": 14, "q": 4}
    parts = make().parts
    parts["parameters"] |= {"effort": 1.0}
    parts["observables"] = {"good": {"plants": "exp(0.3 * q)"}}
    parts["transitions"][0]["rate"] = "survival * exp(-0.05 * effort^2)"
    parts["transitions"][1]["rate"] = "effort * fecundity * survival / (1 + good / 100)"
    model = ipmfast.Model(**parts)
    system = model.discretize(mesh)
    twin = Twin(model, mesh)
    invasion = system.invasion(effort=1.3)
    crowded = twin.values | {"good": invasion.residents.observables["good"]}
    assert_close([1, invasion.growth_rate], [leading(twin.matrix(crowded | {"effort": e}))[0] for e in (1.0, 1.3)])

    def r0(effort):
        survival, births = (twin.matrix(crowded | {"effort": effort}, [kind]) for kind in ("survival", "reproduction"))
        return leading(births @ np.linalg.inv(np.eye(twin.size) - survival))[0]

    best = system.ess("effort", (0.5, 4))
    assert abs(r0(best + 1e-4) - r0(best - 1e-4)) / 2e-4 < 1e-6


def test_the_report_tells_of_the_traits():
    analysis, _ = case("meadow")
    means = analysis.demography.stable_means
    text = " ".join(repr(analysis).split())
    assert "(plants: 2 site x 3 q x 9 size, bank: 3 q cells, midpoint" in text
    assert f"mean q of bank {means['bank']['q']:.9g}" in text
    assert f"{100 * means['plants']['site']:.3g}% sun" in text
    assert json.loads(json.dumps(analysis.to_dict(sensitivity=True), allow_nan=False))["stable_means"] == means


def test_the_distance_of_a_run_from_the_equilibrium():
    system = meadow().discretize()
    distances = system.analyze().distance(system.simulate(800, state_every=400, replicates=2))
    assert distances.shape == (3, 2)
    assert distances[-1].max() < 1e-6 * distances[0].min()


def test_the_plots_show_the_traits():
    def drawn(analysis, *what):
        return analysis.plot(*what, ax=Figure().subplots())

    analysis, dense = case("meadow")
    density = analysis.equilibrium.density["plants"]
    by_site = drawn(analysis, "distribution")
    assert [text.get_text() for text in by_site.get_legend().get_texts()] == ["site = shade", "site = sun"]
    assert_close([line.get_ydata() for line in by_site.lines], density.sum(axis=1) * 4 / 3)
    by_quality = drawn(analysis, "distribution", "q")
    assert (by_quality.get_xlabel(), by_quality.get_ylabel()) == ("size", "q")
    assert_close(by_quality.collections[0].get_array(), density.sum(axis=0))
    assert_close(drawn(analysis, "reproductive_value", "bank").lines[0].get_ydata(), dense.value[-3:])

    analysis, dense = case("quality")
    between_sizes = dense.by_size @ (dense.K * dense.stable) @ dense.by_size.T / (dense.by_size @ dense.stable)
    for kind in ("K", "kernel"):
        assert_close(drawn(analysis, kind).collections[0].get_array(), between_sizes * 21 / 8)
    assert drawn(analysis, "elasticity").collections[0].get_array().sum() * (8 / 21) ** 2 == pytest.approx(1)
