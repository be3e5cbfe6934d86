import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tests run side by side
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder_and_always_reducing(tmp_path, monkeypatch):
    monkeypatch.setattr("ipmfast.engine.nodes.SEARCH_SHARE", 1e9)  # or runs as short as these would skip the nodes
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def taken_alone(monkeypatch):
    """The values of each row of a sweep that no fast method has taken."""
    from ipmfast.analysis.sweeps import job

    rows = []
    matrices_at = job.matrices_at

    def noting(discrete, changes):
        rows.append(changes)
        return matrices_at(discrete, changes)

    monkeypatch.setattr(job, "matrices_at", noting)
    return rows
