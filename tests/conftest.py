import os

import pytest


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Tests run side by side, so each keeps to one core unless it asks for threads.
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")


def pytest_configure():
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
