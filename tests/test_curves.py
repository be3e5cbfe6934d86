"""spline() and interpolate(): against SciPy, on Gauss nodes, and within a compiled step."""

import numpy as np
import pytest
from helpers import ENGINES, quiet, variant
from scipy.interpolate import CubicSpline
from twin import Twin, assert_agrees, curve

import ipmfast

pytestmark = quiet

DEGREES = {"interpolate": 1, "spline": 3}
KNOTS = np.array([1.8, 2.2, 2.5, 3.1, 3.5])
EFFECTS = 3.77 * KNOTS + 0.3 * np.sin(4 * KNOTS)


def sheep(survival="spline(x, knots, effects)", size=None, **parameters):
    def edit(parts):
        parts["rates"]["survival"] = f"logistic(survival_intercept + {survival})"
        parts["observables"] = {"N": {"sheep": 1}}
        if size:
            parts["transitions"][0]["size"] = size

    return variant("soay", edit, **{"knots": KNOTS, "effects": EFFECTS, "rain": 2.5, "year": 0, **parameters})


def values_of(text, at, **parameters):
    """An expression in `at`, as NumPy gives it before a run, and as the machine does within one."""
    model = ipmfast.Model(
        parameters={"at": 0, **parameters},
        states={"n": {"initial": 1}},
        observables={"value": {"n": text}},
        transitions=[{"from": "n", "to": "n", "kind": "survival"}],
    )
    fixed = [model.with_parameters(at=each).discretize().simulate(1)["value"][0, 0] for each in at[:3]]
    varying = model.discretize().simulate(len(at), {"at": at})["value"][:-1, 0]
    assert fixed == pytest.approx(varying[:3], rel=1e-12)
    return varying


@pytest.mark.parametrize("function", DEGREES)
@pytest.mark.parametrize("count", [2, 3, 7, 8, 1000])
def test_a_curve_is_scipys_and_goes_on_straight(function, count):
    random = np.random.default_rng(count)
    points = np.cumsum(random.uniform(0.2, 1, count))
    values = random.normal(size=count)
    at = np.concatenate([[points[0] - 2, points[-1] + 2], random.uniform(0, points[-1], 200), points])
    found = values_of(f"{function}(at, points, values)", at, points=points, values=values)
    assert found == pytest.approx(curve(at, points, values, DEGREES[function]), abs=1e-11)
    within = CubicSpline(points, values, bc_type="natural") if function == "spline" else None
    inside = (at >= points[0]) & (at <= points[-1])
    expected = within(at[inside]) if within else np.interp(at[inside], points, values)
    assert found[inside] == pytest.approx(expected, abs=1e-11)


def test_a_spline_worked_by_hand():
    """From 0 to 1 it is 1.5 x - 0.5 x^3."""
    assert values_of("spline(at, [0, 1, 2], [0, 1, 0])", np.array([-1, 0.5, 3])) == pytest.approx([-1.5, 0.6875, -1.5])


CASES = {
    "a forced intercept": ({}, {"survival_intercept": "normal(-9.65, 0.3)"}),
    "of the rain": ({"survival": "x * spline(rain, knots, effects) / rain"}, {"rain": "uniform(1, 4)"}),
    "of the density": ({"survival": "3.77 * x - interpolate(N, [0, 50, 400], [0, 0.2, 2])"}, {}),
    "of a moving size": ({"survival": "spline(x + rain, knots, effects)"}, {"rain": "uniform(-0.2, 0.2)"}),
    "by year": ({"survival": "spline(x, knots, effects[year])", "effects": [EFFECTS, EFFECTS - 1]}, {"year": "t % 2"}),
    "by year, and forced": (
        {"survival": "spline(x, knots, effects[year])", "effects": [EFFECTS, EFFECTS - 1]},
        {"year": "t % 2", "survival_intercept": "normal(-9.65, 0.3)"},
    ),
    "the mean of growth": (
        {"size": "normal(growth_intercept + spline(x, knots, [1, 1.2, 1.4, 1.7, 1.9]), growth_sd)"},
        {"growth_intercept": "normal(1.41, 0.02)"},
    ),
    "of both sizes": (
        {"size": "exp(spline((x_next - x) * rain, [-1, 0, 0.5, 1.5], [-4, 0.5, 0.3, -5]))"},
        {"rain": "uniform(2, 3)"},
    ),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", CASES)
def test_a_run_agrees_with_the_twin_and_calls_no_python(case, engine, monkeypatch):
    monkeypatch.setattr("ipmfast.discrete.assembler.Call", None)
    changes, forcing = CASES[case]
    assert_agrees(sheep(**changes), 60, steps=15, forcing=forcing, engine=engine)


@pytest.mark.parametrize("rule", ["galerkin", "gauss"])
def test_other_rules_take_a_curve(rule):
    on_fine_mesh = sheep().discretize(2000).analyze().growth_rate
    assert sheep().discretize(200, rule).analyze().growth_rate == pytest.approx(on_fine_mesh, rel=1e-4)


@pytest.mark.parametrize("function", DEGREES)
def test_a_curve_of_size_keeps_the_nodes(function):
    system = sheep(f"{function}(x, knots, effects)").discretize(3000)
    forcing = {"survival_intercept": "normal(-9.65, 0.3)"}
    run = system.simulate(2000, forcing, seed=1)
    assert run.route == "gauss"
    assert run.total[:21] == pytest.approx(system.simulate(20, forcing, seed=1, engine="direct").total, rel=1e-10)


def test_a_curve_follows_its_values():
    def growth(model):
        return np.abs(np.linalg.eigvals(Twin(model, 60).matrix())).max()

    model = sheep("spline(x, knots, effects) * interpolate(rain, [2, 3], [0.9, 1.1])")
    slopes = model.discretize(60).analyze().sensitivity().sensitivity["growth_rate"]
    third = np.eye(5)[2]
    for label, name, unit in (("effects[2]", "effects", third), ("knots[2]", "knots", third), ("rain", "rain", 1)):
        above, below = (model.with_parameters(**{name: model.parameters[name] + step * unit}) for step in (1e-5, -1e-5))
        assert above.discretize(60).analyze().growth_rate == pytest.approx(growth(above), rel=1e-12)
        assert slopes[label] == pytest.approx((growth(above) - growth(below)) / 2e-5, rel=1e-5)
    rains = np.linspace(1.5, 3.5, 100)
    swept = model.discretize(60).sweep(rain=rains).growth_rate
    assert swept[::33] == pytest.approx([growth(model.with_parameters(rain=rain)) for rain in rains[::33]], rel=1e-9)


def test_a_curve_is_saved_and_resumed():
    sheep().save("sheep.toml")
    system = ipmfast.load("sheep.toml").discretize()
    forcing = {"survival_intercept": "normal(-9.65, 0.3)"}
    system.simulate(10, forcing, seed=1, output="run.h5")
    whole = sheep().discretize().simulate(20, forcing, seed=1)
    assert ipmfast.resume("run.h5", steps=20).total == pytest.approx(whole.total, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spline(x, [1, 3, 2], [0, 0, 0])", "must rise, but 2 follows 3"),
        ("interpolate(x, [1, 1], [0, 0])", "must rise, but 1 follows 1"),
        ("spline(x, knots, [1, 2])", "5 points and 2 values"),
        ("spline(x, [1], [1])", "from 2 to 1,000 points"),
        ("spline(x, long, long)", "not 1,001"),
        ("spline(knots, effects, x)", '"x" is not such a list'),
        ("spline(x, knots, efects)", '"efects" is not such a list'),
        ("spline(x, knots, 2 * effects)", "needs two lists"),
        ("spline(knots, knots, effects)", "knots is a list"),
    ],
)
def test_lists_that_make_no_curve_are_refused(text, message):
    with pytest.raises(ipmfast.InputError, match=f'rate "survival": .*{message}'):
        sheep(text, long=np.arange(1001))


def test_changed_points_are_checked_too():
    with pytest.raises(ipmfast.InputError, match="must rise"):
        sheep().with_parameters(knots=KNOTS[::-1])
