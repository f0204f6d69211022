"""The benchmarks that build their own sets by hand still fit the code. Their times are not judged."""

import subprocess
import sys

import pytest

from tests.support.data import ROOT


@pytest.mark.long
@pytest.mark.parametrize("name", ["connections", "events", "incidents", "oscillations"])
def test_a_benchmark_runs_to_its_table(name):
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", name], cwd=ROOT, capture_output=True, text=True
    )
    assert (done.returncode, "| --- |" in done.stdout) == (0, True), done.stderr
