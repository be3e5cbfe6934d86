"""A run that format 1's release began goes on with the same model and draws, or is refused."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from helpers import quiet
from released_functions import JOBS, SERIES, STEPS, run

import ipmfast

pytestmark = quiet


@pytest.fixture
def totals():
    """Unpack the release's files here, and give its totals for the longer runs."""
    with tarfile.open(Path(__file__).parent / "formats" / "functions-1.tar.xz") as archive:
        archive.extractall(filter="data")
    return json.loads(Path("totals.json").read_text())


@pytest.mark.parametrize("job", ["two lengths", "one length", "now traced", "ones", "default is the value"])
def test_it_can_be_extended_again_and_again(job, totals):
    model, _ = JOBS[job]
    assert ipmfast.open(f"{job}.h5").steps_done == STEPS
    for times in (2, 3, 4):
        extended = ipmfast.resume(f"{job}.h5", steps=times * STEPS, model=model)
    np.testing.assert_allclose(extended.total[:, 0], totals[job], rtol=1e-9)


@pytest.mark.parametrize(
    "job, message", [("default is forced", 'kept its default for "a"'), ("collapsed", "a single number for many sizes")]
)
def test_it_is_refused_if_its_functions_now_mean_something_else(job, message, totals):
    model, _ = JOBS[job]
    with pytest.raises(ipmfast.InputError, match=message):
        ipmfast.resume(f"{job}.h5", steps=2 * STEPS, model=model)


def test_series_of_one_length_are_drawn_as_they_were(totals):
    np.testing.assert_allclose(run("one length", 4 * STEPS).total[:, 0], totals["one length"], rtol=1e-9)


def test_series_share_rows_only_with_those_of_their_own_length():
    forcing = {"u": SERIES["slope"], "v": SERIES["a"] + 2, "delta": np.arange(5.0)}
    system = ipmfast.thistle().discretize(20)
    options = {"short_series": "resample", "seed": 1}
    whole = system.simulate(4000, forcing, **options)
    correlations = np.corrcoef([whole[name][:, 0] for name in forcing])
    assert abs(correlations[0, 1]) < 0.05
    assert correlations[1, 2] == pytest.approx(1)

    system.simulate(100, forcing, output="run.h5", **options)
    np.testing.assert_array_equal(ipmfast.resume("run.h5", steps=4000).u, whole.u)
