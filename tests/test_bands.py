"""The analysis of large kernels, as bands and blocks, held to dense NumPy and to closed forms."""

import tracemalloc

import numpy as np
import pytest
from helpers import matrix_model, quiet
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import splu
from scipy.stats import norm
from twin import Twin

import ipmfast
from ipmfast.analysis.algebra import moduli
from ipmfast.analysis.algebra.graphs import reached
from ipmfast.analysis.algebra.kernel import SparseKernel, as_array, plus_outer
from ipmfast.analysis.algebra.matrices import Matrices
from ipmfast.analysis.algebra.pattern import Pattern
from ipmfast.analysis.algebra.resolvent import resolvent
from ipmfast.analysis.algebra.spectra import Spectrum, radius

pytestmark = quiet
CREEPING = "normal(x + 0.6 * (1 - x / 200), 0.3)"


def tree(growth=CREEPING, survival="logistic(2 + 0.03 * x)", seeds="0.02 * x", seedlings="normal(3, 0.6)", law=None):
    """Its seeds are a transition; or a recruitment, if there is a law of establishment."""
    flow = {"from": "trees", "to": "trees"}
    parts = {
        "states": {"trees": {"domain": [0, 200], "initial": "normal(3, 0.6)"}},
        "transitions": [{**flow, "kind": "survival", "rate": survival, "size": growth}],
    }
    if law:
        parts["recruitment"] = {"offspring": {"trees": seeds}, "recruits": {"trees": seedlings}, "establishment": law}
    else:
        parts["transitions"].append({**flow, "kind": "reproduction", "rate": seeds, "size": seedlings})
    return ipmfast.Model(**parts)


def ages(count, cells, breeding, newborns="normal(1.5, 0.3)", last_stays=False):
    """A state for each age. Those in `breeding` give birth."""
    names = [f"age{age}" for age in range(count)]
    growth = {"kind": "survival", "rate": "logistic(1 + 0.3 * x)", "size": "normal(1 + 0.6 * x, 0.3)"}
    birth = {"kind": "reproduction", "to": "age0", "rate": "0.9 * x", "size": newborns}
    transitions = [{"from": names[age], "to": names[age + 1], **growth} for age in range(count - 1)]
    transitions += [{"from": names[age], **birth} for age in breeding]
    if last_stays:
        transitions.append({"from": names[-1], "to": names[-1], **growth})
    states = {name: {"domain": [0, 5], "mesh": cells, "initial": 1} for name in names}
    return ipmfast.Model(states=states, transitions=transitions)


def moduli_of(matrix):
    return np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1]


def long_run_extremes(K, rate, period):
    """The least and greatest column sum of (K / rate)^t, over a whole period of late times."""
    sizes = np.linalg.matrix_power(K / rate, 2**14).sum(axis=0)
    cycle = []
    for _ in range(period):
        sizes = sizes @ K / rate
        cycle.append(sizes)
    return np.min(cycle), np.max(cycle)


def random_kernel(seed):
    """A band with pools, which may be periodic, reducible, or both."""
    random = np.random.default_rng(seed)
    size = int(random.integers(170, 260))
    period = random.choice([1, 1, 2, 3])
    rows, columns = np.indices((size, size))
    is_link = (np.abs(rows - columns) <= 7) & ((rows - columns - 1) % period == 0)
    last_to_return = random.choice([size, size // 2])
    is_link &= (columns < last_to_return) | (rows >= last_to_return)
    band = is_link * random.uniform(0.05, 0.15, (size, size))
    pools = int(random.integers(0, 3))
    phases = np.arange(size)[:, None] % period
    arrivals = random.random((size, pools)) * (phases == 0) * (rows[:, :1] < 20)
    departures = random.random((size, pools)) * (phases == period - 1) * (rows[:, :1] < last_to_return) / 50
    return SparseKernel(sparse.csr_array(band), sparse.csc_array(arrivals), sparse.csr_array(departures.T))


@pytest.mark.parametrize("seed", range(10))
def test_a_sparse_kernel_behaves_as_its_array(seed, monkeypatch):
    monkeypatch.setattr(moduli, "QUICK_FOR_LAPACK", 0)
    kernel = random_kernel(seed)
    array = kernel.band.toarray() + kernel.arrivals.toarray() @ kernel.departures.toarray()
    random = np.random.default_rng(seed)
    vector = random.random(len(array))
    expected = moduli_of(array)
    np.testing.assert_allclose(as_array(kernel + kernel * vector), array + array * vector)
    np.testing.assert_allclose(vector @ kernel, vector @ array)
    np.testing.assert_allclose(kernel.diagonal(), array.diagonal())
    assert (reached(kernel, vector > 0.99) == reached(array, vector > 0.99)).all()

    for each in (kernel, array):
        spectrum = Spectrum(each)
        assert (spectrum.radius, spectrum.second_modulus) == pytest.approx(expected[:2], rel=1e-9)
        np.testing.assert_allclose(array @ spectrum.right, expected[0] * spectrum.right, rtol=1e-9, atol=1e-14)
        np.testing.assert_allclose(spectrum.left @ array, expected[0] * spectrum.left, rtol=1e-9, atol=1e-14)
        shift = 1.1j * expected[0]
        solution = np.linalg.solve(shift * np.eye(len(array)) - array, vector)
        np.testing.assert_allclose(resolvent(each, shift).solve(vector), solution, rtol=1e-9)
        signed = plus_outer(each, vector / 20, -vector / 5)
        assert signed.min() == pytest.approx(as_array(signed).min())
        assert radius(signed) == pytest.approx(moduli_of(as_array(signed))[0], rel=1e-9)


def test_small_life_cycles_of_every_shape():
    for seed in range(200):
        random = np.random.default_rng(seed)
        size = random.integers(2, 9)
        matrix = (random.random((size, size)) < 0.3) * random.random((size, size))
        spectrum = Spectrum(matrix)
        assert spectrum.radius == pytest.approx(moduli_of(matrix)[0], abs=1e-9)
        assert spectrum.right.min() >= 0 and spectrum.right.sum() == pytest.approx(1)
        np.testing.assert_allclose(matrix @ spectrum.right, spectrum.radius * spectrum.right, atol=1e-9)
        np.testing.assert_allclose(spectrum.left @ matrix, spectrum.radius * spectrum.left, atol=1e-9)


def test_shift_and_invert_finds_the_largest_modulus_and_not_just_the_nearest(monkeypatch):
    monkeypatch.setattr(moduli, "EFFORTS", ())
    monkeypatch.setattr(moduli, "MOST_FOR_LAPACK", 0)
    system = tree(growth="uniform(x - 0.9, x + 2)", survival="0.99").discretize(600)
    rate, second, *_ = moduli_of(system.A)
    assert system.analyze().demography.damping_ratio == pytest.approx(rate / second, rel=1e-8)


@pytest.mark.parametrize("forward, back", [(0.8, 0.1), (0.9, 1e-4)])
def test_the_radius_of_a_drift_whose_eigenvector_overflows(forward, back):
    size = 1500
    band = sparse.diags_array([forward, 0.05, back], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    kernel = SparseKernel(band, sparse.csc_array((size, 0)), sparse.csr_array((0, size)))
    exact = 0.05 + 2 * np.sqrt(forward * back) * np.cos(np.pi / (size + 1))
    assert radius(kernel) == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize(
    "model, cells, period",
    [
        (tree(), 700, 1),
        (tree(growth="uniform(0.98 * x - 0.9, 0.98 * x + 4)"), 600, 1),
        (tree(seedlings="normal(3 + 0.01 * x, 0.6)"), 600, 1),
        (ages(20, 30, breeding=range(2, 20), last_stays=True), 30, 1),
        (ages(18, 30, breeding=[5, 11, 17], newborns="normal(1 + 0.2 * x, 0.3)"), 30, 6),
        (ages(18, 30, breeding=[2, 5], last_stays=True), 30, 3),
        (ages(3, 300, breeding=[2]), 300, 3),
    ],
)
def test_the_demography_equals_that_of_dense_numpy(model, cells, period):
    life = model.discretize(cells).analyze().demography
    twin = Twin(model, cells)
    P = twin.matrix(kinds=["survival"])
    F = twin.matrix(kinds=["reproduction"])
    rate, second, *_ = moduli_of(P + F)
    visits = np.linalg.inv(np.eye(len(P)) - P)
    assert life.growth_rate == pytest.approx(rate, rel=1e-9)
    assert life.damping_ratio == pytest.approx(rate / second, rel=1e-8)
    assert life.net_reproductive_rate == pytest.approx(moduli_of(F @ visits)[0], rel=1e-9)
    assert life.reactivity == pytest.approx((P + F).sum(axis=0).max() / rate, rel=1e-9)
    assert life.inertia == pytest.approx(long_run_extremes(P + F, rate, period), rel=1e-7, abs=1e-12)
    np.testing.assert_allclose(np.hstack(list(life.life_expectancy.values())), visits.sum(axis=0), rtol=1e-9)


@pytest.mark.parametrize("most", [1, 9])
def test_the_theorems_numbers_equal_those_of_dense_numpy(most):
    model = tree(law=f"ricker({most}, 0.01)")
    found = model.discretize(700).analyze()
    twin = Twin(model, 700)
    A, b, c, _ = twin.operators(twin.values)
    for s in (1, -1.2, 0.9 + 0.7j):
        assert found.transfer(s) == pytest.approx(c @ np.linalg.solve(s * np.eye(700) - A, b), rel=1e-9)
    y = found.equilibrium.y
    slope = most * np.exp(-0.01 * y) * (1 - 0.01 * y)
    assert found.jacobian_radius == pytest.approx(moduli_of(A + slope * np.outer(b, c))[0], rel=1e-8)


def renewal_root(cells, survival, growth_density, reach):
    """The tree's growth rate, from a band that is built and solved here."""
    width = 200 / cells
    x = (np.arange(cells) + 0.5) * width
    offsets = np.arange(-int(reach / width), int(reach / width) + 1)
    diagonals = np.array([survival(x) * growth_density(x, x - offset * width) * width for offset in offsets])
    P = sparse.dia_array((diagonals, offsets), shape=(cells, cells)).tocsc()
    seedlings = norm.pdf(x, 3, 0.6) * width

    def excess(rate):
        factors = splu(rate * sparse.eye_array(cells, format="csc") - P, "NATURAL")
        return np.log(0.02 * x @ factors.solve(seedlings))

    return brentq(excess, 1.03, 1.05, xtol=1e-13)


def test_a_tree_on_nodes_has_the_growth_rate_of_its_cells():
    expected = renewal_root(
        4000, lambda x: 1 / (1 + np.exp(-2 - 0.03 * x)), lambda x, y: norm.pdf(y, x + 0.6 * (1 - x / 200), 0.3), 3.5
    )
    assert tree().discretize(4000).analyze().growth_rate == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    "model, cells",
    [
        (tree(growth="uniform(0.99 * x, 0.99 * x + 0.4)", survival="0.9"), 10_500),
        (ages(60, 50, breeding=range(60)), 50),
    ],
)
def test_memory_follows_the_entries_that_exist(model, cells):
    system = model.discretize(cells)
    tracemalloc.start()
    report = str(system.analyze())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert "damping ratio" in report and "nan" not in report
    assert peak < 4 * len(system.sizes) ** 2  # half of one dense matrix


def test_a_kernel_that_is_no_band_is_refused_with_the_limits():
    with pytest.raises(ipmfast.InputError, match="limited to 10,000 cells, or to a band of 25,000,000 entries"):
        tree(growth="uniform(x - 30, x + 30)").discretize(30_000).analyze()


def test_immortal_trees_in_a_band():
    parts = tree(survival="where(x > 150, 1, 0.95)").parts
    parts["transitions"][0]["eviction"] = "truncate"
    life = ipmfast.Model(**parts).discretize(900).analyze().demography
    assert life.net_reproductive_rate == np.inf and np.isinf(life.life_expectancy["trees"]).all()


@pytest.mark.parametrize("seed", range(8))
def test_the_inertia_of_a_cycle_with_stages_before_and_after_it(seed):
    random = np.random.default_rng(seed)
    period = int(random.integers(2, 6))
    size = period + 2  # a seed bank that only empties, the cycle, and a stage past reproduction
    survival = np.diag(random.uniform(0.3, 0.6, size - 1), -1)
    survival[[0, -1], [0, -1]] = 0.3
    survival[2, 0] = 0.1
    births = np.zeros((size, size))
    births[1, period] = 3**period
    life = matrix_model(survival, births).discretize().analyze().demography
    assert life.inertia == pytest.approx(long_run_extremes(survival + births, life.growth_rate, period), rel=1e-9)
    assert life.damping_ratio == 1


def test_the_pattern_sees_a_few_cells_between_the_nodes():
    """Only a sliver of sizes is started, or can be reached; and the kernel's zeros depend on both sizes."""
    stay = {"from": "plants", "to": "plants", "kind": "survival", "rate": 0.5}
    model = ipmfast.Model(
        states={"plants": {"domain": [0, 1], "initial": "abs(x - 0.8) < 0.0002"}},
        transitions=[
            {**stay, "kernel": "where(x > 0.6, 2.5 * (x_next > 0.6), 1)"},
            {**stay, "kind": "reproduction", "rate": "x < 0.6", "size": "normal(0.3, 0.1)"},
        ],
    )
    matrices = Matrices.of(model.discretize(10_000)._discrete)
    pattern = Pattern(matrices)
    assert matrices.mesh.size < 300 and pattern.start.any() and not pattern.irreducible
    assert pattern.describe(pattern.barren) == "plants at sizes within 0.6 to 1"
    assert pattern.describe(pattern.start) == "plants at sizes within 0.8 to 0.8"
