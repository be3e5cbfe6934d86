"""Pages, windows and tasks: however a run is cut up, its records and summary are those of its series."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kill_and_resume import differences
from twin import assert_agrees

import ipmfast
from ipmfast.kernels.ledger import PAGE_ROWS
from ipmfast.kernels.tally import extremes
from ipmfast.simulation.workers import shrinking_edges

U = {"u": "uniform(0.5, 1.5)"}
STEPS = 2 * PAGE_ROWS + 77
CASES = {
    "in turn": (ipmfast.veratrum(), U | {"v": "lognormal(-1, 1)"}, 2),
    "in lanes": (ipmfast.thistle(), U, 11),
    "linear": (ipmfast.load("thistle-linear", establishment_probability=0.03), U, 2),
    "varying rates": (ipmfast.thistle(), {"survival_intercept": "normal(-0.62, 0.3)"}, 35),
}


@pytest.mark.parametrize("case", CASES)
def test_records_summary_and_falls_follow_from_the_series(case):
    model, forcing, replicates = CASES[case]
    system = model.discretize(48)
    burn_in = PAGE_ROWS + 3
    options = {"replicates": replicates, "seed": 3, "threads": 1, "burn_in": burn_in}
    totals = system.simulate(STEPS, forcing, **options).total
    counted = totals[burn_in:]
    threshold = float(np.median(counted.min(axis=0)))
    run = system.simulate(STEPS, forcing, every=37, threshold=threshold, **options)

    assert np.array_equal(run.total, totals[run.time])
    assert np.array_equal(run.summary["total"].minimum, counted.min(axis=0))
    np.testing.assert_allclose(run.summary["total"].mean, counted.mean(axis=0), rtol=1e-12)
    assert run.summary["total"].histogram()[0].sum() == counted.size
    below = counted < threshold
    assert np.array_equal(run.summary.first_fall(), np.where(below.any(axis=0), burn_in + below.argmax(axis=0), np.inf))


@pytest.mark.parametrize("case", ["in turn", "in lanes"])
def test_several_pages_agree_with_the_twin(case):
    model, forcing, replicates = CASES[case]
    assert_agrees(model, 48, steps=STEPS, forcing=forcing, replicates=replicates, threads=1, state_every=None)


@pytest.mark.parametrize("case", ["in turn", "in lanes"])
def test_the_pipeline_changes_no_bit(case):
    """A block from which a state is stored does not go through it."""
    model, forcing, _ = CASES[case]
    system = model.discretize(48)
    piped = system.simulate(STEPS, forcing, seed=1)
    plain = system.simulate(STEPS, forcing, seed=1, state_every=8)
    assert np.array_equal(piped.total, plain.total)
    assert np.array_equal(piped.summary.mean_state(), plain.summary.mean_state())


def test_shrinking_tasks_change_no_bit():
    system = ipmfast.thistle().discretize(48)
    for threads in (1, 2):
        system.simulate(300, U, replicates=150, threshold=300, seed=1, threads=threads, output=f"{threads}.h5")
    assert differences("1.h5", "2.h5") == []


def test_the_first_fault_is_named_whichever_thread_meets_it():
    system = ipmfast.lure([[0, 0], [0.5, 0.6]], [1, 0], [1, 2], "y / (1 + y) * (1.5 - u)").discretize()
    u = np.ones((100, 150))
    u[60, 3] = u[40, 120] = u[40, 149] = 2
    messages = set()
    for threads in (1, 2, 3):
        with pytest.raises(ipmfast.InputError, match=r"step 40.*replicate 120") as caught:
            system.simulate(100, {"u": u}, replicates=150, threads=threads)
        messages.add(str(caught.value))
    assert len(messages) == 1


@given(st.integers(1, 70), st.integers(0, 20_000))
def test_tasks_cover_each_replicate_once(threads, more):
    edges = shrinking_edges(threads + more, threads)
    assert edges[0] == 0 and edges[-1] == threads + more
    assert all(first < stop for first, stop in pairwise(edges))


@given(st.lists(st.floats(), min_size=1, max_size=30))
def test_extremes(numbers):
    values = np.array(numbers)
    np.testing.assert_array_equal(extremes(values), (values.min(), values.max()))
