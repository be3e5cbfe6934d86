"""Cohorts and their events, against published values and against sums over ages with dense matrices."""

from pathlib import Path

import numpy as np
import pytest
from helpers import matrix_model, quiet, to_the_digits, variant
from hypothesis import given, settings
from hypothesis import strategies as st
from twin import Twin

import ipmfast

OENOTHERA = Path(__file__).parent / "models" / "oenothera.toml"
AGES = 600  # by which all but a negligible share of the twin's cohorts are dead


def demography_of(model, *mesh_and_rule):
    return model.discretize(*mesh_and_rule).analyze().demography


def moments(event):
    return [event.chance, event.mean_age, event.age_variance, event.mean_size, event.size_variance]


def test_oenothera_has_the_values_of_ellner_childs_and_rees():
    """The formulas of their chapter 3 (2016), on the model of their chapter 9."""
    model = ipmfast.load(OENOTHERA)
    demography = demography_of(model)
    rates = [demography.growth_rate, demography.net_reproductive_rate, demography.generation_time]
    assert rates == to_the_digits("1.0687317431", "1.3155835075", "4.126212262")

    cohort = demography.cohort()
    alive = cohort.survivorship(10)[[1, 2, 3, 5, 10]].tolist()
    assert alive == to_the_digits("0.3400958234", "0.1729378670", "0.09196210384", "0.02397307369", "0.0007459641692")
    assert [cohort.life_expectancy, cohort.lifespan_variance] == to_the_digits("1.700396523", "1.687767132")
    flowering = moments(cohort.fatal_event("flowering"))
    assert flowering == to_the_digits("0.07356583556", "2.985775115", "2.821699079", "2.886739784", "0.1679202719")

    parts = model.parts
    parts["states"]["plants"]["domain"] = [-2.65, 4.5]
    with pytest.warns(ipmfast.ModelWarning, match="outside|evict"):
        assert [demography_of(ipmfast.Model(**parts)).growth_rate] == to_the_digits("1.0593068095")


def by_age(P, counts):
    """[age, cell]"""
    rows = [counts / counts.sum()]
    for _ in range(AGES):
        rows.append(P @ rows[-1])
    return np.array(rows)


def mean_and_variance(values, weights):
    mean = np.average(values, weights=weights)
    return [mean, np.average((values - mean) ** 2, weights=weights)]


def assert_event(event, happenings, cells):
    """`happenings` is [age, cell of the state]."""
    by_size = happenings.sum(axis=0)
    ages = mean_and_variance(np.arange(AGES + 1), happenings.sum(axis=1))
    assert moments(event) == pytest.approx([by_size.sum(), *ages, *mean_and_variance(cells.nodes, by_size)], rel=1e-9)
    assert event.sizes == pytest.approx(cells.nodes)
    assert event.size_distribution * cells.weights == pytest.approx(by_size / by_size.sum(), abs=1e-11)


@quiet
@settings(max_examples=8)
@given(
    name=st.sampled_from(["veratrum", "thistle"]),
    mesh_and_rule=st.sampled_from([(40, "galerkin"), (60, "gauss"), (90, "midpoint"), (250, "midpoint")]),
    seed=st.integers(0, 1000),
    has_start=st.booleans(),
)
def test_a_cohort_equals_the_twin_followed_age_by_age(name, mesh_and_rule, seed, has_start):
    random = np.random.default_rng(seed)
    model = variant(name, growth_slope=random.uniform(0.5, 0.8), flowering_slope=random.uniform(1.5, 3))
    twin = Twin(model, *mesh_and_rule, order=10)
    _, b, c, _ = twin.operators(twin.values)
    P = twin.matrix(kinds=["survival"])
    F = twin.matrix(kinds=["reproduction"]) + np.outer(b, c) * twin.recruits(twin.values, 1e-30, 0) / 1e-30
    values, vectors = np.linalg.eig(P + F)
    newborns = F @ np.abs(vectors[:, values.real.argmax()])
    ages = np.arange(AGES + 1)

    demography = demography_of(model, *mesh_and_rule)
    stable_births = by_age(P / values.real.max(), newborns) @ F.sum(axis=0)
    assert demography.mean_age_of_parents == pytest.approx(np.average(ages, weights=stable_births), rel=1e-9)
    assert model.discretize(*mesh_and_rule).analyze().to_dict()["mean_age_of_parents"] == demography.mean_age_of_parents
    N = np.linalg.inv(np.eye(len(P)) - P)
    variances = (2 * N @ N - N).sum(axis=0) - N.sum(axis=0) ** 2
    assert np.hstack(list(demography.lifespan_variance.values())) == pytest.approx(variances, rel=1e-9, abs=1e-12)

    start = random.random(twin.size) * (random.random(twin.size) < 0.3) if has_start else None  # rough on purpose
    counts = start * twin.weights if has_start else newborns
    cohort = demography.cohort(start)
    alive = by_age(P, counts)
    survivorship = alive.sum(axis=1)
    births = alive @ F.sum(axis=0)
    assert cohort.survivorship(20) == pytest.approx(survivorship[:21], rel=1e-9)
    assert cohort.fecundity(20) == pytest.approx(births[:21] / survivorship[:21], rel=1e-9)
    lifespan = mean_and_variance(ages[1:], -np.diff(survivorship))
    assert [cohort.life_expectancy, cohort.lifespan_variance] == pytest.approx(lifespan, rel=1e-9)
    assert cohort.lifetime_offspring == pytest.approx(births.sum(), rel=1e-9)
    assert cohort.mean_age_of_parents == pytest.approx(np.average(ages, weights=births), rel=1e-9)

    plants = twin.slices["plants"]
    flowering = twin.functional({"plants": "survival * flowering"}, twin.values)
    assert_event(cohort.fatal_event("survival * flowering"), (alive * flowering)[:, plants], twin.cells["plants"])
    size = random.uniform(1, 3)
    in_goal = np.zeros(twin.size)
    in_goal[plants] = twin.cells["plants"].nodes >= size
    arriving = by_age(P * (1 - in_goal), counts) * in_goal
    assert_event(cohort.first_reaching(size), arriving[:, plants], twin.cells["plants"])


@quiet
def test_a_million_cells_agree_with_a_gauss_rule():
    """The Gauss rule is given the threshold as the border between two states, so that it has no jump to sum over."""
    model = ipmfast.load(OENOTHERA)
    fine = demography_of(model, 10**6).cohort()
    coarse = demography_of(model, 150, "gauss").cohort()
    assert fine.survivorship(10) == pytest.approx(coarse.survivorship(10), rel=1e-9)
    assert moments(fine.fatal_event("flowering")) == pytest.approx(moments(coarse.fatal_event("flowering")), rel=1e-9)

    parts = model.parts
    parts["states"] = {"small": {"domain": [-5.5, 2]}, "large": {"domain": [2, 6.5]}}
    ways = [{"from": source, "to": target} for source in parts["states"] for target in parts["states"]]
    parts["transitions"] = [transition | way for transition in parts["transitions"] for way in ways]
    parts["allow"] = ["eviction", "survival_above_one"]  # each survivor is shared between two transitions
    in_two_states = demography_of(ipmfast.Model(**parts), 70, "gauss").cohort()
    assert moments(fine.first_reaching(2)) == pytest.approx(moments(in_two_states.first_reaching("large")), rel=1e-9)


def test_a_band_with_no_nodes_equals_its_dense_matrix():
    parts = ipmfast.load(OENOTHERA).parts
    parts["transitions"][0]["size"] = "uniform(0.5 + g1 * x, 1.46 + g1 * x)"
    system = ipmfast.Model(**parts).discretize(500)
    in_goal = system.sizes >= 2
    arriving = by_age(system.P * ~in_goal, system.F[:, -1]) * in_goal
    event = system.analyze().demography.cohort().first_reaching(lambda x: x >= 2)
    assert_event(event, arriving, Twin(ipmfast.load(OENOTHERA), 500).cells["plants"])


def test_stages_are_reached_by_name_by_number_and_by_condition():
    juveniles = demography_of(ipmfast.load("dormancy")).cohort()
    assert moments(juveniles.first_reaching("adults")) == pytest.approx([0.8, 1.25, 0.1875, None, None])
    assert juveniles.survivorship(4) == pytest.approx([1, 1, 0.2, 0, 0])
    assert juveniles.fecundity(4) == pytest.approx([0, 1.8, 3, np.nan, np.nan], nan_ok=True)
    assert moments(juveniles.fatal_event("1 - beta", state="dormants"))[:3] == pytest.approx([0.2, 1, 0])

    skipping = matrix_model([[0, 0, 0], [0.3, 0, 0], [0.2, 0.5, 0]], [[0, 0, 4], [0, 0, 0], [0, 0, 0]])
    demography = demography_of(skipping)
    assert moments(demography.cohort().first_reaching(1)) == pytest.approx([0.5, 1, 0, 1.4, 0.24])
    assert moments(demography.cohort().first_reaching("x == 1")) == pytest.approx([0.3, 1, 0, 1, 0])
    assert moments(demography.cohort([0, 0, 1]).first_reaching("x == 1")) == [0, None, None, None, None]


def test_a_stage_may_be_given_by_its_name():
    model = ipmfast.matrix(
        U="[0 0 0; 0.3 0 0; 0.2 0.5 0]", F="[0 0 4; 0 0 0; 0 0 0]", stages=["seed", "small one", "big"]
    )
    cohort = demography_of(model).cohort()
    assert moments(cohort.first_reaching("small one")) == pytest.approx([0.3, 1, 0, 1, 0])
    assert cohort.fatal_event({"big": 1}).chance == cohort.fatal_event([0, 0, 1]).chance == pytest.approx(0.35)
    with pytest.raises(ipmfast.InputError, match='did you mean "seed"'):
        cohort.first_reaching("seeds")


@quiet
def test_immortal_stages_give_infinity_where_they_count():
    demography = demography_of(matrix_model([[0.25, 0], [0.25, 1]], [[0, 2], [0, 0]]))
    cohort = demography.cohort()
    assert cohort.life_expectancy == cohort.lifespan_variance == np.inf
    assert cohort.lifetime_offspring == cohort.mean_age_of_parents == np.inf
    assert demography.lifespan_variance["n"].tolist() == [np.inf, np.inf]
    assert 1 < demography.mean_age_of_parents < np.inf  # the population outgrows its old members
    assert moments(cohort.first_reaching(1))[:3] == pytest.approx([1 / 3, 4 / 3, 4 / 9])
    assert cohort.fatal_event("0.5 * (x == 0)").chance == pytest.approx(2 / 3)
    with pytest.raises(ipmfast.InputError, match="hardly ever die"):
        cohort.fatal_event(1e-4)

    barren_elders = demography_of(matrix_model([[0.25, 0], [0.25, 1]], [[0.3, 0], [0, 0]]))
    assert barren_elders.mean_age_of_parents is None
    assert barren_elders.cohort().lifetime_offspring == pytest.approx(0.4)
    assert barren_elders.cohort().mean_age_of_parents == pytest.approx(1 / 3)


def test_a_model_that_is_not_split_has_no_life_history():
    parts = ipmfast.load("soay").parts
    parts["transitions"][0]["kind"] = "both"
    demography = demography_of(ipmfast.Model(**parts))
    assert demography.growth_rate == pytest.approx(demography_of(ipmfast.load("soay")).growth_rate)
    absent = ["net_reproductive_rate", "generation_time", "mean_age_of_parents"]
    absent += ["life_expectancy", "life_expectancy_at_birth", "lifespan_variance"]
    assert [getattr(demography, name) for name in absent] == [None] * len(absent)
    with pytest.raises(ipmfast.InputError, match="not split"):
        demography.cohort()


def test_a_survival_that_the_event_leaves_out_is_warned_of():
    for name in ("thistle", "veratrum"):
        with pytest.warns(ipmfast.ModelWarning, match=r'"survival \* flowering"'):
            demography_of(ipmfast.load(name)).cohort().fatal_event("flowering")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda demography: demography.cohort("x > 99"), "cohort is empty"),
        (lambda demography: demography.cohort("equilibrium"), "low density"),
        (lambda demography: demography.cohort().survivorship(1e9), "oldest age"),
        (lambda demography: demography.cohort().first_reaching(50), "no size on the mesh"),
        (lambda demography: demography.cohort().first_reaching("plant"), 'did you mean "plants"'),
        (lambda demography: demography.cohort().first_reaching("flowering"), "true or false"),
        (lambda demography: demography.cohort().first_reaching("1"), "a size as a number"),
        (lambda demography: demography.cohort().fatal_event("flowerng"), 'did you mean "flowering"'),
        (lambda demography: demography.cohort().fatal_event("seeds"), "from 0 to 1"),
        (lambda demography: demography.cohort().fatal_event("survival"), "not fatal"),
    ],
)
def test_a_bad_question_is_refused(ask, message):
    with pytest.raises(ipmfast.InputError, match=message):
        ask(demography_of(ipmfast.load(OENOTHERA), 100))


def test_a_goal_may_be_those_whom_an_observable_counts():
    model = ipmfast.matrix(
        U=[[0.2, 0, 0], [0.3, 0.4, 0], [0.1, 0.3, 0.8]],
        F=[[0, 1, 2], [0, 0, 0], [0, 0, 0]],
        stages=["young", "small", "large"],
        observables={"adults": ["small", "large"], "mass": [1, 2, 5]},
    )
    cohort = model.discretize().analyze().demography.cohort()
    adulthood = cohort.first_reaching("adults")
    assert (adulthood.chance, adulthood.mean_age) == pytest.approx((0.4 / 0.8, 1 / 0.8))
    with pytest.raises(ipmfast.InputError, match="true or false"):
        cohort.first_reaching("mass")

    sheep = ipmfast.Model(**ipmfast.load("soay").parts | {"observables": {"heavy": {"sheep": "x > 3"}}})
    lambs = sheep.discretize().analyze().demography.cohort()
    assert lambs.first_reaching("heavy").chance == pytest.approx(lambs.first_reaching(3).chance)
