"""States with traits: how they are written, and that every route gives the twin's run."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from random_trait_models import assert_auto_agrees, fine_mesh, random_model
from twin import Twin, assert_agrees

import ipmfast
from ipmfast import InputError
from ipmfast.api.system import discretisation_of
from ipmfast.discrete.chains import chain_of
from ipmfast.discrete.operators import Operator
from ipmfast.discrete.reduction.search import nodes_at

pytestmark = pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")

MODELS = Path(__file__).parent / "models"
QUALITY = ipmfast.load(MODELS / "quality.toml")
LAST_SIZE = ipmfast.load(MODELS / "last_size.toml")
SOAY = ipmfast.load("soay-age")
COARSE = {"age": (SOAY, 19), "quality": (QUALITY, {"plants": 19, "q": 11}), "last size": (LAST_SIZE, 17)}


def changed(model, transition=None, state=None, **entries):
    """With some entries of one transition, of one state or of the model itself replaced. None removes one."""
    parts = model.parts
    table = parts
    if transition is not None:
        table = parts["transitions"][transition]
    elif state is not None:
        table = parts["states"][state]
    table.update(entries)
    for key in [key for key, value in entries.items() if value is None]:
        del table[key]
    return ipmfast.Model(**parts)


@pytest.mark.parametrize("engine", ["auto", "direct"])
@pytest.mark.parametrize("name", COARSE)
def test_a_forced_run_is_the_twins(name, engine):
    model, mesh = COARSE[name]
    usual = model.parts["parameters"]["survival_intercept"]
    assert_agrees(model, mesh, steps=6, forcing={"survival_intercept": f"normal({usual}, 0.3)"}, engine=engine)


@pytest.mark.parametrize(
    "model, mesh",
    [(changed(SOAY, 0, becomes={"age": "min(age + 1, 4)"}), 130), (QUALITY, {"plants": 120, "q": 25})],
    ids=["age", "quality"],
)
def test_the_nodes_give_the_twins_run(model, mesh):
    if "sheep" in model.parts["states"]:
        model = changed(model, state="sheep", traits={"age": {"classes": 5}})
    assert assert_agrees(model, mesh, steps=40, state_every=10).route == "gauss"


@pytest.mark.parametrize("rule", ["gauss", "galerkin"])
@pytest.mark.parametrize("name", COARSE)
def test_the_other_rules(name, rule):
    model, mesh = COARSE[name]
    assert_agrees(model, mesh, rule, steps=3, order=12)


@pytest.mark.parametrize("eviction", ["truncate", "ends", "nearest_end"])
@pytest.mark.parametrize("rule", ["midpoint", "galerkin"])
def test_eviction_is_corrected_along_each_axis(eviction, rule):
    model = changed(
        QUALITY, 0, eviction=eviction, size="normal(1 + 0.3 * q + 0.7 * x, 0.8)", becomes={"q": "normal(q, 0.7)"}
    )
    mesh = {"plants": 16, "q": 9}
    system = model.discretize(mesh, rule)
    np.testing.assert_allclose(system.A, Twin(model, mesh, rule, 12).matrix(), rtol=1e-9, atol=1e-13)
    if rule == "galerkin":
        survival = Twin(model, mesh, rule, 12).functional({"plants": "survival"}, model.parts["parameters"])
        np.testing.assert_allclose(system.P.sum(axis=0), survival, rtol=1e-9)


@pytest.mark.parametrize("seed", range(4, 24))
def test_random_models_on_a_coarse_mesh(seed):
    model, forcing = random_model(np.random.default_rng(seed))
    assert_agrees(model, 9, steps=3, forcing=forcing, engine="direct")

    discrete = discretisation_of(model.discretize(9))
    operator = Operator(discrete.equations().flows, discrete.mesh, discrete.mesh, discrete.values)
    vector = np.random.default_rng(seed).random(discrete.mesh.size)
    np.testing.assert_allclose(operator.times(vector), operator.dense() @ vector, rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(operator.weigh(vector), vector @ operator.dense(), rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("seed", [4, 6, 8, 23, 34, 38])  # quick ones that do have nodes
def test_random_models_on_nodes(seed):
    model, forcing = random_model(np.random.default_rng(seed))
    assert "gauss" in assert_auto_agrees(model, fine_mesh(model), forcing).route


def test_each_axis_has_its_own_nodes():
    forcing = {"growth_intercept": "normal(1, 0.1)", "persistence": "uniform(0.3, 0.6)"}
    assert assert_auto_agrees(QUALITY, {"plants": 140, "q": 100}, forcing).route == "gauss"


def test_a_jump_that_slants_along_a_size_and_a_trait_needs_no_search(monkeypatch):
    monkeypatch.setattr("ipmfast.discrete.reduction.search.Trial", None)
    model = changed(QUALITY, 0, size="uniform(0.5 + q + 0.7 * x, 1.5 + q + 0.7 * x)")
    discrete = discretisation_of(model.discretize({"plants": 300, "q": 200}))
    assert nodes_at(discrete.equations(), discrete.mesh, [discrete.values], np.inf) is discrete.mesh


def test_a_chain_costs_the_sum_of_its_axes_and_not_their_product():
    discrete = discretisation_of(QUALITY.discretize({"plants": 80, "q": 50}))
    (grid,) = discrete.mesh.axes
    growth, births = (chain_of(term.core, grid, grid) for term in discrete.equations().flows)
    assert [spread.shape.products for spread in growth.spreads] == [80 * 80 * 50, 80 * 50 * 50]
    assert [spread.shape.products for spread in births.spreads] == [80 * 80]


def test_a_size_is_kept_without_traits():
    state = {"domain": [0, 4], "initial": "normal(2, 0.5)"}
    model = ipmfast.Model(
        states={"awake": {**state, "mesh": 30}, "asleep": state},
        transitions=[
            {"from": "awake", "to": "asleep", "kind": "survival", "rate": "0.2 * x", "keeps_size": True},
            {"from": "asleep", "to": "awake", "kind": "survival", "rate": 0.9, "size": "normal(0.9 * x + 0.3, 0.3)"},
        ],
    )
    assert model.discretize().slices["asleep"] == slice(30, 60)
    assert model.discretize({"asleep": 12}).slices["awake"] == slice(0, 12)
    for mesh in (30, 200):
        assert_agrees(model, mesh, steps=8)
    model.save("kept.toml")
    assert ipmfast.load("kept.toml").parts["transitions"][0]["keeps_size"] is True


def test_python_functions_take_traits_by_name():
    effects = np.linspace(0, -7.014, 22)

    def survival(x, age, survival_intercept):
        return 1 / (1 + np.exp(-(survival_intercept + 6.68 * x + effects[np.asarray(age).astype(int)])))

    model = changed(SOAY, rates={**SOAY.parts["rates"], "survival": survival})
    model = changed(model, 0, becomes={"age": lambda age: np.minimum(age + 1, 21)})
    totals = [each.discretize(20).simulate(9, {"survival_intercept": "-17 + sin(t)"}).total for each in (model, SOAY)]
    np.testing.assert_allclose(*totals, rtol=1e-11)

    by_formula = changed(
        QUALITY, 0, becomes={"q": lambda q, q_next: np.exp(-2 * (q_next - q / 2) ** 2) / np.sqrt(np.pi / 2)}
    )
    mesh = {"plants": 9, "q": 8}
    np.testing.assert_allclose(by_formula.discretize(mesh).A, QUALITY.discretize(mesh).A, rtol=1e-12)


def test_a_class_need_not_exist_where_nobody_moves():
    model = changed(SOAY, 0, rate="(age < 21) * survival", becomes={"age": "age + 1"})
    assert_agrees(model, 12, steps=25)


def test_a_system_with_traits_can_be_pickled():
    system = LAST_SIZE.discretize(12, "gauss")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(system)).A, system.A)


AGE = {"age": {"classes": 22}}
BAD_INPUT = {
    "the age after transition 1 .* is 22 at x = .*age = 21; a class must be a whole number from 0 to 21": lambda: (
        changed(SOAY, 0, becomes={"age": "age + 1"})
    ),
    "the age after transition 2 .* is -1 at .*; a class must": lambda: changed(SOAY, 1, becomes={"age": -1}),
    r"the age after transition 1 .* is \d+.5 at .*; a class must be a whole": lambda: changed(
        SOAY, 0, becomes={"age": "age / 2"}
    ),
    'transition 2: the trait "age" is not set, and a birth must set every trait': lambda: changed(
        SOAY, 1, becomes=None
    ),
    'recruits into sheep: the trait "age" is not set': lambda: changed(
        SOAY, recruitment={"offspring": {"sheep": 1}, "recruits": {"sheep": "normal(2, 0.2)"}, "f": "y"}
    ),
    'unknown trait of sheep: "aeg".*age': lambda: changed(SOAY, 0, becomes={"aeg": 1}),
    '"age" names both a parameter and a trait': lambda: changed(
        SOAY, parameters={**SOAY.parts["parameters"], "age": 1}
    ),
    '"x" names both a size and a trait': lambda: changed(SOAY, state="sheep", traits={"x": {"classes": 2}}),
    '"sheep" names both a state and a trait': lambda: changed(SOAY, state="sheep", traits={"sheep": {"classes": 2}}),
    'records something else as "sheep_age"': lambda: changed(SOAY, observables={"sheep_age": {"sheep": "age"}}),
    'records something else as "sheep_size"': lambda: changed(
        changed(SOAY, transitions=[]), state="sheep", traits={**AGE, "size": {"classes": 2}}
    ),
    "a trait may have 2,000 classes": lambda: changed(SOAY, state="sheep", traits={"age": {"classes": 2001}}),
    "a state may have 2 traits, and this has 3": lambda: changed(
        SOAY, state="sheep", traits={**AGE, "a": {"classes": 2}, "b": {"classes": 2}}
    ),
    r'trait "age": write it as age = \{ classes': lambda: changed(SOAY, state="sheep", traits={"age": 22}),
    "takes the number of a class, not a distribution": lambda: changed(SOAY, 0, becomes={"age": "normal(age, 1)"}),
    '"0.5 . q" is no distribution': lambda: changed(QUALITY, 0, becomes={"q": "0.5 * q"}),
    "uses x_next, which has no meaning here": lambda: changed(QUALITY, 0, becomes={"q": "normal(x_next, 1)"}),
    r"the sd of normal\(\) in the q of transition 1 .* must be above 0": lambda: changed(
        QUALITY, 0, becomes={"q": "normal(0, 0.5 * q)"}
    ),
    "the size of plants is copied into the q of plants, so the two need the same domain": lambda: changed(
        QUALITY, 0, becomes={"q": "x"}
    ),
    "must then have as many cells, but plants_last has 20 and plants has 30": lambda: changed(
        LAST_SIZE, state="plants", traits={"last": {"domain": [-2, 8], "mesh": 20}}
    ),
    'keeps_size takes the place of "size"': lambda: changed(SOAY, 0, keeps_size=True),
    "keeps_size must be true or false": lambda: changed(SOAY, 0, keeps_size="yes"),
    'uses the trait "age", which individuals do not have here': lambda: changed(
        SOAY, states={**SOAY.parts["states"], "seeds": {"initial": "age"}}
    ),
    r"integral\(\) takes a function of x alone": lambda: changed(SOAY, 1, rate="integral(x * age)"),
    "with a grid of 1,000,000 x 1,000,000, needs": lambda: changed(
        QUALITY, state="plants", mesh=1e6, traits={"q": {"domain": [0, 1], "mesh": 1e6}}
    ),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_is_named(message):
    with pytest.raises(InputError, match=message):
        BAD_INPUT[message]().discretize()


def test_a_forced_class_out_of_range_stops_the_run():
    model = changed(changed(SOAY, parameters={**SOAY.parts["parameters"], "born": 0}), 1, becomes={"age": "born"})
    with pytest.raises(InputError, match="the age after transition 2 .* is 22"):
        model.discretize(10).simulate(40, {"born": "t"})


def test_meshes_by_name():
    assert len(QUALITY.discretize(20).sizes) == 20 * 50
    assert len(QUALITY.discretize({"q": 7}).sizes) == len(QUALITY.discretize({"plants_q": 7}).sizes) == 80 * 7
    assert len(LAST_SIZE.discretize(20).sizes) == len(LAST_SIZE.discretize({"last": 20}).sizes) == 20 * 20
    with pytest.raises(InputError, match="as many cells"):
        LAST_SIZE.discretize({"plants": 20, "last": 21})
    with pytest.raises(InputError, match='unknown state or trait with a domain "age"'):
        SOAY.discretize({"age": 5})


@pytest.mark.parametrize("initial", ["normal(2.5, 0.2) * (age == 0)", "normal(2.5, 0.2)"])
def test_survivors_who_never_age_are_warned_of(initial):
    model = changed(changed(SOAY, 0, becomes=None), state="sheep", initial=initial)
    model = changed(model, 1, rate="0.2")
    with pytest.warns(
        ipmfast.ModelWarning, match="no birth ever leads to sheep of age 1 to 21. Survivors keep their age"
    ):
        model.discretize().analyze()


@pytest.mark.parametrize("size", [{}, {"domain": [0, 1], "mesh": 6}])
def test_recruits_are_truncated_along_their_traits(size):
    of_size = " * normal(0.5, 1)" if size else ""
    model = ipmfast.Model(
        states={"seeds": {**size, "traits": {"q": {"domain": [0, 1], "mesh": 8}}}},
        recruitment={
            "offspring": {"seeds": 1},
            "recruits": {"seeds": f"density(q, normal(0, 1)){of_size}"},
            "f": "y",
            "eviction": "truncate",
        },
    )
    assert model.discretize().b.sum() == pytest.approx(1, rel=1e-12)


def test_a_state_that_could_not_be_stored_is_refused_before_the_run(monkeypatch):
    monkeypatch.setattr("ipmfast.engine.chained.MOST_KERNELS", 250)  # the nodes need fewer, and the 300 sizes more
    monkeypatch.setattr("ipmfast.simulation.driver.Driver.run", lambda _: pytest.fail("the run began"))
    with pytest.raises(InputError, match="would build 300 matrices"):
        QUALITY.discretize({"plants": 300, "q": 30}).simulate(20, {"persistence": "uniform(0.4, 0.6)"}, engine="auto")
