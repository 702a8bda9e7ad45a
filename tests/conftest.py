import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# As the command does. Idle BLAS threads spin, and take the cores from the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _share_of_the_cores(monkeypatch):
    """Parallel test processes fill the cores already, and threads on top of that only add work.

    Tests that name a number of threads get it, and the processes that tests start see all cores.
    """
    if hasattr(os, "sched_getaffinity"):
        cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
        monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(cores[::workers]))


@pytest.fixture(scope="session")
def data():
    """The folder of public test data, which is not part of the project."""
    folder = Path(os.environ.get("SAF_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public test data is absent; point SAF_DATA at it")
    return folder
