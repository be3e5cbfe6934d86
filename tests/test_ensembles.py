"""Replicates on threads, processes and Dask."""

import multiprocessing
import os
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from helpers import command
from kill_and_resume import differences
from test_resume import CASES, interrupt_after

import ipmfast
from ipmfast.errors import WorkersLost

OPTIONS = {"replicates": 7, "seed": 3, "every": 3, "state_every": 100, "threshold": 60}


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster) as found,
    ):
        yield found


@pytest.mark.parametrize("case", CASES)
def test_threads_change_no_bit_and_a_replicate_is_the_same_in_any_batch(case):
    system, forcing, engine = CASES[case]
    for threads in (1, 3):
        batch = system.simulate(250, forcing, engine=engine, threads=threads, output=f"{threads}.h5", **OPTIONS)
    assert differences("1.h5", "3.h5") == []
    for count in (1, 4):
        fewer = system.simulate(250, forcing, engine=engine, **OPTIONS | {"replicates": count})
        for name in ("total", batch.states[0]):
            assert np.array_equal(fewer[name], batch[name][:, :count])


@pytest.mark.xdist_group("dask")
def test_dask_redoes_a_killed_workers_share_and_resumes(client, monkeypatch):
    system, forcing, _ = CASES["krylov"]
    system.simulate(3000, forcing, output="threads.h5", **OPTIONS)
    submit, calls, victims = client.submit, iter(range(10**9)), client.run(os.getpid)

    def killing(*args, **options):
        future = submit(*args, **options)
        if next(calls) == 10:  # with the third round's tasks on their way
            psutil.Process(min(victims.values())).kill()
        return future

    monkeypatch.setattr(client, "submit", killing)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(patch, 5, 300)
        system.simulate(3000, forcing, output="dask.h5", executor=client.get_executor(pure=False), threads=4, **OPTIONS)
    assert next(calls) > 11
    ipmfast.resume("dask.h5", executor=client)
    assert differences("threads.h5", "dask.h5") == []


@pytest.mark.xdist_group("dask")
@pytest.mark.filterwarnings("ignore:no signal is random")
def test_dask_runs_changing_kernels_functions_and_the_command_line(client, capsys):
    for case in ("gauss", "all parts"):
        system, forcing, _ = CASES[case]
        here, there = (system.simulate(120, forcing, executor=executor, **OPTIONS) for executor in (None, client))
        assert np.array_equal(here.total, there.total)
    system = ipmfast.lure([[0.5]], [1], [1], lambda u, y: float(u * y / (1 + y))).discretize()
    here, there = (
        system.simulate(50, {"u": lambda t: 1 + t % 3}, executor=executor, **OPTIONS) for executor in (None, client)
    )
    assert np.array_equal(here.total, there.total)
    with pytest.raises(ipmfast.InputError, match="at step 7 of replicate 0"):
        CASES["direct"][0].simulate(50, {"u": "7 - t - 0.5"}, executor=client, **OPTIONS)
    run = ("run", "thistle", "--steps", 99, "--replicates", 5, "--seed", 1, "--force", "u=uniform(1, 2)", "-o")
    assert (
        command(capsys, *run, "a.h5")[0]
        == command(capsys, *run, "b.h5", "--scheduler", client.scheduler.address)[0]
        == 0
    )
    assert differences("a.h5", "b.h5") == []


def test_any_executor_will_do(monkeypatch):
    monkeypatch.setattr("ipmfast.support.executors.SMALL_PAYLOAD", 0)  # so the worker has to ask for the job
    system, forcing, _ = CASES["krylov"]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert np.array_equal(
            system.simulate(99, forcing, executor=pool, **OPTIONS).y, system.simulate(99, forcing, **OPTIONS).y
        )


class Failing(ThreadPoolExecutor):
    def __init__(self, fails):
        super().__init__(1)
        self.fails, self.calls = fails, 0

    def submit(self, function, *args):
        self.calls += 1
        return super().submit(os.close, -1) if self.fails(self.calls) else super().submit(function, *args)


def test_a_failed_share_is_redone_and_a_missing_one_is_an_error(monkeypatch):
    system, forcing, _ = CASES["direct"]
    system.simulate(99, forcing, output="whole.h5", **OPTIONS)
    monkeypatch.setattr("ipmfast.simulation.driver.FIRST_CHECKPOINT", -1)
    interrupt_after(monkeypatch, -1, 20)
    with Failing(lambda call: call > 20) as pool, pytest.raises(WorkersLost, match=r"failed 4 times.*ipmfast resume"):
        system.simulate(99, forcing, executor=pool, output="cut.h5", **OPTIONS)
    assert ipmfast.open("cut.h5").total.min() > 0
    with Failing(lambda call: call % 5 == 0) as pool:
        ipmfast.resume("cut.h5", executor=pool)
    assert differences("whole.h5", "cut.h5") == []


def test_a_lost_scheduler_ends_the_wait():
    class Orphaned:
        _client = SimpleNamespace(status="closed")

        def submit(self, *_):
            return Future()

    with pytest.raises(WorkersLost, match="scheduler is lost"):
        CASES["direct"][0].simulate(9, executor=Orphaned())
