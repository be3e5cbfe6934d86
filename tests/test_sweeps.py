"""Sweeps of many rows: the fast methods against NumPy and against one analysis at a time, and how work is shared."""

import dataclasses
import pickle
import re
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import variant
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import norm

import ipmfast
from ipmfast.analysis.algebra.stack import Bell, Flow, Stack
from ipmfast.analysis.sweeps import job
from ipmfast.analysis.sweeps.quantities import GROUP_OF

ROWS = 70  # enough for the fast methods


def around(model, spread, names, rows=ROWS, seed=1):
    random = np.random.default_rng(seed)
    return {name: model.parameters[name] * (1 + spread * random.standard_normal(rows)) for name in names.split()}


def warnings_of(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [str(each.message) for each in caught]


def soay_by_numpy(cells, survival_intercept, growth_intercept, growth_sd):
    """The growth rate and R0."""
    x = 1.6 + (np.arange(cells) + 0.5) * 2.1 / cells
    survival = expit(survival_intercept + 3.77 * x)
    P = survival * norm.pdf(x[:, None], growth_intercept + 0.557 * x, growth_sd) * 2.1 / cells
    F = survival * expit(-7.23 + 2.6 * x) * 0.5 * expit(1.93) * norm.pdf(x[:, None], 0.362 + 0.709 * x, 0.159)
    F *= 2.1 / cells
    return [np.abs(np.linalg.eigvals(matrix)).max() for matrix in (P + F, F @ np.linalg.inv(np.eye(cells) - P))]


@pytest.mark.parametrize("cells", [60, 250])
def test_draws_of_soay_agree_with_numpy(cells, taken_alone):
    soay = ipmfast.load("soay")
    drawn = around(soay, 0.02, "survival_intercept growth_intercept") | around(soay, 0.15, "growth_sd", seed=2)
    sweep = soay.discretize(cells).sweep(**drawn)
    for row in (0, drawn["growth_sd"].argmin(), drawn["growth_intercept"].argmax()):
        rate, net_rate = soay_by_numpy(cells, **{name: values[row] for name, values in drawn.items()})
        found = [sweep.growth_rate[row], sweep.net_reproductive_rate[row], sweep.generation_time[row]]
        np.testing.assert_allclose(found, [rate, net_rate, np.log(net_rate) / np.log(rate)], rtol=1e-9)
    assert not taken_alone


@pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
@pytest.mark.parametrize("farthest", [1.5, 1.9])
def test_a_mean_that_shifts_a_little_or_a_lot_agrees_with_numpy(farthest):
    intercepts = np.linspace(1.3, farthest, ROWS)
    rates = ipmfast.load("soay").discretize(60).sweep(growth_intercept=intercepts).growth_rate
    for row in (0, -1):
        assert rates[row] == pytest.approx(soay_by_numpy(60, -9.65, intercepts[row], 0.0799)[0], rel=1e-9)


def soay_with(survival=None, size=None, eviction="lost", **parameters):
    def edit(parts):
        parts["parameters"] |= parameters
        parts["rates"]["survival"] = survival or parts["rates"]["survival"]
        parts["transitions"][0] |= {"size": size or parts["transitions"][0]["size"], "eviction": eviction}

    return variant("soay", edit)


def crowded_soay():
    def edit(parts):
        parts["observables"] = {"N": {"sheep": 1}}
        parts["transitions"][1]["rate"] += " / (1 + N / 500)"

    return variant("soay", edit)


def ages(count, fertile):
    """A Leslie matrix, which is periodic or reducible for some choices of the fertile ages."""
    return ipmfast.Model(
        parameters={"s": 0.8, "f": 3.0, "fertile": np.isin(np.arange(count), fertile) * 1.0},
        states={"ages": {"classes": count, "initial": 1}},
        transitions=[
            {"from": "ages", "to": "ages", "kind": "survival", "kernel": "s * (x_next == x + 1)"},
            {"from": "ages", "to": "ages", "kind": "reproduction", "kernel": "f * fertile[x] * (x_next == 0)"},
        ],
    )


def broken_line(x, survival_intercept):
    return expit(survival_intercept + np.interp(x, [1, 3, 4], [4, 11, 14]))


LOGIT = "survival_intercept + survival_slope * x"
MEAN = "growth_intercept + growth_slope * x"
MODELS = {
    "thistle": (ipmfast.thistle(delta=5), 50, "delta survival_intercept growth_slope"),
    "thistle on nodes": (ipmfast.thistle(delta=5), 10_000, "delta survival_intercept growth_slope"),
    "two states": (ipmfast.veratrum(), 40, "u"),
    "a power law": (ipmfast.load("thistle-power"), 50, "survival_intercept"),
    "a moving jump": (soay_with(f"logistic({LOGIT}) * where(x > cap, 0.8, 1)", cap=3.0), 300, "cap"),
    "a spline": (soay_with(broken_line), 2000, "survival_intercept"),
    "heavy tails": (soay_with(size=f"student_t({MEAN}, growth_sd, 9)"), 50, "growth_sd growth_slope"),
    "a formula": (soay_with(size=f"exp(-abs(x_next - ({MEAN})) / growth_sd) / (2.1 * growth_sd)"), 70, "growth_sd"),
    "ends": (soay_with(eviction="ends"), 300, "growth_intercept"),
    "truncated": (soay_with(eviction="truncate"), 50, "growth_intercept"),
    "feedback": (crowded_soay(), 50, "breeding_slope"),
    "periodic": (ages(12, [5, 11]), None, "s f"),
    "reducible": (ages(12, [2, 3]), None, "s f"),
}


@pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
@pytest.mark.parametrize("case", MODELS)
def test_every_quantity_is_that_of_one_analysis_at_a_time(case, taken_alone):
    model, cells, names = MODELS[case]
    drawn = around(model, 0.03, names)
    system = model.discretize(cells)
    fast = system.sweep(**drawn)
    assert not taken_alone
    slow = system.sweep(**{name: values[:2] for name, values in drawn.items()})
    for quantity in GROUP_OF:
        np.testing.assert_allclose(getattr(fast, quantity)[:2], getattr(slow, quantity), rtol=1e-9, err_msg=quantity)


@pytest.mark.filterwarnings("ignore::ipmfast.ModelWarning")
@pytest.mark.parametrize("name, odd", [("growth_sd", 0.02), ("growth_sd", 0.004), ("dip", 3.0)])
def test_a_rare_row_that_the_nodes_do_not_serve_is_still_right(name, odd):
    model = soay_with(f"logistic({LOGIT} - dip * exp(-((x - 3.01) / 0.004)^2))", dip=0.0)
    values = np.full(200, model.parameters[name])
    values[137] = odd
    rates = model.discretize(600).sweep(**{name: values}).growth_rate
    for row in (0, 137):
        matrix = model.with_parameters(**{name: values[row]}).discretize(600).A
        assert rates[row] == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-9)


@pytest.mark.parametrize(
    "name, values",
    [
        ("growth_intercept", np.linspace(1.4, 1.75, ROWS)),
        ("lamb_size_intercept", np.linspace(0.362, 1.3, ROWS)),
        ("growth_sd", np.linspace(0.08, 0.008, ROWS)),
    ],
)
def test_the_warning_counts_the_rows_at_which_analyze_would_warn(name, values, taken_alone):
    soay = ipmfast.load("soay")
    doubtful = [bool(warnings_of(soay.with_parameters(**{name: each}).discretize(60).analyze)) for each in values]
    (message,) = warnings_of(lambda: soay.discretize(60).sweep(**{name: values}))
    assert 5 < sum(doubtful) < ROWS - 5 and not taken_alone
    assert abs(int(re.search(r"(\d+) of 70 rows", message)[1]) - sum(doubtful)) <= 1


@pytest.mark.parametrize(
    "model, name, bad, cause",
    [
        (ipmfast.load("soay"), "growth_sd", -0.1, "must be above 0"),
        (soay_with("0.9 + slope * x", slope=0.0), "slope", 0.0272, "cannot exceed 1"),  # in the last cells alone
        (soay_with("logistic(log(x - least))", least=1.0), "least", 1.6003, "log or root of a negative"),
    ],
)
def test_an_impossible_row_is_refused_with_its_values(model, name, bad, cause):
    values = np.full(300, model.parameters[name])
    values[[150, 290]] = bad
    with pytest.raises(ipmfast.InputError, match=f"at {name} = {bad}, .*{cause}"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.discretize(5000).sweep(**{name: values})


def test_no_number_depends_on_who_does_the_work(capsys):
    thistle = ipmfast.thistle()
    drawn = around(thistle, 0.02, "survival_intercept", rows=1500)
    system = thistle.discretize(30)
    alone = system.sweep(**drawn, threads=1)
    with ThreadPoolExecutor(2) as pool:
        shared = [system.sweep(**drawn, threads=3, progress=True), system.sweep(**drawn, executor=pool)]
    for sweep in [*shared, pickle.loads(pickle.dumps(shared[1]))]:  # the executor is gone by now
        for quantity in ("growth_rate", "total", "net_reproductive_rate"):
            np.testing.assert_allclose(getattr(sweep, quantity), getattr(alone, quantity), rtol=1e-12)


def test_the_warning_points_at_the_users_line():
    with pytest.warns(ipmfast.ModelWarning) as caught:
        ipmfast.load("soay").discretize(50).sweep(growth_sd=[0.005])
    assert caught[0].filename == __file__


def test_a_parameter_may_have_the_name_of_an_option():
    model = soay_with(f"logistic({LOGIT} + progress)", progress=0.0)
    assert list(model.discretize(50).sweep(progress=[0, 1], threads=1).parameters) == ["progress"]


def test_a_second_quantity_does_not_redo_the_first(monkeypatch):
    asked = []
    do = job.Job.__call__
    monkeypatch.setattr(job.Job, "__call__", lambda self, batch: asked.extend(batch.groups) or do(self, batch))
    thistle = ipmfast.thistle()
    sweep = thistle.discretize(30).sweep(**around(thistle, 0.02, "survival_intercept"))
    for quantity in [*GROUP_OF, *GROUP_OF]:
        assert getattr(sweep, quantity).shape == (ROWS,)
    assert sorted(asked) == sorted(set(GROUP_OF.values()))


def test_a_sweep_is_a_dataclass_whose_arrays_the_user_may_change():
    thistle = ipmfast.thistle(delta=5)
    drawn = around(thistle, 0.02, "survival_intercept")
    sweep, untouched = (thistle.discretize(30).sweep(**drawn) for _ in range(2))
    sweep.y[:] = 0
    assert not sweep.y.any() and sweep.jacobian_radius.tolist() == untouched.jacobian_radius.tolist()
    assert dataclasses.asdict(sweep)["total"].tolist() == untouched.total.tolist()


def test_memory_grows_only_by_the_result():
    system = ipmfast.load("soay").discretize(40)

    def peak(side):
        grid = {"survival_intercept": np.linspace(-10, -9, side)[:, None], "breeding_slope": np.linspace(2, 3, side)}
        tracemalloc.start()
        system.sweep(**grid, threads=1)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(10)
    assert peak(200) - peak(50) < 2 * 8 * 200**2


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.floats(0.05, 1), st.integers(0, 10**6))
def test_a_stack_is_the_sum_of_its_flows_and_a_proved_radius_is_right(size, filled, seed):
    random = np.random.default_rng(seed)
    flows = []
    expected = np.zeros((4, size, size))
    for is_bell in (True, False, False):
        first_source, first_target = random.integers(size, size=2)
        by_source = random.random((4, size - first_source))
        by_target = random.random((1, size - first_target))
        if is_bell:
            core = Bell(random.random(by_target.shape), random.random(by_source.shape), 5 * by_source[::-1])
            entries = np.exp(-0.5 * ((core.at[:, None] - core.centre[..., None]) * core.inverse_sd[..., None]) ** 2)
        else:
            shape = (random.choice([1, 4]), by_source.shape[1], by_target.shape[1])
            core = entries = random.random(shape) * (random.random(shape) < filled)
        flows.append(Flow(by_source, core, by_target, first_source, first_target))
        expected[:, first_target:, first_source:] += (by_source[..., None] * entries * by_target[:, None]).mT
    stack = Stack(flows, 4, size)
    leaving = np.zeros((4, size))
    for flow, passage in zip(flows, stack.passages(), strict=True):
        leaving[:, flow.first_source :] += passage.whole
    np.testing.assert_allclose(leaving, expected.sum(axis=1), rtol=1e-12)
    ((_, built),) = stack.in_parts(np.ones(4, dtype=bool))
    np.testing.assert_allclose(built, expected, rtol=1e-13)
    radii = np.abs(np.linalg.eigvals(expected)).max(axis=1)
    for pairs in stack.leading_pairs(1e-12, 1e-12):
        is_proved = ~np.isnan(pairs.radii)
        np.testing.assert_allclose(pairs.radii[is_proved], radii[is_proved], rtol=1e-9)
    assert not np.isnan(Stack.of(expected + 0.01).leading_pairs(1e-12)[0].radii).any()


def test_the_generation_time_keeps_its_digits_near_a_growth_rate_of_one():
    """All breed at the age of three, and die."""
    model = ipmfast.Model(
        parameters={"eggs": 4},
        states={"ages": {"classes": 3, "initial": 1}},
        transitions=[{"from": "ages", "to": "ages", "kind": "survival", "kernel": "0.5 * (x_next == x + 1)"}],
        recruitment={
            "offspring": {"ages": "eggs * (x == 2)"},
            "recruits": {"ages": "x == 0"},
            "establishment": "ricker(1, 1)",
        },
    )
    sweep = model.discretize().sweep(eggs=np.linspace(3.9, 4.1, ROWS))
    np.testing.assert_allclose(sweep.generation_time, 3, rtol=1e-9)
