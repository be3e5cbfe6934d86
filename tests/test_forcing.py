import numpy as np
import pytest
from scipy import stats

import ipmfast
from ipmfast import InputError

PROBE = ipmfast.Model(
    states={"n": {"initial": 1}},
    parameters={"a": 5, "b": 0, "shift": [10, 20, 30]},
    immigration={"n": "abs(a) + abs(b)"},
).discretize()
CHAIN = "markov([[0.9, 0.1], [0.3, 0.7]])"


def signal(text, steps=200_000, seed=1, **options):
    return PROBE.simulate(steps, {"a": text}, seed=seed, **options)["a"]


def lag_one(values):
    return np.corrcoef(values[:-1].ravel(), values[1:].ravel())[0, 1]


@pytest.mark.parametrize(
    "text, law, rho",
    [
        ("uniform(2, 5)", stats.uniform(2, 3), 0),
        ("normal(1, 2)", stats.norm(1, 2), 0),
        ("lognormal(0.2, 0.3)", stats.lognorm(0.3, scale=np.exp(0.2)), 0),
        ("gamma(2.5, 3)", stats.gamma(2.5, scale=3), 0),
        ("gamma(0.3, 1)", stats.gamma(0.3), 0),
        ("beta(2, 5)", stats.beta(2, 5), 0),
        ("beta(0.4, 1, -1, 3)", stats.beta(0.4, 1, -1, 4), 0),
        ("poisson(3.5)", stats.poisson(3.5), 0),
        ("poisson(1e5)", stats.poisson(1e5), 0),
        ("truncated_normal(1, 2, 0, 6)", stats.truncnorm(-0.5, 2.5, 1, 2), 0),
        ("truncated_normal(0, 1, 10, 1e9)", stats.truncnorm(10, np.inf), 0),
        ("choice([0, 1], [1 - a / 25, a / 25])", stats.bernoulli(0.2), 0),
        ("markov([[1 - a / 50, a / 50], [0.3, 0.7]])", stats.bernoulli(0.25), 0.6),
        ("ar1(1, 2, 0.8)", stats.norm(1, 2), 0.8),
        ("ar1(0, 1, -0.5)", stats.norm(0, 1), -0.5),
        ("normal(0, 1) + normal(0, 1)", stats.norm(0, 2**0.5), 0),
        ("choice([0, 1, 2])", stats.randint(0, 3), 0),
        ("choice([0, 1], [0.8, 0.2])", stats.bernoulli(0.2), 0),
        (CHAIN, stats.bernoulli(0.25), 0.6),
    ],
)
def test_moments_and_autocorrelation(text, law, rho):
    long, wide = signal(text)[:, 0], signal(text, 1, replicates=20_000)
    for values, memory in ((long, (1 + abs(rho)) / (1 - abs(rho))), (wide[0], 1)):  # stationary from time 0
        error = 4.5 * np.sqrt(memory / len(values))
        assert values.mean() == pytest.approx(law.mean(), abs=error * law.std())
        assert values.var() == pytest.approx(law.var(), rel=error * np.sqrt(2 + law.stats("k")))
    assert lag_one(long) == pytest.approx(rho, abs=0.012)
    assert lag_one(wide[0]) == pytest.approx(0, abs=0.03)  # between neighbouring replicates
    if hasattr(law, "pdf"):
        assert stats.kstest(long[::50], law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("text, rho", [("ar1(0, 1, 0.8)", 0.8), (CHAIN, 0.6), ("uniform(0, 1)", 0)])
def test_block_boundaries_leave_no_trace(text, rho, monkeypatch):
    whole = signal(text, 400, replicates=500)
    monkeypatch.setattr("ipmfast.simulation.driver.Driver._most_rows", lambda _: 7)
    cut = signal(text, 400, replicates=500)
    assert np.array_equal(cut, whole)
    assert np.corrcoef(cut[6:-1:7].ravel(), cut[7::7].ravel())[0, 1] == pytest.approx(rho, abs=0.025)


def test_each_seed_replicate_and_name_has_its_own_stream():
    text = "ar1(0, 1, 0.5)"
    few, many = signal(text, 100, replicates=4), signal(text, 300, replicates=9, threads=2)
    assert np.array_equal(few, many[:101, :4])
    both = PROBE.simulate(100, {"b": text, "a": text}, seed=1)
    assert np.array_equal(both["a"][:, 0], few[:, 0])
    others = [few[:, 1], both["b"][:, 0], signal(text, 100, seed=2)[:, 0]]
    assert not any(np.isin(other, few[:, 0]).any() for other in others)


def test_a_drawn_seed_is_recorded_and_repeats_the_run():
    first, second = (PROBE.simulate(10, {"a": "uniform(0, 1)"}) for _ in range(2))
    assert first.seed != second.seed
    assert np.array_equal(signal("uniform(0, 1)", 10, first.seed), first["a"])


def test_signals_can_share_draws_and_use_parameters():
    run = PROBE.simulate(100_000, {"e": "normal(0, 1)", "a": "a + e", "b": "0.6 * e + normal(0, 0.8)"}, seed=1)
    assert run["a"].mean() == pytest.approx(5, abs=0.02) and "e" not in run.names
    assert np.corrcoef(run["a"][:, 0], run["b"][:, 0])[0, 1] == pytest.approx(0.6, abs=0.01)
    assert signal("shift[t % 3]", 4)[:, 0].tolist() == [10, 20, 30, 10, 20]
    assert set(signal("markov([[0, 1], [1, 0]], [7, 9])", 9)[:, 0]) == {7, 9}


def test_arrays_and_functions():
    data = np.arange(10.0) ** 2
    for given in (data, list(data), lambda t: t**2, lambda t: data[t], lambda t: float(t) ** 2, "t^2"):
        assert signal(given, 10)[:10, 0].tolist() == data.tolist()
    assert signal(data, 10)[-1, 0] == 81  # the last row leads nowhere, and repeats the one before
    assert np.array_equal(signal(np.c_[data, -data], 9, replicates=2), np.c_[data, -data])
    assert signal(data[:3], 6, short_series="cycle")[:, 0].tolist() == [0, 1, 4, 0, 1, 4, 0]
    run = PROBE.simulate(3000, {"a": data, "b": -data}, short_series="resample", replicates=2, seed=1)
    assert np.array_equal(run["a"], -run["b"]) and set(run["a"][:, 0]) == set(data)
    assert not np.array_equal(run["a"][:, 0], run["a"][:, 1])


@pytest.mark.parametrize(
    "forcing, message",
    [
        ({"uu": "1"}, 'did you mean "u"'),
        ({"u": "unifrom(0, 1)"}, 'did you mean "uniform"'),
        ({"u": "1 + rain"}, 'unknown name "rain"'),
        ({"u": "uniform(2, 1)"}, "low <= high"),
        ({"u": "normal(1, -1)"}, "cannot be negative"),
        ({"u": "ar1(1, 0.1, 2)"}, "rho from -1 to 1"),
        ({"u": "markov([[0.5, 0.6], [1, 0]])"}, "sum to 1"),
        ({"u": "choice(1)"}, "takes a list"),
        ({"u": "v", "v": "u"}, "circle"),
        ({"u": np.ones(99)}, "too short, with 99 values for 1,000,000,000 steps"),
        ({"u": [1, np.nan]}, "must be finite"),
        ({"u": "log(t)"}, "at step 0, the forcing of u is -inf"),
        ({"u": "normal(1, 0.22)"}, r"at step [\d,]+, u is -.*needs u of 0 or more"),
        ({"u": "1 - t / 3e6"}, "at step 3,000,001, u is -"),
        ({"v": "-0.1"}, "v is -0.1; immigration cannot be negative"),
        ({"u": lambda t: 1 / 0}, "raised ZeroDivisionError"),
    ],
)
def test_bad_forcing_is_refused_before_the_long_work(forcing, message, tmp_path):
    with pytest.raises(InputError, match=message):
        ipmfast.thistle().discretize().simulate(1e9, forcing, seed=1, every=1e6, output="run.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("engine", ["auto", "direct"])
def test_u_must_suit_f_but_not_past_the_end(engine):
    system = ipmfast.load("thistle-power").discretize()
    assert system.simulate(20, {"u": "1 - t / 20"}, engine=engine).finished
    with pytest.raises(InputError, match="at step 20, u is 0; the power law needs u above 0"):
        system.simulate(21, {"u": "1 - t / 20"}, engine=engine)
    with pytest.raises(InputError, match="at step 0, the recruitment f is -1 at y = 1"):
        ipmfast.lure([[0.5]], [1], [1], "y - 2").discretize().simulate(5, engine=engine)


def test_random_functions_and_masked_values_are_refused():
    for given, message in (
        (lambda t: np.random.uniform(), "different values"),
        (np.ma.masked_equal([1, 9, 1], 9), r"masked value at \[1\]"),
    ):
        with pytest.raises(InputError, match=message):
            signal(given, 2)


@pytest.mark.parametrize(
    "function",
    [lambda t: np.linspace(1, 2, len(t)), lambda t: np.cumsum(t), lambda t: np.random.default_rng(1).random(len(t))],
)
def test_a_function_whose_values_depend_on_the_block_is_refused(function):
    with pytest.raises(InputError, match="different values for the same t"):
        ipmfast.thistle().discretize(20).simulate(50, {"u": function})


def test_a_function_may_index_a_series_as_short_as_the_run():
    run = ipmfast.thistle().discretize(20).simulate(3, {"u": lambda t: np.array([1.0, 2, 3])[t]})
    assert run.u[:3, 0].tolist() == [1, 2, 3] and "u" in run and "v" not in run


def test_forcing_what_nothing_uses_gets_a_warning():
    system = ipmfast.lure([[0.5]], [1], [1], "3 * y / (1 + y)").discretize()
    with pytest.warns(ipmfast.ModelWarning, match="nothing in the model uses u"):
        system.simulate(5, {"u": "uniform(0, 9)"})
    assert system.simulate(5, {"u": "uniform(0, 9)", "v": "u"}).v.all()
