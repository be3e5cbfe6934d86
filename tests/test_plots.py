import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import command
from matplotlib.figure import Figure

import ipmfast
from ipmfast.published.figures import FIGURES


def drawn(plot, *args):
    ax = Figure().subplots()
    assert plot(*args, ax=ax) is ax and ax.get_xlabel() and ax.get_ylabel() and ax.has_data()
    ax.figure.savefig("figure.png", dpi=30)
    return ax


def test_every_kind_draws_on_the_given_axes_and_names_stay_text():
    system = ipmfast.Model(**ipmfast.thistle().parts | {"name": r"$\costs{ 5$"}).discretize(30)
    run = system.simulate(50, {"u": "lognormal(0, 1)"}, replicates=6, state_every=5, threshold=100)
    for kind in ("trajectory", "sizes", "stationary", "extinction"):
        assert drawn(run.plot, kind).get_title() == r"$\costs{ 5$"
    for model in (system, ipmfast.load("refuge").discretize()):
        for kind in ("distribution", "kernel", "recruitment", "K", "elasticity", "sensitivity", "reproductive_value"):
            drawn(model.analyze(u=(0.9, 1.1)).plot, kind)
    drawn(system.sweep(delta=[0, 1, 2]).plot, "y")
    drawn(system.bifurcation("delta", [0, 1], burn_in=5).plot)
    assert run.plot().get_ylabel() == "total"


def test_the_rates_and_surfaces_show_the_models_own_numbers():
    soay = ipmfast.load("soay")
    analysis = soay.discretize(3000).analyze()
    panels = analysis.plot("rates", ax=Figure().subplots()).figure.axes
    assert [panel.get_ylabel() for panel in panels] == ["survival", "breeding", "next size", "size of offspring"]
    x, survival = panels[0].lines[0].get_data()
    np.testing.assert_allclose(survival, 1 / (1 + np.exp(9.65 - 3.77 * x)))
    np.testing.assert_allclose(panels[2].lines[0].get_ydata(), 1.41 + 0.557 * x, atol=1e-3)
    assert drawn(analysis.plot, "rates", "breeding").get_ylabel() == "breeding"

    for each in (analysis, soay.discretize(80).analyze()):  # the height of a surface is that of any mesh
        assert drawn(each.plot, "elasticity").collections[0].get_array().mean() * 2.1**2 == pytest.approx(1, rel=1e-3)


def test_draws_are_shown_with_their_interval():
    sweep = ipmfast.load("soay").discretize(50).sweep({"survival_intercept": np.linspace(-10, -9.5, 20)})
    ax = drawn(sweep.plot)
    assert ax.get_xlabel() == "growth rate" and sum(bar.get_height() for bar in ax.containers[0]) == 20
    assert "{:.4g} to {:.4g}".format(*sweep.interval("growth_rate")) in ax.get_legend().get_texts()[0].get_text()


def test_a_long_run_is_read_in_pieces_and_keeps_its_extremes(monkeypatch):
    monkeypatch.setattr("ipmfast.plots.runs.BLOCK", 50_000)
    run = ipmfast.thistle().discretize(30).simulate(3e6, {"v": "1e5 * (t == 1234567)"}, output="run.h5")
    drawn(run.plot)
    tracemalloc.start()
    heights = drawn(run.plot).collections[0].get_paths()[0].vertices[:, 1]
    assert tracemalloc.get_traced_memory()[1] < 6e6  # the series is 24e6
    tracemalloc.stop()
    assert (heights.min(), heights.max()) == (np.min(run.total), np.max(run.total))


def test_the_plot_command(capsys):
    ipmfast.veratrum().discretize().simulate(30, output="run.h5")
    assert command(capsys, "plot", "run.h5", "--name", "y", "--log")[:2] == (0, "run.png\n")
    assert command(capsys, "plot", "thistle", "--kind", "kernel", "-o", "k.svg")[0] == 0
    assert Path("run.png").read_bytes()[1:4] == b"PNG" and "<svg" in Path("k.svg").read_text()
    for arguments, message in (
        (["run.h5"], "already exists"),
        (["run.h5", "--kind", "kernel"], "unknown plot of a run"),
        (["run.h5", "--rule", "midpoint"], "--rule are for a model"),
        (["soay", "--kind", "recruitment"], "needs a [recruitment]"),
    ):
        status, _, error = command(capsys, "plot", *arguments)
        assert status == 2 and message in error


@pytest.mark.filterwarnings("error")
def test_reproduce_draws_the_papers_figures(capsys):
    status, out, err = command(capsys, "reproduce", "-o", "figures")
    assert status == 0 and "agrees" in out and "differs" in out and "warning" not in err
    assert {path.stem for path in Path("figures").iterdir()} == set(FIGURES) and len(FIGURES) == 15


def test_sizes_past_the_range_of_a_float_are_not_passed_over_in_silence():
    with pytest.warns(ipmfast.ModelWarning, match="log_total"):
        run = ipmfast.load("thistle-linear").discretize().simulate(5000)
    with pytest.warns(ipmfast.ModelWarning, match="by time 5,000"):
        assert [line.get_label() for line in run.plot("sizes").lines] == ["time 0"]


def test_the_sizes_of_a_run_are_drawn_with_the_names_of_its_stages():
    stages = ["seed", r"$\costs{ 5$"]
    system = ipmfast.matrix([[0, 2], [0.3, 0.5]], stages=stages).discretize()
    image = drawn(system.simulate(10, state_every=1).plot, "sizes")
    assert [label.get_text() for label in image.get_yticklabels()] == stages
    lines = drawn(system.simulate(10).plot, "sizes")
    assert [label.get_text() for label in lines.get_xticklabels()] == stages


def test_a_bifurcation_diagram_of_few_values_has_dots_that_can_be_seen():
    diagram = ipmfast.thistle().discretize(30).bifurcation("delta", [0, 1, 2], burn_in=5)
    assert drawn(diagram.plot).lines[0].get_markersize() >= 3


def test_the_sweep_of_a_linear_model_draws_its_growth_rate_with_a_line_for_each_case():
    sweep = ipmfast.load("soay").discretize(40).sweep(growth_intercept=[[1.39], [1.4], [1.41]], growth_sd=[0.07, 0.08])
    ax = drawn(sweep.plot)
    assert [line.get_label() for line in ax.lines] == ["growth_sd = 0.07", "growth_sd = 0.08"]
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], sweep.growth_rate.T)
