"""Rates given as Python functions: each means its value at single sizes, whether it is traced or called."""

import functools
import math
import warnings

import numpy as np
import pytest
from helpers import RULES, quiet
from scipy import stats
from scipy.interpolate import CubicSpline, interp1d
from scipy.special import expit
from scipy.stats import norm

import ipmfast
from ipmfast import InputError, ModelWarning
from ipmfast.api.model import definition_of

KNOTS = np.linspace(0, 10, 8)
SPLINE = CubicSpline(KNOTS, 0.3 * KNOTS + 0.4 * np.sin(KNOTS))
BOUNDED = interp1d(KNOTS, np.sqrt(KNOTS))  # it raises outside the domain
GROWTH = "normal(1.5 + 0.7 * x, 0.6)"


def plants(seeds="0.1 * x", size=GROWTH, initial="1", **parts):
    return ipmfast.Model(
        parameters={"a": -1.0, "slope": 0.05},
        states={"p": {"domain": [0, 10], "initial": initial}},
        transitions=[
            {"from": "p", "to": "p", "kind": "survival", "rate": "logistic(0.3 * x)", "size": size},
            {"from": "p", "to": "p", "kind": "reproduction", "rate": seeds, "size": "normal(2, 0.5)"},
        ],
        allow=["eviction"],
        **parts,
    )


def seeds_on_mesh(model, cells=60):
    system = model.discretize(cells)
    births = np.asarray(system.A) - np.asarray(plants(0).discretize(cells).A)
    recruits = norm.pdf(system.sizes, 2, 0.5) @ system.weights
    return system.sizes, births.sum(axis=0) / recruits


def assert_is_single_size_value(function, **parameters):
    sizes, seeds = seeds_on_mesh(plants(function).with_parameters(**parameters))
    expected = [np.asarray(function(size, **parameters)).item() for size in sizes]
    np.testing.assert_allclose(seeds, expected, rtol=1e-12, atol=1e-14)


def calls_in(expr):
    """The names on which each call of Python depends."""
    return [set(part.names) for part in expr.order if part.op == "call"]


def calls_of_seeds(function):
    return calls_in(definition_of(plants(function)).transitions[1].rate)


def accumulated(x, a):
    total = a + 0 * x
    total += 0.1 * x
    total *= 2
    return np.exp(total)


def shifted_in_place(x, a):
    x -= 3
    return np.exp(a + 0.1 * x)


ARITHMETIC = {
    "clip": lambda x, a: np.clip(a + 0.3 * x, 0, 1) + (a * x).clip(min=0.5),
    "heaviside": lambda x, a: np.heaviside(x - 5 - a, 0.5),
    "logical": lambda x, a: np.logical_and(x > 2, x < 7 + a) * 0.3 + np.logical_not(np.logical_or(x < 1, a)),
    "bits": lambda x, a: 0.2 * ((x > 2) & ~(x > 6) | (x > 9 + a)) + 0.1 * ((x > 1) ^ (x > 3)),
    "sum of tests": lambda x, a: 0.5 * ((x > 2) + (x > 4)) + (x > 2).astype(float) + (x > 4).astype(int),
    "equal": lambda x, a: 0.3 * (np.floor(x) == 3) + 0.1 * (np.floor(x) != 4),
    "asarray": lambda x, a: 0.1 * np.asarray(x) + np.exp(a) * np.atleast_1d(x),
    "like": lambda x, a: np.ones_like(x) + np.zeros_like(x) + np.full_like(x, a * a),
    "select": lambda x, a: np.select([x < 2, x < 5], [0.1, 0.1 * x], np.exp(a)),
    "polyval": lambda x, a: np.polyval([0.01, 0.02, 0.1], x) * np.exp2(a),
    "mean of a list": lambda x, a: np.mean([0.05 * x, np.exp(a) * x**2]),
    "dot with a list": lambda x, a: np.exp(np.dot([a, 0.1, -0.01], [1, x, x**2])),
    "in place": accumulated,
    "argument in place": shifted_in_place,
}


@pytest.mark.parametrize("kind", ARITHMETIC)
def test_common_numpy_is_traced(kind):
    assert calls_of_seeds(ARITHMETIC[kind]) == []
    assert_is_single_size_value(ARITHMETIC[kind], a=-0.5)


def predict(table):
    """Like a fitted model, it takes and gives columns."""
    return np.asarray(table, dtype=float) @ np.array([[0.2], [-0.01]])


def changed_then_splined(x, a):
    x *= 0.5
    return expit(a + SPLINE(x))


WITH_LEAVES = {
    "spline": lambda x, a: expit(a + SPLINE(x)),
    "interp": lambda x, a: np.exp(a) * np.interp(x, KNOTS, KNOTS**2),
    "bounded": lambda x, a: np.exp(a * BOUNDED(x)),
    "predict": lambda x, a: np.exp(a + predict(np.column_stack([x, x**2])).ravel()),
    "several": lambda x, a: np.where(x > 5 + a, SPLINE(x) ** 2, BOUNDED(x)) * np.exp(a * x / 9),
    "floats": lambda x, a: expit(a * np.asarray(x, dtype=float)),
    "in place": changed_then_splined,
}


@pytest.mark.parametrize("kind", WITH_LEAVES)
def test_only_the_functions_of_size_alone_are_called(kind):
    calls = calls_of_seeds(WITH_LEAVES[kind])
    assert calls and all(names == {"x"} for names in calls)
    assert_is_single_size_value(WITH_LEAVES[kind], a=-0.5)


def test_a_forced_spline_runs_on_nodes_and_agrees_with_the_whole_function():
    def untraceable(x, a):
        return expit(float(a) + SPLINE(x))

    assert calls_of_seeds(untraceable) == [{"x", "a"}]
    options = {"forcing": {"a": "normal(-1, 0.3)"}, "seed": 1}
    run = plants("seeds", rates={"seeds": WITH_LEAVES["spline"]}).discretize(1500).simulate(20, **options)
    whole = plants(untraceable).discretize(1500).simulate(20, engine="direct", **options)
    assert run.route == "gauss"
    np.testing.assert_allclose(run.total, whole.total, rtol=1e-9)


@pytest.mark.parametrize(
    "kernel, size",
    [
        (lambda x, x_next, a: np.exp(-((x_next - a - 3 * SPLINE(x)) ** 2)) / 2, "x"),
        (lambda x, x_next, a: BOUNDED(x_next) * np.exp(-((x_next + a * x) ** 2)) / 9, "x_next"),
    ],
)
def test_a_kernel_may_have_leaves_in_either_size(kernel, size):
    model = plants(0, size=kernel)
    assert set().union(*calls_in(definition_of(model).transitions[0].density)) == {size}
    system = model.discretize(40)
    x = system.sizes
    np.testing.assert_allclose(system.A, kernel(x, x[:, None], -1.0) * expit(0.3 * x) / 4, rtol=1e-12, atol=1e-100)


def test_a_short_cut_for_some_arrays_does_not_upset_the_leaves():
    def seeds(x, a):
        return np.zeros_like(x) if np.all(x < 0.2) else np.exp(a) * np.where(x < 0.2, 0, BOUNDED(x))

    assert calls_of_seeds(seeds) == [{"x"}]
    assert_is_single_size_value(seeds, a=0.5)


def test_a_function_that_changes_after_it_is_traced_is_refused():
    scale = [1.0]
    model = plants(lambda x, a: expit(a * scale[0] + SPLINE(x)))
    scale[0] = 2.0
    with pytest.raises(InputError, match="make the model again"):
        model.discretize()


def guarded(x, a):
    try:
        return 0.1 * np.interp(x, KNOTS, KNOTS) + math.exp(a)
    except TypeError:
        return 0.0 * a


ONE_AT_A_TIME = {
    "max": lambda x, a: np.max([0.05 * x, 0.01 * x**2]),
    "median": lambda x, a: np.median([0.05 * x, 0.01 * x**2, np.exp(a * x)]),
    "mean of splines": lambda x, a: expit(a + np.mean([SPLINE(x), BOUNDED(x)])),
    "norm": lambda x, a: np.linalg.norm([0.05 * x, 0.02 * SPLINE(x)]),
    "first of an array": lambda x, a: BOUNDED(np.atleast_1d(x))[0],
    "any": lambda x, a: 0.5 if np.any(x > 5) else 0.1,
    "hidden by a default of 0": lambda x, a: np.max([0 * x + 0.1, (a + 1) * x]),
    "a trace that is not the function": guarded,
}


@pytest.mark.parametrize("kind", ONE_AT_A_TIME)
def test_a_function_for_one_size_at_a_time_gives_its_value_at_each(kind):
    assert_is_single_size_value(ONE_AT_A_TIME[kind], a=-0.5)


def aliased(x):
    centred = x
    centred -= 5
    return np.exp(0.1 * x - centred**2)


OF_THE_WHOLE_ARRAY = {
    "centred": lambda x: np.exp(0.1 * (x - x.mean())),
    "centred by NumPy": lambda x: np.exp(0.1 * (x - np.asarray(x).mean())),
    "centred beside a parameter": lambda x, a: np.exp(a + 0.1 * (x - np.mean(x))),
    "only when large": lambda x: np.where(x > 9, x / x.max(), 0.1),
    "scaled": lambda x: x / np.sum(x),
    "sum": lambda x: 1e-3 * sum(x),
    "len": lambda x: 1 / len(x),
    "mean": lambda x: 0.1 * x.mean(),
    "first": lambda x: 0.1 * x[0],
    "first, repeated": lambda x: np.full_like(x, x[0]),
    "sort": lambda x: np.sort(np.sin(x) ** 2),
    "cumsum": lambda x, a: np.exp(a) * np.cumsum(x) / 1000,
    "gradient": lambda x: np.gradient(x**2),
    "random": lambda x: np.random.default_rng().random(np.shape(x)),
    "aliased": aliased,
}
PLACES = {
    "rate": plants,
    "named rate": lambda function: plants("seeds", rates={"seeds": function}),
    "weight": lambda function: plants(observables={"N": {"p": function}}),
    "immigration": lambda function: plants(immigration={"p": function}),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("kind", OF_THE_WHOLE_ARRAY)
def test_a_function_of_the_whole_array_is_refused(kind, place):
    with pytest.raises(InputError, match="must depend on that size alone"):
        PLACES[place](OF_THE_WHOLE_ARRAY[kind]).discretize()


def test_a_kernel_that_is_scaled_by_its_own_sum_is_refused():
    def kernel(x, x_next):
        heights = norm.pdf(x_next, 1 + 0.7 * x, 0.02)
        return heights / heights.sum()

    with pytest.raises(InputError, match="must depend on that size alone"):
        plants(size=kernel).discretize()


def test_a_fault_that_only_one_year_shows_is_refused():
    system = plants(lambda x, a: x / x.max() if a == 3 else 0.1 * x).discretize()
    with pytest.raises(InputError, match="must depend on that size alone"):
        system.simulate(300, {"a": "where(t == 250, 3, sin(t))"})


@pytest.mark.parametrize(("cells", "engine"), [(37, "direct"), (603, "direct"), (603, "auto")])
def test_a_fixed_python_kernel_is_built_in_few_calls_and_equals_its_formula(cells, engine):
    calls = []

    def laplace(x, x_next):
        calls.append(1)
        return stats.laplace.pdf(x_next, 1 + 0.8 * x, 0.4)

    def system(kernel):
        states = {"seeds": {"initial": 3}, "n": {"domain": [0, 10], "initial": "normal(4, 1)"}}
        transitions = [
            {"from": "n", "to": "n", "kind": "survival", "rate": "0.9 * logistic(0.5 * x)", "kernel": kernel},
            {"from": "n", "to": "seeds", "kind": "reproduction", "rate": "0.1 * x"},
            {"from": "seeds", "to": "n", "kind": "survival", "rate": 0.5, "size": "normal(2, 0.5)"},
        ]
        return ipmfast.Model(states=states, transitions=transitions).discretize(cells)

    with warnings.catch_warnings(action="ignore", category=ipmfast.ModelWarning):
        in_python = system(laplace)
        in_python.simulate(1, engine=engine)  # the checks come with the first run
        calls.clear()
        total = in_python.simulate(30, engine="direct").total
        assert len(calls) < 100
        expected = system("exp(-abs(x_next - 1 - 0.8 * x) / 0.4) / 0.8").simulate(30, engine="direct").total
        np.testing.assert_allclose(total, expected, rtol=1e-12)
        np.testing.assert_allclose(in_python.simulate(30, engine=engine).total, expected, rtol=1e-9)


def test_kernels_and_recruitment_for_one_number_at_a_time():
    kernel = plants(size=lambda x, x_next: np.max([np.exp(-((x_next - x) ** 2)), np.exp(-x_next - x)]) / 3)
    written = plants(size="max(exp(-(x_next - x)^2), exp(-x_next - x)) / 3")
    np.testing.assert_allclose(kernel.discretize(20).A, written.discretize(20).A, rtol=1e-12)
    model = ipmfast.lure([[0.5]], [1], [1], lambda y: np.min([2 * y / (1 + y), 1.5 * y]))
    assert model.discretize().analyze().equilibrium.total == pytest.approx(3)


def test_the_checks_take_few_calls_on_a_million_cells():
    calls = []

    def seeds(x, a):
        calls.append(np.size(x))
        return np.exp(float(a)) * BOUNDED(x)

    def same_for_all_sizes(x, a):
        calls.append(1)
        return math.exp(a)

    plants(seeds, observables={"N": {"p": same_for_all_sizes}}).discretize(1e6)
    assert len(calls) < 400


def test_a_fitted_model_in_single_precision_and_a_vector_for_the_mesh_are_accepted():
    def rough(x):
        return 0.1 * np.asarray(x, dtype=float) * (1 + 1e-7 * (np.size(x) > 1))

    for seeds in (rough, lambda x: np.linspace(0.05, 9.95, 100) / 10):
        np.testing.assert_allclose(plants(seeds).discretize().A, plants().discretize().A, rtol=2e-7)


@quiet
@pytest.mark.parametrize("cells", [50, 20_000])
@pytest.mark.parametrize(
    "start",
    [
        lambda x: np.exp(-x) / np.exp(-x).sum(),
        lambda x: np.exp(-((x - x.mean()) ** 2)),
        lambda x: np.arange(len(x)),
        lambda x: 1 / len(x),
        lambda x: 1 / np.size(x),
        lambda x: 100 / x.max(),
    ],
)
def test_a_start_may_be_meant_for_the_mesh(start, cells):
    system = plants().discretize(cells)
    total = np.sum(start(system.sizes) * system.weights)
    assert system.simulate(1, start=start).total[0, 0] == pytest.approx(total, rel=1e-12)
    assert plants(initial=start).discretize(cells).simulate(1).total[0, 0] == pytest.approx(total, rel=1e-12)


@pytest.mark.parametrize("rule", RULES)
def test_a_start_for_one_size_at_a_time(rule):
    system = plants().discretize(50, rule)
    for start, text in [(lambda x: np.max([x, x**2]), "max(x, x^2)"), (lambda x: np.mean([x, 3 * x]), "2 * x")]:
        np.testing.assert_allclose(system.simulate(1, start=start).total, system.simulate(1, start=text).total)


# Arguments with defaults


def with_default(x, slope=0.05):
    return slope * x


def keyword_only(x, *, slope):
    return slope * x


def after_another_default(x, power=1, slope=None, **options):
    return float(slope) * x**power


def bound_by_position(power, x, /, slope=0.05):
    return slope * x**power


@pytest.mark.parametrize(
    "seeds",
    [
        with_default,
        keyword_only,
        after_another_default,
        lambda x, slope=0.05, /: slope * x,
        lambda *sizes, slope=0.05: slope * sizes[0],
        functools.partial(bound_by_position, 1),
        functools.partial(after_another_default, power=1),
    ],
)
def test_an_argument_with_a_default_is_matched(seeds):
    sizes, values = seeds_on_mesh(plants(seeds).with_parameters(slope=0.1))
    np.testing.assert_allclose(values, 0.1 * sizes, rtol=1e-12)


def test_what_the_user_has_bound_is_kept():
    for rates in [
        {"seeds": functools.partial(with_default, slope=0.2)},
        {"seeds": lambda x, seeds=0.2: seeds * x},
        {"seeds": lambda x, a=np.poly1d([0.2, 0]): a(x)},  # noqa: B008
        {"seeds": CubicSpline(KNOTS, 0.2 * KNOTS), "nu": "1"},
    ]:
        sizes, values = seeds_on_mesh(plants("seeds", rates=rates).with_parameters(slope=0.1))
        np.testing.assert_allclose(values, 0.2 * sizes, rtol=1e-12)


def test_a_default_that_may_be_a_closure_is_warned_of_once():
    with pytest.warns(ModelWarning, match='"slope", and its own default of "0.3" is not used'):
        model = plants(lambda x, slope=0.3: slope * x)
    sizes, values = seeds_on_mesh(model.with_parameters(a=1))
    np.testing.assert_allclose(values, 0.05 * sizes, rtol=1e-12)
    with pytest.warns(ModelWarning, match='"N"'):
        crowded = plants(lambda x, N=0: x / (1 + N), observables={"N": {"p": 1}})
    written = plants("x / (1 + N)", observables={"N": {"p": 1}})
    np.testing.assert_allclose(crowded.discretize().simulate(5).total, written.discretize().simulate(5).total)


def test_lure_gives_u_to_a_default():
    totals = [
        ipmfast.lure([[0.5]], [1], [1], f).discretize().simulate(5, {"u": "1 + t"}).total
        for f in (lambda n, u=1, b=2: b * u * n / (1 + n), "2 * u * y / (1 + y)")
    ]
    np.testing.assert_allclose(*totals)


@pytest.mark.parametrize("vectors", [{"b": None, "c": [1, 1]}, {"b": [1, 0], "c": None}, {"b": [1, 0], "c": [1, [2]]}])
def test_lure_refuses_a_missing_or_ragged_vector(vectors):
    with pytest.raises(InputError, match="lure: [bc] must be"):
        ipmfast.lure(np.eye(2) / 2, f="ricker(2, 1)", **vectors)
