"""The algebra of states with traits: products, solves, eigenvalues, the life cycle and equilibria, against the twin."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import RULES, quiet
from scipy.sparse.csgraph import connected_components
from twin import Twin

import ipmfast
from ipmfast.analysis.algebra import iteration, stages
from ipmfast.analysis.algebra.chained import ChainedKernel
from ipmfast.analysis.algebra.graphs import groups_of
from ipmfast.analysis.algebra.kernel import among, as_array, plus_outer, rescaled
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.analysis.algebra.shifted import ShiftedSpread
from ipmfast.analysis.algebra.spectra import Spectrum, radius
from ipmfast.analysis.algebra.unchained import as_band
from ipmfast.definition.definition import Definition
from ipmfast.discrete.discretisation import Discretisation

pytestmark = quiet

MODELS = Path(__file__).parent / "models"
SIZES = {"domain": [-1, 7], "mesh": 21}
QUALITY = {"domain": [-2.5, 2.5], "mesh": 20}
GROWTH = "normal(1 + 0.7 * x, 0.5)"


def flow(kind, rate, size=None, ends=("plants", "plants"), **becomes):
    """A transition, which keeps the size if none is given."""
    sizes = {"size": size} if size else {"keeps_size": True}
    return {"from": ends[0], "to": ends[1], "kind": kind, "rate": rate, "becomes": becomes, **sizes}


def plants(traits, *transitions, sizes=SIZES, **parts):
    return ipmfast.Model(states={"plants": {**sizes, "traits": traits}}, transitions=list(transitions), **parts)


def by_age(ages, survival, births, **parts):
    return plants(
        {"age": {"classes": ages}},
        flow("survival", survival, GROWTH, age=f"min(age + 1, {ages - 1})"),
        flow("reproduction", births, "normal(0.8 + 0.2 * x, 0.5)", age="0"),
        **parts,
    )


def seeds_by_quality():
    bank = {"from": "plants", "to": "seeds", "kind": "reproduction", "rate": "exp(0.3 * x)"}
    return ipmfast.Model(
        states={"seeds": {"traits": {"q": QUALITY}}, "plants": {**SIZES, "traits": {"q": QUALITY}}, "pests": {}},
        transitions=[
            {**bank, "becomes": {"q": "normal(0.5 * q, 0.5)"}},
            {"from": "plants", "to": "pests", "kind": "reproduction", "rate": "0.1 * (q > 0)"},
            flow("survival", 0.2, "normal(1 + 0.2 * q, 0.5)", ("seeds", "plants")),
            flow("survival", "0.5 * logistic(x)", "normal(1 + 0.3 * q + 0.7 * x, 0.5)"),
            flow("survival", 0.2),
        ],
    )


def cycle_with_quality(ages):
    """All breed once, at the last age. The kernel has two spreads, and so no sparse factors."""
    return plants(
        {"age": {"classes": ages}, "q": {**QUALITY, "mesh": 6}},
        flow("survival", f"0.9 * (age < {ages - 1})", GROWTH, age=f"min(age + 1, {ages - 1})", q="normal(0.5 * q, 1)"),
        flow("reproduction", f"exp(q + 0.5 * x) * (age == {ages - 1})", "normal(1, 1)", age="0", q="normal(0, 1)"),
        sizes={**SIZES, "mesh": 12},
    )


CASES = {
    "quality": lambda: (ipmfast.load(MODELS / "quality.toml"), {"plants": 25, "q": 17}),
    "last size": lambda: (ipmfast.load(MODELS / "last_size.toml"), 21),
    "age": lambda: (ipmfast.load("soay-age"), 20),
    "seeds": lambda: (seeds_by_quality(), None),
    "barren old age": lambda: (by_age(20, "logistic(x)", "0.4 * (age > 2) * (age < 12)"), None),
    "old age outlasts the rest": lambda: (by_age(20, "where(age < 19, 0.5, 0.99)", "0.2 * (age < 12)"), None),
    "ages that nobody reaches": lambda: (by_age(20, "where(age == 9, 0, 0.95)", "0.1 * (age < 9)"), None),
    "cycle": lambda: (cycle_with_quality(7), None),
    "kept size, with no traits": lambda: (
        ipmfast.Model(
            states={"plants": SIZES, "dormant": SIZES},
            transitions=[
                flow("survival", "0.7 * logistic(x)", GROWTH),
                flow("survival", 0.2, ends=("plants", "dormant")),
                flow("survival", 0.5, ends=("dormant", "plants")),
                flow("reproduction", 0.5, "normal(1, 0.5)"),
            ],
        ),
        201,
    ),
    "kept quality": lambda: (
        plants(
            {"q": QUALITY},
            flow("survival", "logistic(x - 1 - (q - 0.3)^2 / 20)", GROWTH),
            flow("reproduction", 0.5, "normal(1, 0.5)", q="q"),
        ),
        None,
    ),
    "class by size": lambda: (
        plants(
            {"stage": {"classes": ["small", "large"]}, "q": {**QUALITY, "mesh": 10}},
            flow("survival", "0.6 + 0.3 * stage", GROWTH, stage="x > 2", q="normal(0.5 * q + 0.1 * x, 0.7)"),
            flow("reproduction", "stage * exp(q)", "uniform(0, 2)", stage="small", q="normal(0, 0.7)"),
        ),
        None,
    ),
}


def kernel_and_twin(model, mesh=None, rule="midpoint"):
    discrete = Discretisation(Definition(model.parts), mesh, rule)
    kernel = Matrices(discrete, discrete.mesh, discrete.values).flows
    assert isinstance(kernel, ChainedKernel)
    return kernel, Twin(model, mesh, rule).matrix()


@pytest.fixture(scope="module", params=CASES)
def case(request):
    return kernel_and_twin(*CASES[request.param]())


def moduli_of(matrix):
    return np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1]


def assert_close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-190)


def test_a_chained_kernel_acts_as_its_matrix(case):
    kernel, matrix = case
    random = np.random.default_rng(1)
    vector, other = random.uniform(0.5, 2, (2, len(matrix)))
    nodes = np.flatnonzero(random.random(len(matrix)) < 0.6)
    changed = among(rescaled(plus_outer(kernel * vector + kernel.T, vector, other), other), nodes)
    expected = among(rescaled(plus_outer(matrix * vector + matrix.T, vector, other), other), nodes)
    for chained, array in ((kernel, matrix), (changed, expected)):
        assert_close(as_array(chained), array)
        assert_close(chained.diagonal(), array.diagonal())
        assert_close(chained @ vector[: len(array)], array @ vector[: len(array)])
        assert_close(vector[: len(array)] @ chained, vector[: len(array)] @ array)
    assert kernel.min() == 0
    assert plus_outer(kernel, vector, -other).min() == pytest.approx((matrix - np.outer(vector, other)).min())


def test_solves_keep_the_digits_of_every_count(case):
    kernel, matrix = case
    top = radius(matrix)
    newcomer = np.zeros(len(matrix))
    newcomer[25] = 1
    for transposed in (False, True):
        found = resolvent(kernel, 1.05 * top).solve(newcomer, transposed)
        assert_close(found, resolvent(matrix, 1.05 * top).solve(newcomer, transposed))
    shift = 1.1 * top * np.exp(1j)
    expected = np.linalg.solve(shift * np.eye(len(matrix)) - matrix, newcomer)
    np.testing.assert_allclose(resolvent(kernel, shift).solve(newcomer), expected, atol=1e-11 * np.abs(expected).max())
    assert resolvent(kernel, top * (1 + 1e-8)).is_above
    assert not resolvent(kernel, top * (1 - 1e-8)).is_above
    assert not resolvent(kernel, top * 0.7).is_above


def test_the_spectrum(case):
    kernel, matrix = case
    spectrum = Spectrum(kernel)
    first, second, *_ = moduli_of(matrix)
    assert spectrum.radius == pytest.approx(first, rel=1e-10)
    assert spectrum.second_modulus == pytest.approx(second, rel=1e-7)
    dense = Spectrum(matrix)
    assert spectrum.cycle.period == dense.cycle.period
    for found, expected in ((spectrum.right, dense.right), (spectrum.left, dense.left)):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-11)
    np.testing.assert_allclose(spectrum.rough_left, dense.left, rtol=5e-3, atol=1e-11)
    single, larger = groups_of(kernel)
    assert len(single) + len(larger) == connected_components(matrix != 0, connection="strong")[0]


def test_a_kernel_with_negative_entries(case):
    kernel, matrix = case
    vector, other = np.random.default_rng(2).uniform(0, 1, (2, len(matrix)))
    crowding = -0.8 * (other @ matrix) / len(matrix)
    expected = matrix + np.outer(matrix @ vector, crowding)
    assert radius(plus_outer(kernel, matrix @ vector, crowding)) == pytest.approx(moduli_of(expected)[0], rel=1e-8)


@pytest.mark.parametrize("rule", RULES[1:])
def test_other_rules(rule):
    kernel, matrix = kernel_and_twin(*CASES["last size"](), rule)
    assert radius(kernel) == pytest.approx(radius(matrix), rel=1e-9)


@pytest.mark.parametrize(
    "model, mesh, growth_rate",
    [
        ("soay-age", None, 1.0148326986),
        (MODELS / "quality.toml", None, 1.2152085755),
        (MODELS / "quality.toml", {"plants": 40, "q": 20}, 1.2152151816),
    ],
)
def test_the_growth_rates_of_ellner_childs_and_rees(model, mesh, growth_rate):
    assert ipmfast.load(model).discretize(mesh).analyze().growth_rate == pytest.approx(growth_rate, abs=1e-10)


def pattern_of(model, mesh=None):
    return Pattern(Matrices.of(Discretisation(Definition(model.parts), mesh)))


@pytest.mark.parametrize(
    "name, period, barren",
    [
        ("quality", 1, ""),
        ("last size", 1, ""),
        ("age", 1, ""),
        ("kept size, with no traits", 1, ""),
        ("cycle", 7, ""),
        ("class by size", 1, ""),
        ("kept quality", None, ""),
        ("seeds", None, "pests"),
        ("barren old age", None, "plants of age 12 to 19"),
    ],
)
def test_the_life_cycle(name, period, barren):
    pattern = pattern_of(*CASES[name]())
    assert (pattern.period if pattern.irreducible else None) == period
    assert pattern.describe(pattern.barren) == barren


def test_a_part_of_a_grid_in_words():
    def barren(births):
        pattern = pattern_of(
            plants(
                {"site": {"classes": ["wet", "dry"]}, "q": QUALITY},
                flow("survival", 0.5, GROWTH),
                flow("reproduction", births, "normal(1, 1)", site="site", q="q"),
            )
        )
        return pattern.describe(pattern.barren)

    assert barren("site == 0") == 'plants of site "dry"'
    assert barren("q > 0") == "plants with q within -2.38 to -0.125"
    assert barren("(q > 0) * (site == 0)") == "some plants"


def trees():
    """They grow slowly and live long."""
    return plants(
        {"site": {"classes": 2}},
        flow("survival", 0.98, "normal(x + (0.5 + 0.1 * site) * (1 - x / 100), 0.3)", site="1 - site"),
        flow("reproduction", "x^2 / 10000", "normal(3, 0.6)", site="site"),
        sizes={"domain": [0, 100], "mesh": 300},
    )


def test_narrow_growth_stays_a_band(monkeypatch):
    monkeypatch.setattr(stages, "ENTRIES_AT_ONCE", 10_000)
    kernel, matrix = kernel_and_twin(trees())
    assert kernel.stored_entries < 2 * 300**2 / 4
    np.testing.assert_allclose(as_array(as_band(kernel)), matrix, rtol=1e-10, atol=1e-55)
    assert radius(kernel) == pytest.approx(radius(matrix), rel=1e-10)
    assert_close(resolvent(kernel, 1.2).solve(np.ones(600), True), resolvent(matrix, 1.2).solve(np.ones(600), True))


def test_an_iteration_that_fails_gives_way_to_sparse_factors_or_is_refused(monkeypatch):
    monkeypatch.setattr(iteration, "BRIEF", (2,))
    monkeypatch.setattr(iteration, "PATIENT", (3,))
    kernel, matrix = kernel_and_twin(*CASES["age"]())
    ones = np.ones(len(matrix))
    assert_close(Spectrum(kernel).left, Spectrum(matrix).left, 1e-8)
    assert_close(resolvent(kernel, 1.1).solve(ones), resolvent(matrix, 1.1).solve(ones))
    assert not resolvent(kernel, 1.0).is_above

    kernel, _ = kernel_and_twin(*CASES["quality"]())
    with pytest.raises(ipmfast.InputError, match="stable distribution did not settle on 425 combinations"):
        radius(kernel)
    with pytest.raises(ipmfast.InputError, match="sums over a lifetime did not settle"):
        resolvent(kernel, 1.5).solve(np.ones(425))


def test_a_grid_that_is_too_large_is_refused():
    model = plants({"last": {"domain": [-1, 7]}}, flow("survival", 0.5, "normal(x, 1 + last^2)", last="x"))
    with pytest.raises(ipmfast.InputError, match="copies a value.* On 400 x 400 cells it has more"):
        model.discretize(400).analyze()


def with_recruitment(ages=20, **parts):
    return plants(
        {"age": {"classes": ages}},
        flow("survival", "0.9 * logistic(x - 0.1 * age)", GROWTH, age=f"min(age + 1, {ages - 1})"),
        recruitment={
            "offspring": {"plants": "exp(0.5 * x) * (age > 0)"},
            "competition": {"plants": "0.1 * age"},
            "recruits": {"plants": "(age == 0) * normal(1, 0.5)"},
            "establishment": "beverton_holt(300, 500)",
        },
        **parts,
    )


def crowded(strength):
    return plants(
        {"q": QUALITY},
        flow(
            "survival", "logistic(x - 1)", "normal(1 + 0.3 * q + 0.7 * x - cover / 5000, 0.5)", q="normal(q / 2, 0.5)"
        ),
        flow("reproduction", f"{strength} * logistic(x - 1) * exp(-cover / 100)", "normal(1, 0.5)", q="normal(0, 0.5)"),
        observables={"cover": {"plants": "exp(0.2 * x + 0.1 * q)"}},
    )


@pytest.mark.parametrize(
    "model",
    [
        with_recruitment(),
        with_recruitment(immigration={"plants": "3 * (age == 2) * normal(2, 1)"}),
        crowded(2),
        crowded(200),
    ],
    ids=["recruitment", "immigration", "crowding", "strong crowding"],
)
def test_equilibria_and_their_jacobians(model):
    analysis = model.discretize().analyze()
    twin = Twin(model)
    equilibrium = analysis.equilibrium
    counts = equilibrium.counts
    assert equilibrium.density["plants"].shape == (20, 21)
    assert counts.sum() > 100
    np.testing.assert_allclose(twin.run(1, start=counts)["counts"][1], counts, rtol=1e-8, atol=1e-12)

    # The step is the flows, and a function of a few sums over the population, whose slopes differences give.
    sums = model.parts.get("observables") or {
        key: model.parts["recruitment"][key] for key in ("offspring", "competition")
    }
    weights = np.array([twin.functional(each, twin.values) for each in sums.values()])
    flows = twin.matrix(twin.values | dict(zip(sums, weights @ counts, strict=True)))
    jacobian = flows.copy()
    for row, change in zip(weights, np.linalg.pinv(weights).T, strict=True):
        length = 1e-5 * (row @ counts)
        more, less = (twin.run(1, start=counts + sign * length * change)["counts"][1] for sign in (1, -1))
        jacobian += np.outer((more - less) / (2 * length) - flows @ change, row)
    assert equilibrium.jacobian_radius == pytest.approx(moduli_of(jacobian)[0], rel=1e-6)


def test_the_gain_and_verdict_of_a_recruitment():
    model = with_recruitment()
    analysis = pickle.loads(pickle.dumps(model.discretize().analyze()))
    twin = Twin(model)
    A, b, c, _ = twin.operators(twin.values)
    assert analysis.spectral_radius == pytest.approx(moduli_of(A)[0], rel=1e-10)
    assert analysis.gain == pytest.approx(c @ np.linalg.solve(np.eye(len(A)) - A, b), rel=1e-10)
    assert analysis.transfer(1 + 1j) == pytest.approx(c @ np.linalg.solve((1 + 1j) * np.eye(len(A)) - A, b), rel=1e-10)
    assert analysis.tau == 1
    assert analysis.verdict in ("persistence", "equilibrium")
    assert twin.run(300, start=b)["total"][-1] == pytest.approx(analysis.equilibrium.total, rel=1e-8)
    assert pickle.loads(pickle.dumps(analysis)).gain == analysis.gain


def test_a_negative_weight_is_named_with_its_traits():
    parts = with_recruitment().parts
    parts["recruitment"]["competition"] = {"plants": "0.1 * (3 - age)"}
    report = str(ipmfast.Model(**parts, allow=["negative_rates"]).discretize().analyze())
    assert "d is negative for plants, first at x = -0.81, age = 4" in " ".join(report.split())


def test_a_shared_matrix_serves_only_where_a_trait_shifts_the_mean():
    def is_shared(growth):
        kernel, matrix = kernel_and_twin(plants({"q": QUALITY}, flow("survival", 0.5, growth, q="normal(q, 1)")))
        for vector in np.eye(420)[[0, 200, 419]]:
            np.testing.assert_allclose(kernel @ vector, matrix @ vector, rtol=1e-11, atol=1e-110)
        return any(isinstance(stage, ShiftedSpread) for stage in kernel.flows[0].core.stages)

    assert is_shared("normal(0.7 * x + sin(q), 0.3)")
    assert not is_shared("normal(0.7 * x + (1 + 1e-9 * x) * q, 0.3)")
    assert not is_shared("normal(0.7 * x + q, 0.3 + q^2)")
    assert not is_shared("normal(0.7 * x + q, 0.1)")


def test_results_have_an_axis_for_each_trait_and_the_size():
    stable = seeds_by_quality().discretize().analyze().demography.stable_distribution
    assert {name: np.shape(density) for name, density in stable.items()} == {
        "seeds": (20,),
        "plants": (20, 21),
        "pests": (),
    }
