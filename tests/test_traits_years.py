"""Growth and sensitivities in varying years for states with traits, against the dense twin."""

import pickle

import numpy as np
import pytest
from helpers import quiet
from trait_models import CASES, dense_of, leading, meadow, transition

import ipmfast
from ipmfast import InputError

pytestmark = quiet

STEP = 1e-5  # of the finite differences
STEPS = 32
BURN_IN = 2


class Years:
    """Tuljapurkar's formula, with the dense kernels of the given years."""

    def __init__(self, dense, years, is_cycle):
        self.dense = dense
        first = 0 if is_cycle else BURN_IN
        kernels = [dense.kernel_at(year) for year in years]
        if is_cycle:
            _, shares, value = leading(np.linalg.multi_dot([np.eye(len(dense.K)), *kernels[::-1]]))
        else:
            shares, value = dense.twin.weights / dense.twin.weights.sum(), np.ones(len(dense.K))
        forward, backward, growth = [shares], [value], []
        for kernel, from_the_end in zip(kernels, kernels[::-1], strict=True):
            growth.append((kernel @ forward[-1]).sum())
            forward.append(kernel @ forward[-1] / growth[-1])
            backward.insert(0, backward[0] @ from_the_end / (backward[0] @ from_the_end).sum())
        self.log_rate = np.log(growth[first:]).mean()
        self.years = years[first:]
        self.survival = [dense.parts_at(year)[0] for year in self.years]
        self.kernels = kernels[first:]
        self.shares = forward[first:-1]
        own = zip(backward[first + 1 :], self.kernels, self.shares, strict=True)
        self.values = [value / (value @ kernel @ shares) for value, kernel, shares in own]

    def effects(self, changes):
        return np.array([v @ change @ w for v, change, w in zip(self.values, changes, self.shares, strict=True)])

    def slopes(self, name):
        """In each year."""
        changes = []
        for year in self.years:
            value = (self.dense.twin.values | year)[name]
            above, below = (self.dense.kernel_at(year | {name: value + step}) for step in (STEP, -STEP))
            changes.append((above - below) / (2 * STEP))
        return self.effects(changes)


def assert_table_agrees(table, years, parameters):
    assert table.log_growth_rate == pytest.approx(years.log_rate, abs=1e-10)
    for name in parameters:
        slopes = years.slopes(name)
        values = np.array([(years.dense.twin.values | year)[name] for year in years.years])
        found = [table.sensitivity[name], table.elasticity[name].whole, table.elasticity[name].to_mean]
        assert found == pytest.approx(
            [slopes.mean(), (slopes * values).mean(), slopes.mean() * values.mean()], rel=1e-6
        )
    mean_survival = [np.mean(years.survival, axis=0)] * len(years.years)
    expected = [years.effects(years.survival).mean(), years.effects(mean_survival).mean()]
    assert [table.by_kernel["P"].whole, table.by_kernel["P"].to_mean] == pytest.approx(expected, rel=1e-9)
    mean_kernel = [np.mean(years.kernels, axis=0)] * len(years.years)
    assert sum(each.to_mean for each in table.by_transition.values()) == pytest.approx(
        years.effects(mean_kernel).mean()
    )


@pytest.mark.parametrize(
    ("name", "cycles", "others"),
    [
        ("age", {"growth_slope": [0.6, 0.62]}, []),
        ("quality", {"growth_intercept": [1, 0.7], "persistence": [0.2, 0.6]}, []),
        ("meadow", {"tall": [1, 3], "seeds": [0.3, 0.5]}, []),
        ("dormant", {"s": [-1, 1]}, ["g"]),
    ],
)
def test_a_cycle(name, cycles, others):
    make, mesh = CASES[name]
    forcing = {key: f"{values}[t % 2]" for key, values in cycles.items()}
    years = Years(dense_of(name), [{key: values[t] for key, values in cycles.items()} for t in range(2)], True)
    system = ipmfast.Model(**make().parts | {"forcing": forcing}).discretize(mesh)
    assert system.analyze().forced_growth.log_rate == pytest.approx(years.log_rate, abs=1e-10)
    table = system.stochastic_sensitivity()
    assert_table_agrees(table, years, {*cycles, *others} - {"tall"})

    by_size = years.dense.by_size
    influences = [np.outer(v, w) for v, w in zip(years.values, years.shares, strict=True)]
    for part, kernels in [("whole", years.kernels), ("to_mean", np.mean(years.kernels, axis=0))]:
        expected = by_size @ np.mean(np.multiply(influences, kernels), axis=0) @ by_size.T
        assert np.abs(table.kernel_elasticity(part) - expected).max() < 1e-10


@pytest.mark.parametrize("as_types", [True, False])
@pytest.mark.parametrize(
    ("forced", "others"), [(["s"], ["sd"]), (["s", "born"], []), (["h", "sd"], []), (["tall"], [])]
)
def test_random_years(forced, others, as_types, monkeypatch):
    monkeypatch.setattr("ipmfast.analysis.years.sequence.MOST_TYPES", 64 if as_types else 1)
    rng = np.random.default_rng(1)
    dense = dense_of("meadow")
    draws = rng.choice(2, 2 * STEPS + BURN_IN)
    series = {name: dense.twin.values[name] * rng.uniform(0.7, 1.3, 2)[draws] for name in forced}
    years = Years(dense, [{name: series[name][t] for name in forced} for t in range(len(draws))], False)
    table = meadow().discretize().stochastic_sensitivity(series, steps=2 * STEPS, burn_in=BURN_IN)
    assert_table_agrees(table, years, {*forced, *others} - {"tall"})
    assert np.isnan(table.sensitivity["tall"])
    assert table.kernel_elasticity().sum() == pytest.approx(1)


def test_a_year_without_variation_has_the_surfaces_of_the_fixed_model():
    system = meadow().discretize()
    demography = system.analyze().demography
    expected = demography.kernel_sensitivity() / demography.growth_rate
    assert np.abs(system.stochastic_sensitivity().kernel_sensitivity() - expected).max() < 1e-10


def test_a_mean_that_would_be_a_joint_matrix_is_found_for_year_types_and_else_is_nan(monkeypatch):
    make, mesh = CASES["quality"]
    forcing = {"growth_intercept": "choice([0.8, 1.1])", "persistence": "choice([0.3, 0.6])"}

    def survival():
        return (
            make().discretize(mesh).stochastic_sensitivity(forcing, steps=STEPS, burn_in=BURN_IN, seed=1).by_kernel["P"]
        )

    expected = survival()
    monkeypatch.setattr("ipmfast.analysis.years.weighing.ENTRIES_AT_ONCE", 0)
    assert survival().to_mean == pytest.approx(expected.to_mean, rel=1e-12)
    monkeypatch.setattr("ipmfast.analysis.years.sequence.MOST_TYPES", 1)
    assert survival().whole == pytest.approx(expected.whole, rel=1e-12)
    assert np.isnan(survival().to_mean)


def test_nodes_give_the_results_of_the_mesh(monkeypatch):
    system = CASES["quality"][0]().discretize({"plants": 130, "q": 70})
    forcing = {"survival_intercept": "normal(-1, 0.3)", "persistence": "uniform(0, 0.7)"}
    monkeypatch.setattr("ipmfast.analysis.years.sequence.MOST_TYPES", 1)  # so that each step tests the nodes

    def results():
        table = system.stochastic_sensitivity(forcing, steps=STEPS, burn_in=BURN_IN, seed=1)
        return table._study.path.kernels.mesh.size, table.to_pandas()["value"].to_numpy()

    nodes, on_nodes = results()
    monkeypatch.setattr("ipmfast.analysis.sweeps.nodes.FEW_CELLS", 10**9)
    cells, on_cells = results()
    assert nodes < cells == 130 * 70
    assert on_nodes == pytest.approx(on_cells, rel=1e-7, abs=1e-9)


def test_a_table_can_be_pickled_where_the_eviction_sums_over_the_mesh():
    parts = CASES["dormant"][0]().parts
    parts["transitions"][0]["eviction"] = "nearest_end"
    table = ipmfast.Model(**parts).discretize().stochastic_sensitivity()
    assert np.array_equal(pickle.loads(pickle.dumps(table)).kernel_elasticity(), table.kernel_elasticity())


def by_age_and_site(births, survival="s"):
    """On enough cells that a cycle is repeated, not multiplied out."""
    traits = {"age": {"classes": 2}, "site": {"classes": 2}}
    growth = {"size": "normal(2, 0.3)", "eviction": "truncate"}
    return ipmfast.Model(
        parameters={"s": 0.5},
        states={"n": {"domain": [0, 4], "mesh": 110, "traits": traits, "initial": 1}},
        transitions=[
            transition("n", "n", "survival", f"{survival} * (age == 0)", keeps_size=True, becomes={"age": "1"}),
            transition("n", "n", "reproduction", births, **growth, becomes={"age": "0", "site": "site"}),
        ],
    ).discretize()


def test_a_large_cycle_whose_stages_take_turns_or_share_their_growth():
    table = by_age_and_site("(3 + site) * age").stochastic_sensitivity()
    assert (table.log_growth_rate, table.sensitivity["s"]) == pytest.approx((np.log(2) / 2, 1), abs=1e-8)
    with pytest.raises(InputError, match="shared by separate groups"):
        by_age_and_site("1 + age").stochastic_sensitivity()


def test_what_is_too_large_or_not_valid_is_refused():
    make, _ = CASES["last size"]
    with pytest.raises(InputError, match="limited to 6,000,000 multiplications in a step"):
        make().discretize(200).stochastic_sensitivity({"momentum": "normal(0.2, 0.01)"})
    with pytest.raises(InputError, match="limited to 1,000 cells in all"):
        make().discretize(32).stochastic_sensitivity().kernel_elasticity()
    with pytest.raises(InputError, match=r"at step \d+, the sd of normal"):
        meadow().discretize().stochastic_sensitivity({"sd": "normal(0.6, 0.3)"}, seed=1)
