"""Kernels that are smooth only piece by piece: each is reduced, and agrees with the full iteration."""

import tracemalloc

import numpy as np
import pytest
from helpers import ENGINES, quiet, variant
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline, PchipInterpolator
from test_model_classes import plain, soay
from twin import Twin, assert_agrees

import ipmfast
from ipmfast.discrete.bands import Groups, may_exceed
from ipmfast.discrete.mesh import Axis
from ipmfast.discrete.operators import Operator
from ipmfast.engine.route import read_route
from ipmfast.language.derivatives import Derivatives
from ipmfast.language.functions import ARITHMETIC, evaluate, finish
from ipmfast.language.parser import parse

pytestmark = quiet
SURVIVAL = {"survival_intercept": "normal(-9.65, 0.3)"}
KNOTS = np.linspace(1.6, 3.7, 10)
HEIGHTS = 0.5 + 0.3 * np.sin(5 * KNOTS)


def nodes_of(run):
    route = read_route(run.to_xarray().attrs["route_details"])
    return sum(piece.nodes for pieces in route.pieces for piece in pieces)


def soay_with(rate=None, lambs=None):
    """With a factor on the survival, or another distribution of the lambs' sizes."""

    def edit(parts):
        if rate:
            parts["rates"]["factor"] = rate
            parts["transitions"][0]["rate"] += " * factor"
        if lambs:
            parts["transitions"][1]["size"] = lambs

    return variant("soay", edit)


PIECEWISE = {
    "threshold": soay_with("where(x > 3, 0.8, 1)"),
    "slot": soay_with("1 - 0.5 * (x > 2.9) * (x < 2.91)"),
    "min and max": soay_with("min(1, max(0.4, 2.5 - 0.6 * x))"),
    "abs": soay_with("1 - 0.2 * abs(x - 2.7)"),
    "floor": soay_with("1 - 0.1 * floor(x)"),
    "root": soay_with("1 - 0.3 * sqrt(abs(x - 2.7))"),
    "exponential sizes": soay_with(lambs="exponential(0.7)"),
    "uniform sizes": soay_with(lambs="uniform(2.2, 2.6)"),
    "kinked growth": soay(growth="normal(max(mean, 0.9 * x), 0.1)"),
    "truncate": soay(upper=3.2, eviction="truncate"),
    "ends": soay(upper=3.2, eviction="ends"),
    "nearest_end": soay(upper=3.2, eviction="nearest_end"),
}


@pytest.mark.parametrize("rule", ["midpoint", "gauss"])
@pytest.mark.parametrize("forcing", [{}, SURVIVAL], ids=["fixed", "forced"])
@pytest.mark.parametrize("name", PIECEWISE)
def test_each_agrees_with_the_twin(name, forcing, rule):
    run = assert_agrees(PIECEWISE[name], 400, rule, steps=6, forcing=forcing)
    assert run.route.startswith("gauss")


def assert_engines_agree(system, steps, forcing):
    auto, direct = (system.simulate(steps, forcing, seed=1, engine=engine, state_every=20) for engine in ENGINES)
    np.testing.assert_allclose(auto.total, direct.total, rtol=1e-9)
    for name in auto.states:
        assert (np.abs(auto[name] - direct[name]).sum(axis=2) <= 1e-9 * direct[name].sum(axis=2)).all()
        mean = direct.summary.mean_state(name)
        assert np.abs(auto.summary.mean_state(name) - mean).sum() <= 1e-9 * mean.sum()
    return auto


@pytest.mark.parametrize("name", ["threshold", "abs", "uniform sizes", "ends"])
def test_under_the_galerkin_rule(name):
    assert assert_engines_agree(PIECEWISE[name].discretize(400, "galerkin"), 40, SURVIVAL).route == "gauss"


FUNCTIONS = {
    "cubic spline": CubicSpline(KNOTS, HEIGHTS),
    "monotone spline": PchipInterpolator(KNOTS, HEIGHTS),
    "straight lines": lambda x: np.interp(x, KNOTS, HEIGHTS),
    "if": lambda x: 0.8 if x > 3 else 1.0,
    "a slot between any nodes": lambda x: 0.5 if 2.9 < x < 2.9012 else 1.0,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_python_functions_of_size(name):
    function = FUNCTIONS[name]
    run = assert_engines_agree(soay_with(lambda x: function(x)).discretize(2000), 60, SURVIVAL)
    assert run.route == "gauss"
    assert nodes_of(run) < 220


def test_a_python_function_that_varies_runs_on_the_mesh_or_is_refused_at_once():
    model = soay_with(lambda x, growth_sd: 0.8 if x > 40 * growth_sd else 1.0)
    assert assert_engines_agree(model.discretize(200), 20, {"growth_sd": "uniform(0.07, 0.1)"}).route == "full"
    assert assert_engines_agree(model.discretize(400), 40, {"growth_sd": "choice([0.08, 0.09])"}).route == "gauss"
    with pytest.raises(ipmfast.InputError, match="computed in Python changes with growth_sd.*use a coarser mesh"):
        model.discretize(100_000).simulate(10, {"growth_sd": "uniform(0.07, 0.1)"})


def test_a_break_that_moves_among_a_few_places_or_over_a_short_stretch():
    model = plain("logistic(0.4 * x - 1) * (1 - 0.5 * (x > limit))", limit=4)
    for limit in ("choice([3, 4.5, 6])", "uniform(4, 4.2)"):
        run = assert_engines_agree(model.discretize(1000), 100, {"limit": limit})
        assert run.route == "gauss" and nodes_of(run) < 200


@pytest.mark.parametrize("name", ["threshold", "uniform sizes", "nearest_end"])
def test_a_huge_mesh_gives_the_limit_of_coarse_ones(name):
    runs = [PIECEWISE[name].discretize(cells).simulate(40, SURVIVAL, seed=1) for cells in (168_000, 840, 1680)]
    assert nodes_of(runs[0]) < 150
    fine, coarse, halved = (run.total for run in runs)
    np.testing.assert_allclose(fine, 2 * halved - coarse, rtol=1e-4)  # an end cell's error is of the first order


@pytest.mark.parametrize("eviction", ["truncate", "nearest_end"])
def test_column_sums_on_nodes_are_those_on_the_cells(eviction, monkeypatch):
    model = soay(growth="4 * exp(-60 * (x_next - mean)^2) * (x_next > 2)", upper=3.2, eviction=eviction)
    monkeypatch.setattr("ipmfast.discrete.column_sums.FEW_ENTRIES", 0)
    np.testing.assert_allclose(model.discretize(600).A, Twin(model, 600).matrix(), rtol=1e-11, atol=1e-14)


def test_a_jump_that_slants_is_refused_on_a_huge_mesh_without_a_search(monkeypatch):
    monkeypatch.setattr("ipmfast.discrete.reduction.search.Trial", None)
    with pytest.raises(ipmfast.InputError, match="a jump or a kink whose place depends on the size.*coarser mesh"):
        soay(growth="uniform(mean - 0.1, mean + 0.1)").discretize(1e6).simulate(10)


def test_a_bell_far_narrower_than_a_cell_stays_on_the_mesh():
    assert assert_agrees(soay(growth="normal(mean, 1e-6)"), 400, steps=4).route in ("full", "krylov", "blocked")


def trees(sd):
    growth = {"rate": 0.98, "size": f"normal(x + 0.6 * (1 - x / 200), {sd})"}
    seeds = {"rate": "x^2 / 1e4", "size": "normal(3, 0.6)"}
    return ipmfast.Model(
        states={"trees": {"domain": [0, 200], "initial": "100 * normal(3, 0.6)"}},
        transitions=[
            {"from": "trees", "to": "trees", "kind": "survival", **growth},
            {"from": "trees", "to": "trees", "kind": "reproduction", **seeds},
        ],
    )


def test_narrow_growth_is_reduced_to_a_band_of_nodes():
    run = assert_engines_agree(trees(0.5).discretize(4000), 60, {})
    assert run.route == "gauss" and nodes_of(run) < 1600


def test_a_band_is_built_without_the_rest_of_its_matrix(monkeypatch):
    monkeypatch.setattr("ipmfast.discrete.operators.LARGE_BLOCK", 0)
    model = trees(0.3)
    discrete = model.discretize(1001)._discrete
    operator = Operator(discrete.equations().flows, discrete.mesh, discrete.mesh, discrete.values)
    matrix, x = Twin(model, 1001).matrix(), np.linspace(1, 2, 1001)
    assert sum(strip.entries for strip in operator.strips()) < 0.5 * matrix.size
    np.testing.assert_allclose(operator.sparse().toarray(), matrix, rtol=1e-9, atol=1e-59)
    np.testing.assert_allclose(operator.times(x), matrix @ x, rtol=1e-11)
    np.testing.assert_allclose(operator.weigh(x), x @ matrix, rtol=1e-11)


def test_memory_follows_the_blocks_that_exist():
    names = [f"age{i}" for i in range(100)]
    growth = {"kind": "survival", "size": "normal(1 + 0.6 * x, 0.3)"}
    model = ipmfast.Model(
        parameters={"g": 1.0},
        states={name: {"domain": [0, 5], "mesh": 50, "initial": 1} for name in names},
        transitions=[
            {"from": name, "to": names[(i + 1) % 100], "rate": f"logistic(g + 0.1 * x - {i / 100})", **growth}
            for i, name in enumerate(names)
        ],
    )
    system = model.discretize()
    system.simulate(1, {"g": "normal(1, 0.1)"}, engine="direct")  # its checks are not what is measured
    tracemalloc.start()
    system.simulate(20, {"g": "normal(1, 0.1)"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def graph_of(text):
    return finish(parse(text, ARITHMETIC), {})


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "x_next", "(x - x_next)", "2", "0.5"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "<", ">=", "==", "^"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["exp", "log", "abs", "sqrt", "logistic", "sin", "floor"]), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner)
        | st.builds("where({}, {}, {})".format, inner, inner, inner)
    ),
    max_leaves=8,
)


@given(EXPRESSIONS, st.floats(0, 3))
def test_a_kernel_never_passes_the_floor_where_its_range_says_that_it_cannot(text, floor):
    expr = graph_of(f"(x - x_next) * {text}")
    axis = Axis(np.linspace(-3, 3, 48), np.ones(48))
    possible = may_exceed(floor, expr, Groups(axis, 4), Groups(axis, 6), {})
    values = evaluate(expr, {"x": axis.nodes[:, None], "x_next": axis.nodes}).reshape(12, 4, 8, 6)
    assert not ((np.abs(values) > floor).any(axis=(1, 3)) & ~possible).any()


@pytest.mark.parametrize(
    "text",
    [
        *(f"{function}(0.3 * x^2)" for function, arities in ARITHMETIC.items() if arities == (1,)),
        *("x^x", "x / (1 + x)", "min(x, 2 - x)", "max(x^2, 0.5)", "where(x > 1, x^3, -x)", "x % 0.43"),
    ],
)
def test_derivatives_are_the_slopes(text):
    expr, x = graph_of(text), np.linspace(0.21, 1.7, 12)
    slopes = (evaluate(expr, {"x": x + 1e-6}) - evaluate(expr, {"x": x - 1e-6})) / 2e-6
    np.testing.assert_allclose(evaluate(Derivatives("x", 1e-6).of(expr), {"x": x}), slopes, rtol=1e-6, atol=1e-8)
