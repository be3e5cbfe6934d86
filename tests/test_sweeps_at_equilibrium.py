"""Sweeps of density-dependent models: their observables, their starts, and the checks at their equilibria."""

import numpy as np
import pytest
from test_sweeps import ROWS, warnings_of

import ipmfast
from ipmfast.cli import main


def harvested(by_recruitment):
    """Beverton and Holt's stock, whose equilibrium is 100 (2 / (0.5 + harvest / 2) - 1) fish."""
    flows = [{"from": "fish", "to": "fish", "kind": "survival", "rate": "0.5 * (1 - harvest)"}]
    recruitment = {"offspring": {"fish": 1}, "recruits": {"fish": 1}, "establishment": "beverton_holt(200, 100)"}
    if not by_recruitment:
        flows.append({"from": "fish", "to": "fish", "kind": "reproduction", "rate": "200 / (100 + N)"})
    return ipmfast.Model(
        parameters={"harvest": 0.1},
        states={"fish": {"initial": 1}},
        observables={"N": {"fish": 1}, "catch": {"fish": "harvest"}},
        transitions=flows,
        recruitment=recruitment if by_recruitment else None,
    )


@pytest.mark.parametrize("by_recruitment", [False, True])
def test_a_sweep_gives_the_observables_at_the_equilibrium(by_recruitment):
    system = harvested(by_recruitment).discretize()
    harvest = np.linspace(0, 0.9, 70)
    catch = harvest * 100 * (4 / (1 + harvest) - 1)
    sweep = system.sweep(harvest=harvest)
    np.testing.assert_allclose(sweep.observables["catch"], catch, rtol=1e-9)
    assert list(sweep.to_pandas("total", "catch")) == ["harvest", "total", "catch"]
    assert sweep.interval("N") == pytest.approx(sweep.interval("total"))
    assert system.threshold("harvest", (0, 0.9), "N", 150) == pytest.approx(0.6)


def test_the_command_gives_an_observable_with_its_interval(tmp_path, capsys):
    harvested(by_recruitment=False).save(tmp_path / "fish.toml")
    (tmp_path / "draws.csv").write_text("harvest\n0.6\n0.6\n")
    assert main(["sweep", str(tmp_path / "fish.toml"), str(tmp_path / "draws.csv"), "--quantity", "catch"]) == 0
    assert capsys.readouterr().err.splitlines()[1].split() == ["catch", "90", "90", "to", "90"]


def crowded_flock(births, weight="1", initial="10", **parameters):
    """One number, half of which survives."""
    flow = {"from": "flock", "to": "flock"}
    return ipmfast.Model(
        parameters=parameters,
        states={"flock": {"initial": initial}},
        observables={"N": {"flock": weight}},
        transitions=[{**flow, "kind": "survival", "rate": 0.5}, {**flow, "kind": "reproduction", "rate": births}],
    ).discretize()


@pytest.mark.parametrize("rows", [3, ROWS])
@pytest.mark.parametrize(
    ("system", "births"),
    [
        (lambda: crowded_flock("20 / N", weight="1 + a", a=0), lambda a: 2 / (1 + a)),
        (lambda: crowded_flock("20 / N", initial="10 + a", a=0), lambda a: 20 / (10 + a)),
        (lambda: crowded_flock("20 / (a + N)", a=0), lambda a: 20 / np.where(a > 0, a, 10)),
        (lambda: crowded_flock("20 / (a + N)", a=1), lambda a: 20 / np.where(a > 0, a, 10)),
        (lambda: crowded_flock("2 * N^-a", a=0), lambda a: 2 * 10**-a),
    ],
)
def test_a_row_that_is_not_defined_at_no_density_is_taken_at_its_own_start(system, births, rows):
    values = np.arange(rows) / 2
    np.testing.assert_allclose(system().sweep(a=values).growth_rate, 0.5 + births(values), rtol=1e-12)


def test_rows_that_share_their_start_are_taken_together(taken_alone):
    values = np.linspace(1, 30, ROWS)
    np.testing.assert_allclose(crowded_flock("a / N", a=20).sweep(a=values).growth_rate, 0.5 + values / 10, rtol=1e-12)
    assert not taken_alone


def test_a_table_of_totals_and_jacobians_seeks_each_equilibrium_once(taken_alone):
    sweep = stunted(0).sweep(stunting=[0, 1e-9])
    taken_alone.clear()
    assert sweep.to_pandas("total", "jacobian_radius").notna().all(axis=None)
    assert len(taken_alone) == 2


def stunted(stunting, births="exp(-0.01 * N)"):
    """In a crowd, plants shrink until they fall out of the domain."""
    flow = {"from": "plants", "to": "plants"}
    growth = "normal(1.5 + 0.7 * x - stunting * N / (N + 10), 0.7)"
    return ipmfast.Model(
        parameters={"stunting": stunting, "timing": 1},
        states={"plants": {"domain": [-2, 12], "initial": 1, "mesh": 40}},
        observables={"N": {"plants": 1}},
        transitions=[
            {**flow, "kind": "survival", "rate": "logistic(0.3 * x - 0.5)", "size": growth},
            {**flow, "kind": "reproduction", "rate": births, "size": "normal(2, 0.6)"},
        ],
    ).discretize()


@pytest.mark.parametrize("rows", [3, ROWS])
def test_equilibria_are_checked_at_their_own_densities_once(rows):
    stunting = np.full(rows, 0.1)
    stunting[1] = 3.5
    sweep = stunted(0.1).sweep(stunting=stunting)
    (message,) = warnings_of(lambda: (sweep.total, sweep.jacobian_radius))
    assert f"1 of {rows} equilibria of the sweep is doubtful. The first is at stunting = 3.5: at N = 52.8" in message


@pytest.mark.parametrize(
    "question",
    [
        lambda system: system.analyze().jacobian_radius,
        lambda system: system.analyze().equilibria,
        lambda system: system.threshold("stunting", (0, 3.5), "total", 60),
        lambda system: system.analyze().sensitivity(),
        lambda system: system.invasion(stunting=3),
    ],
)
def test_whatever_rests_on_an_equilibrium_is_checked_there(question):
    (message,) = warnings_of(lambda: question(stunted(3.5)))
    assert "falls outside [-2, 12]" in message


def test_an_ess_is_checked_at_its_own_equilibrium():
    system = stunted(3.5, births="exp(-0.01 * N - (timing - 0.9)^2)")
    with pytest.warns(ipmfast.ModelWarning, match="at N = 52.8.*falls outside"):
        assert system.ess("timing", (0.5, 1.4)) == pytest.approx(0.9)
