"""Values computed outside this project with plain NumPy, each matched to its last digit."""

import numpy as np
import pytest
from helpers import appendix_b, quiet

import ipmfast
from ipmfast import load
from ipmfast.published.numbers import carter_parameters, comparisons


def assert_digits(found, *texts):
    for value, text in zip(found, texts, strict=True):
        assert value == pytest.approx(float(text), rel=0, abs=0.51 * 10.0 ** -len(text.partition(".")[2]))


def converged(name, **parameters):
    return load(name, **parameters).discretize(400, "gauss")


def test_thistle():
    found, power = converged("thistle").analyze(), converged("thistle-power").analyze()
    assert_digits([found.spectral_radius, found.stability_radius], "0.452827864256", "0.0216039006119")
    assert_digits([power.equilibrium.y, power.equilibrium.total], "111396.670396", "5081.07715179")
    assert_digits([converged("thistle-linear").analyze().growth_rate], "1.32935691481")
    assert load("thistle").discretize(1000).analyze().stability_radius == pytest.approx(
        found.stability_radius, rel=1e-10
    )


@pytest.mark.parametrize(
    "shift, radius, delta", [(0, "0.715461655691", "33.1172443599"), (2, "0.276219199668", "12.7856170342")]
)
def test_eagers_threshold(shift, radius, delta):
    system = converged("thistle", delta=1, competition_shift=shift)
    found = system.threshold("delta", (1, 100), "competition_radius", "stability_radius")
    assert_digits([system.analyze().competition_radius, found], radius, delta)


@pytest.mark.parametrize(
    "delta, shift, verdict, values",
    [
        (0, 2, "equilibrium", ("9408.131062", "429.128084", "0.61245481")),
        (1, 0, "undecided", ("9132.372242", "416.550044", "0.62963406")),
        (25, 0, "undecided", ("5361.083079", "244.532235", "0.74241935")),
        (100, 0, "undecided", ("2340.578614", "106.759569", "0.78437615")),
        (25, 2, "persistence", ("3183.453658", "145.205181", "0.78339123")),
    ],
)
def test_thistle_equilibria(delta, shift, verdict, values):
    found = converged("thistle", delta=delta, competition_shift=shift).analyze()
    assert_digits([found.equilibrium.y, found.equilibrium.total, found.jacobian_radius], *values)
    assert found.verdict == verdict and ("(A4)" in found.reason) == (shift == 0)


@pytest.mark.parametrize(
    "seeds, mesh, rule, values",
    [
        ((1.5, 1.4), 30, "galerkin", ("0.943258805", "22.255147717", "0.0449334245", "3.524225604", "13.768955183")),
        ((2.01, 1.68), 30, "galerkin", ("0.943258805", "87.847980654", "0.0113833009", "14.893649980", "54.843670657")),
        ((1.5, 1.4), 30, "midpoint", ("0.945256487", "23.061063661", "0.0433631343", "3.663917701", "14.299905306")),
        ((1.5, 1.4), 2000, "midpoint", ("0.944272056", "22.598320881", "0.0442510753", "3.583708953", "13.997409819")),
    ],
)
def test_veratrum(seeds, mesh, rule, values):
    found = ipmfast.veratrum(seed_intercept=seeds[0], seed_slope=seeds[1]).discretize(mesh, rule).analyze()
    assert_digits(
        [found.spectral_radius, found.gain, found.stability_radius, found.equilibrium.y, found.equilibrium.total],
        *values,
    )
    assert (found.tau, found.verdict) == (3, "equilibrium")


def test_refuge():
    found = load("refuge").discretize().analyze()
    assert_digits([found.stability_radius, *found.equilibrium.counts], "1.000000000000", "1.791759", "1.194506")
    into, out, mu, u = 0.35, 0.6, 0.25, 1.1
    found = load("refuge", epsilon=into, epsilon_out=out, mu=mu, u=u).discretize().analyze()
    leaving = mu * (1 - into) + out * (1 - mu)
    assert found.gain == pytest.approx(leaving / (mu + out * (1 - mu)))  # (6.2)
    assert found.equilibrium.counts == pytest.approx(
        np.log(6 * u * found.gain) / u * np.array([1, into / leaving])
    )  # (6.6)
    assert load("refuge", ricker=0, k=2).discretize().analyze().equilibrium.y == pytest.approx(2.5)


@pytest.mark.parametrize("factor, verdict", [(0.999, "equilibrium"), (1, "persistence"), (1.001, "persistence")])
@pytest.mark.parametrize("u", [1, 1.3])
def test_rickers_sector_condition_ends_at_e_squared_p(factor, verdict, u):
    p = load("refuge", mu=0.2).discretize().analyze().stability_radius
    assert load("refuge", mu=0.2, u=u, **{"lambda": factor * np.e**2 * p / u}).discretize().analyze().verdict == verdict


def test_dormancy_and_chinook():
    found = load("dormancy", alpha=0.3, beta=0.6).discretize().analyze()
    assert (found.gain, found.tau) == (pytest.approx(1 - 0.3 + 0.3 * 0.6), 3)
    found = load("chinook").discretize().analyze()
    assert_digits([found.stability_radius, found.growth_rate], "1.671621664", "0.894024987")


@pytest.mark.parametrize("a", [0, 0.3, 2])
def test_franco_example_5_4(a):
    found = (
        ipmfast.lure([[0.5, 0.5, a], [0.5, 0, 0], [0, 0, 0]], [0, 0, 1], [0, 1, 1], "beverton_holt(6, 5)")
        .discretize()
        .analyze()
    )
    assert (found.gain, found.equilibrium.y) == pytest.approx((1 + 2 * a, 1 + 12 * a))
    assert (found.tau, found.conditions["P3"].holds, found.verdict) == (1, a > 0, "equilibrium")


@pytest.mark.parametrize("rule", ["midpoint", "galerkin"])
def test_appendix_b_is_not_called_persistent(rule):
    found = appendix_b("beverton_holt(5, 1)").discretize(rule=rule).analyze()
    assert found.g_zero > found.stability_radius and found.conditions["N2"].holds
    assert (found.verdict, found.tau, found.bounds.total[0]) == ("undecided", None, 0) and "P1 fails" in found.reason


@pytest.mark.parametrize("ricker", [0, 1])
def test_carters_equilibria_and_schur_cohn_conditions(ricker):
    drawn = carter_parameters("large", 5000)
    phi, gamma, sigma, c1, c2 = drawn.values()
    sweep, r0 = load("three-stage", ricker=ricker).discretize().sweep(**drawn), phi * gamma**2 / (1 - sigma)
    np.testing.assert_allclose(sweep.gain * sweep.g_zero, r0)
    assert np.array_equal(sweep.declines_when_rare, r0 < 1) and np.array_equal(np.isnan(sweep.y), r0 < 1)
    adults = (np.log(r0) if ricker else r0 - 1) / (c1 + c2 * gamma + gamma**2 / (1 - sigma)) * gamma**2 / (1 - sigma)
    np.testing.assert_allclose(sweep.y[r0 > 1], adults[r0 > 1])
    pull = -phi * adults / (r0 if ricker else r0**2)  # (4.3), then Lemma 8.3, from which (4.4) to (4.7) follow
    a2, a1 = -sigma - pull * c1, pull * (sigma * c1 - gamma * c2)
    a0 = pull * (gamma * sigma * c2 - gamma**2) - 1 + sigma
    stable = (np.abs(a2 + a0) < 1 + a1) & (np.abs(a2 - 3 * a0) < 3 - a1) & (a0**2 + a1 - a0 * a2 < 1)
    assert np.array_equal(sweep.locally_stable, stable & (r0 > 1))


@quiet
@pytest.mark.parametrize("seed", range(8))
def test_carters_lemma_and_theorems(seed):
    gamma, sigma, share, c1, c2 = np.random.default_rng(seed).uniform(0.1, 0.9, 5)
    neutral = (1 - sigma) / gamma**2

    def outcome(**parameters):
        system = load("three-stage", gamma=gamma, sigma=sigma, **parameters).discretize()
        return system.analyze(), system.simulate(100_000, every=1e5, state_every=1, burn_in=500, replicates=1)

    for ricker, most in ((1, 1 / np.e), (0, 1)):
        found, run = outcome(ricker=ricker, phi=60, c1=c1, c2=c2)  # Lemma 3.1
        ceilings = 60 * most * np.array([1, gamma, gamma**2 / (1 - sigma)]) * (1 + 1e-9)
        assert (np.array([run[key][500:].max() for key in run.states]) <= ceilings).all() and found.bounds.total[
            1
        ] <= ceilings.sum()
        found, run = outcome(ricker=ricker, phi=share * neutral, c1=c1, c2=c2)  # Theorem 4.1
        assert (found.verdict, run.total[-1, 0], found.net_reproductive_rate) == ("extinction", 0, pytest.approx(share))
    for phi, weight in ((neutral / (1 - share * sigma**3), 0), (30 * neutral, share * gamma / (1 + sigma))):  # 5.1, 5.2
        found, run = outcome(ricker=0, phi=phi, c1=0, c2=weight)
        adults = (phi / neutral - 1) / (weight * (1 - sigma) / gamma + 1)
        assert found.verdict == "equilibrium" and (found.equilibrium.y, run.y[-1, 0]) == pytest.approx(
            (adults, adults), rel=1e-4
        )


def test_reproduce_says_what_agrees_and_why_the_rest_differs():
    rows = comparisons()
    carter = [row.ours for row in rows if row.source.startswith("Carter")]
    assert carter == pytest.approx([25.3, 10.8, 72.0, 55.4, 73.5, 84.9], abs=0.3)
    differing = {row.published for row in rows if not row.agrees}
    assert differing >= {"0.067", "3609", "0.9413", "1.325", "18.78"} and differing.isdisjoint(
        {"0.0216", "3.52", "0.0114", "5000"}
    )
    assert all(row.agrees or (row.reason and "No reason" not in row.reason) for row in rows)
