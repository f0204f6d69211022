import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Seeded, and without deadlines: the first example may pay for compiling a kernel.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _keep_out_of_the_users_state_folder(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state-home"))
    for name in ("STATE_DIRECTORY", "NOTIFY_SOCKET", "CREDENTIALS_DIRECTORY", "PHASORD_REDIS_URL"):
        os.environ.pop(name, None)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"nothing may be skipped in CI: {report.longrepr}"
    return report


@pytest.fixture
def small_disk(tmp_path):
    """A file system of 1 MiB, mounted in a namespace of the test's own."""
    from tests.support.devices import unshared  # here, as they import the whole daemon
    from tests.support.live import Process

    (point := tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=1m none "$0" && echo mounted && exec sleep 300'
    with Process([*unshared("--mount"), "sh", "-c", script, point], tmp_path / "mount.log") as holder:
        holder.wait_for_log("mounted", 20)
        yield Path(f"/proc/{holder.process.pid}/root{point}")
