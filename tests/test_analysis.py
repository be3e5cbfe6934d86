import json
import tracemalloc

import numpy as np
import pytest
from helpers import command, quiet, recruiting, variant
from hypothesis import given, settings
from hypothesis import strategies as st
from twin import Twin

import ipmfast
from ipmfast import InputError, load, lure

LAWS = [
    "constant({a})",
    "beverton_holt({a}, 1)",
    "ricker({a}, 1)",
    "power({a}, 0.4)",
    "{a} * y / (u + y^1.5)",
    "{a} * y^2 / (u + y^2 + z)",
]

QUANTITIES = ("spectral_radius", "gain", "stability_radius", "competition_radius", "y", "z", "total", "jacobian_radius")


def random_system(seed, law, placement, competition):
    random = np.random.default_rng(seed)
    size = random.integers(1, 5)
    A, b, c, d = (
        random.uniform(0.2, 1, shape) * (random.random(shape) < 0.65) for shape in [(size, size), *[size] * 3]
    )
    A *= random.uniform(0.1, 0.85) / max(A.sum(axis=0).max(), 1e-9)
    b[random.integers(size)] = 1
    a = np.exp(random.choice([-1, 1, 1, 1]) * random.uniform(0.3, 3)) / (c @ np.linalg.solve(np.eye(size) - A, b) or 1)
    d = {"none": None, "weak": 0.2 * d, "strong": 5 * d, "proportional": 3 * c}[competition]
    return lure(A, b, c, law.format(a=a), d, forcing=placement if law[0] != "{" else None).discretize(), random


@quiet
@settings(max_examples=250)
@given(
    st.integers(0, 2**32),
    st.sampled_from(LAWS),
    st.sampled_from(["crowding", "input", "output"]),
    st.sampled_from(["none", "none", "weak", "strong", "proportional"]),
    st.sampled_from([(1, 1), (0.9, 1.2), (0.3, 2)]),
    st.sampled_from([(0, 0), (0, 0), (0, 0.3), (0.1, 0.1), (0.2, 1)]),
)
def test_no_simulation_contradicts_a_verdict_or_a_bound(seed, law, placement, competition, u, v):
    system, random = random_system(seed, law, placement, competition)
    found = system.analyze(u=u, v=v)
    # Forcing that jumps between the ends of its range, quickly in one replicate and slowly in another.
    forcing = {
        key: ends[0] + (ends[1] - ends[0]) * np.c_[random.random(4000) < 0.5, np.arange(4000) // 150 % 2]
        for key, ends in (("u", u), ("v", v))
    }
    start = np.eye(len(system.b))[random.integers(len(system.b))] * 10 ** random.uniform(-3, 2)
    if found.verdict == "divergence" and found.tau is None:
        start = system.b
    try:
        run = system.simulate(4000, forcing, replicates=2, start=start, burn_in=3500, every=4000)
    except InputError as error:
        assert "diverges" in str(error) and found.bounds is None and found.verdict in ("divergence", "undecided")
        return
    total, y = run.summary["total"], run.summary["y"]
    if found.bounds:
        for series, (floor, ceiling) in ((total, found.bounds.total), (y, found.bounds.y)):
            assert floor * (1 - 1e-6) <= series.minimum.min() and series.maximum.max() <= ceiling * (1 + 1e-6) + 1e-20
    if found.verdict == "extinction":
        assert total.maximum.max() < 1e-20
    elif found.verdict == "divergence":
        assert total.minimum.min() > 1e20
    elif found.verdict != "undecided":
        assert total.maximum.min() > 1e-3 * min(1, found.bounds.total[1]) and total.minimum.min() > 0
    if found.verdict == "equilibrium" and u[0] == u[1] and v[0] == v[1]:
        assert found.distance(run)[-1].max() < 1e-4 * found.equilibrium.total


@pytest.mark.parametrize(
    "model, verdict, words",
    [
        (lure([[0.5]], [1], [1], "beverton_holt(0.5, 1)"), "undecided", "ties with"),
        (lure([[0.5]], [1], [1], "constant(0.5)"), "undecided", "ties with"),
        (lure([[1]], [1], [1], "ricker(2, 1)"), "undecided", "need r(A) < 1"),
        (lure([[1.2]], [1], [1], "ricker(2, 1)"), "undecided", "grow without bound"),
        (lure([[0.5, 0], [0, 0.5]], [1, 0], [0, 1], "power(9, 0.5)"), "extinction", "gain is 0"),
        (lure([[0, 0], [1, 0]], [1, 0], [0, 1], "beverton_holt(3, 1)"), "undecided", "periodic"),
        (lure([[0.5, 0], [0.2, 0.5]], [1, 0], [1, 0], "constant(3)"), "divergence", "P1 fails"),
        (lure([[0.5]], [1], [1], "power(2, 1.5)"), "undecided", "not continuous"),
        (lure([[0.5]], [1], [1], "3 * y^2 / (1 + y^2)"), "undecided", "N2 fails"),
        (lure([[0.5]], [1], [1], "y / (u + y^0.8)"), "equilibrium", "sampled"),
        (lure([[0.5]], [1], [1], lambda y: 5 * (1 - np.exp(-y))), "equilibrium", "sampled"),
        (lure([[0.5]], [1], [1], "ricker(3, 1)", [4]), "equilibrium", "multiple of c"),
        (ipmfast.thistle(delta=5), "equilibrium", "Eager 2016, 3.3"),
        (ipmfast.thistle(most_recruits=1, v=2), "equilibrium", "Without immigration the verdict is extinction"),
        (recruiting("thistle", establishment="200 / (700 + s)").with_parameters(delta=5), "equilibrium", "sampled"),
        (
            variant(
                "soay", lambda parts: parts.update(immigration={"sheep": "normal(2.6, 0.2)"}), survival_intercept=-11
            ),
            "equilibrium",
            "immigration",
        ),
    ],
)
@quiet
def test_edge_cases_get_a_truthful_report(model, verdict, words):
    found = model.discretize().analyze()
    assert found.verdict == verdict and words in " ".join(str(found).split())
    json.dumps(found.to_dict(), allow_nan=False)


def test_an_allee_effect_has_two_equilibria():
    found = lure([[0.5]], [1], [1], "3 * y^2 / (1 + y^2)").discretize().analyze()
    assert [at.y for at in found.equilibria] == pytest.approx([3 - 8**0.5, 3 + 8**0.5])


def test_a_tail_that_underflows_is_not_a_zero():
    model = variant("thistle", lambda parts: parts["rates"].update(seeds="1e6 * (x > 5)"), growth_variance=1e-3)
    for rule in ("midpoint", "galerkin"):
        system = model.discretize(300, rule)
        assert not system.A[-20:, :20].any() and system.analyze().tau == 1


def test_bounds_for_a_monotone_f_are_the_extreme_equilibria():
    system = ipmfast.veratrum().discretize()
    bounds = system.analyze(u=(0.5, 2), v=(1, 3)).bounds
    floor, ceiling = system.analyze(u=2, v=1).equilibrium, system.analyze(u=0.5, v=3).equilibrium
    assert (*bounds.y, *bounds.total) == pytest.approx((floor.y, ceiling.y, floor.total, ceiling.total), rel=1e-9)
    with pytest.raises(InputError, match="ranges of u and of immigration"):
        system.analyze(seed_slope=(1, 2))


@pytest.mark.parametrize(
    "model", [ipmfast.thistle(delta=25, u=0.7, v=3), ipmfast.veratrum(v=4)], ids=["thistle", "veratrum"]
)
def test_equilibrium_jacobian_and_transfer_function_equal_the_twins(model):
    system, twin = model.discretize(400), Twin(model, 400)
    found, (A, b, c, d) = system.analyze(), twin.operators(twin.values)
    x = twin.run(1200)["counts"][-1]
    np.testing.assert_allclose(found.equilibrium.counts, x, rtol=1e-9)
    y, z = c @ x, d @ x
    by_y, by_z = (np.imag(twin.recruits(twin.values, *point)) * 1e20 for point in ((y + 1e-20j, z), (y, z + 1e-20j)))
    assert found.jacobian_radius == pytest.approx(
        max(abs(np.linalg.eigvals(A + np.outer(b, by_y * c + by_z * d)))), rel=1e-9
    )
    assert found.transfer([1, 1.1j]) == pytest.approx(
        [c @ np.linalg.solve(s * np.eye(len(b)) - A, b) for s in (1, 1.1j)], rel=1e-10
    )
    assert found.distance(system.simulate(50, start="equilibrium", state_every=10)).max() < 1e-9


def test_the_limit_under_convergent_forcing():
    system = ipmfast.veratrum().discretize(30, "galerkin")
    found, run = system.analyze(), system.simulate(900, {"u": "0.8 * (1 + 0.9^t)", "v": "0.9^t"})
    assert found.limit(0.8).total == pytest.approx(found.equilibrium.total / 0.8) == run.total[-1, 0]
    with pytest.raises(InputError, match="no theorem gives the limit"):
        load("refuge").discretize().analyze().limit(2)
    with pytest.raises(InputError, match=r"limit\(\) is for a model with a \[recruitment\]"):
        load("soay").discretize().analyze().limit(2)


def test_sensitivities():
    found = load("dormancy").discretize().analyze().sensitivity()
    gain = 1 - 0.4 + 0.4 * 0.5  # so p = 1 / gain, and y = (3 gain - 1) / k
    assert found.sensitivity["stability_radius"]["beta"] == pytest.approx(-0.4 / gain**2, rel=1e-8)
    assert found.sensitivity["y"]["alpha"] == pytest.approx(3 * (0.5 - 1) / 0.01, rel=1e-8)
    assert found.elasticity["total"]["k"] == pytest.approx(-1, rel=1e-8)
    found = ipmfast.thistle().discretize(5000).analyze().sensitivity()
    assert set(found.elasticity["total"]) == set(ipmfast.thistle().parameters)
    assert found.elasticity["stability_radius"]["seed_intercept"] == pytest.approx(-0.37, rel=1e-7)
    assert found.sensitivity["y"]["delta"] == pytest.approx(-9408.131062 / 12.7856170342, rel=1e-6)
    assert "ricker" not in load("refuge").discretize().analyze().sensitivity().sensitivity["y"]


@pytest.mark.parametrize(
    "model, ranges",
    [
        (load("three-stage"), {"phi": (0, 60), "gamma": (0, 1), "sigma": (0.3, 1), "c2": (0, 1), "u": (0.5, 2)}),
        (load("refuge", ricker=0), {"lambda": (0.5, 9), "epsilon": (0, 1), "mu": (0, 1), "u": (0.5, 2)}),
        (
            recruiting("chinook", establishment="power(productivity, 0.3)", forcing="output"),
            {"productivity": (1, 9), "u": (0.5, 2)},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*sigma = 1,.*lasts for ever:ipmfast.ModelWarning")
def test_the_compiled_sweep_equals_one_analysis_at_a_time(model, ranges):
    random, system = np.random.default_rng(1), model.discretize()
    drawn = {key: random.uniform(*ends, 75) for key, ends in ranges.items()}
    for key in drawn.keys() & {"sigma"}:
        drawn[key][0] = 1  # so that r(A) = 1
    fast, slow = system.sweep(**drawn), system.sweep(**{key: values[:60] for key, values in drawn.items()})
    for key in (*QUANTITIES, "g_zero", "growth_rate"):
        np.testing.assert_allclose(getattr(fast, key)[:60], getattr(slow, key), rtol=1e-8, atol=1e-12, err_msg=key)


def test_sweeps_broadcast_and_refuse_bad_values():
    system = load("three-stage").discretize()
    assert system.sweep(phi=np.arange(20.0)[:, None], c1=np.linspace(0, 1, 9)).total.shape == (20, 9)
    with pytest.raises(InputError, match=r"at gamma = 1\.0\d*, the survival of juveniles"):
        system.sweep(gamma=np.linspace(0, 1.2, 500))
    with pytest.raises(InputError, match="same side"):
        system.threshold("phi", (3, 4), "jacobian_radius", 1)


def test_a_bifurcation_diagram_splits_where_the_jacobian_says():
    system = load("refuge").discretize()
    split = system.threshold("lambda", (6, 30), "jacobian_radius", 1)
    diagram = system.bifurcation("lambda", [0.95 * split, 1.05 * split], burn_in=2000, keep=10)
    assert diagram.total.shape == (10, 2) and (np.ptp(diagram.total, axis=0) > 1e-6).tolist() == [False, True]


def test_json_on_a_huge_mesh(capsys):
    tracemalloc.start()
    status, out, _ = command(capsys, "analyze", "veratrum", "--mesh", "2e5", "--json", "--range", "u=0.5,2")
    assert status == 0 and tracemalloc.get_traced_memory()[1] < 150e6
    tracemalloc.stop()
    found = json.loads(out, parse_constant=pytest.fail)
    assert (found["verdict"], found["tau"], found["competition_radius"], list(found["equilibrium"])) == (
        "equilibrium",
        3,
        "inf",
        ["y", "z", "total"],
    )
    assert found["bounds"]["y"] == pytest.approx([found["equilibrium"]["y"] / 2, found["equilibrium"]["y"] * 2])


def two_stages(f, immigration=None, forcing=None, **parameters):
    """With p = 0.4."""
    parts = lure([[0, 0], [0.5, 0.6]], [1, 0], [0, 2], f, forcing=forcing).parts
    parts["parameters"] |= parameters
    return ipmfast.Model(**parts, immigration=immigration and {"stages": immigration}).discretize()


def test_the_limit_leaves_out_immigration_of_any_form():
    assert ipmfast.thistle(v=3).discretize().analyze().limit(2).total == pytest.approx(429.128084 / 2)
    assert two_stages("beverton_holt(3, 1)", "exp(w)", w=0).analyze().limit(1).total == pytest.approx(5.85)
    with pytest.raises(InputError, match="rise or fall steadily"):
        two_stages("beverton_holt(3, 1)", "40 * w * (1 - w)", w=0.5).analyze(w=(0, 1))


def test_a_users_f_may_peak_inside_the_range_of_u():
    assert two_stages("y * 0.5 * exp(-((u - 20) / 3)^2) / (1 + 0.01 * y)").analyze(u=(0, 35)).verdict == "undecided"
    system = two_stages("y * 3 * u * exp(-u) / (1 + y)", u=3)
    assert system.analyze(u=(0.2, 10)).bounds.total[1] == pytest.approx(system.analyze(u=1).equilibrium.total, rel=1e-6)


@pytest.mark.parametrize(
    "f, verdict, g_zero",
    [
        ("1e9 * (1 - exp(-y / 1e9))", "equilibrium", 1),
        ("0.39 * (1 - exp(-y))", "extinction", 0.39),
        ("2 * log(1 + y)", "equilibrium", 2),
        ("y * (0.5 + 1 / log(3 + y))", "undecided", 0.5 + 1 / np.log(3)),
        ("0.3 * y * (1 - y / 100)", "undecided", 0.3),
    ],
)
def test_awkward_shapes_of_f(f, verdict, g_zero):
    found = two_stages(f).analyze()
    assert (found.verdict, found.g_zero, len(found.equilibria)) == (
        verdict,
        pytest.approx(g_zero),
        verdict == "equilibrium",
    )


def test_ranges_and_immigration_at_their_edges():
    assert two_stages("ricker(3, 1)").analyze(v=100).equilibrium.total == pytest.approx(225)
    assert two_stages("beverton_holt(3, 1)", forcing="output").analyze(u=(0, 2)).bounds.total == pytest.approx(
        (0, 12.6)
    )


def test_a_linear_model_is_swept_by_its_growth_rate():
    system = load("soay").discretize()
    level = system.threshold("survival_intercept", (-12, -9), "growth_rate", 1)
    assert system.sweep(survival_intercept=[level - 0.01, level + 0.01]).declines_when_rare.tolist() == [True, False]


def test_copies_of_a_model_share_no_number():
    """They do share their algebra, and the results of checks that the changed parameters do not enter."""
    soay = ipmfast.load("soay")
    usual = soay.discretize().analyze().growth_rate
    for changes in ({"survival_intercept": -9.0}, {"lamb_size_sd": 0.2}, {"growth_sd": 0.09, "breeding_slope": 3}):
        copy = soay.with_parameters(**changes)
        fresh = ipmfast.Model(**copy.parts)
        assert copy.text == fresh.text and copy.parameters == fresh.parameters
        assert copy.discretize().analyze().to_dict() == fresh.discretize().analyze().to_dict()
    with pytest.warns(ipmfast.ModelWarning, match="too narrow"):
        soay.with_parameters(lamb_size_sd=0.005).discretize().analyze()
    with pytest.raises(ipmfast.InputError, match="must be above 0"):
        soay.with_parameters(growth_sd=-1).discretize()
    assert soay.discretize().analyze().growth_rate == usual
