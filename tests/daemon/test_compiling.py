"""The first start says that it compiles, and a second process shares the work."""

import logging
import subprocess

import numba

from phasord.daemon import _compiling
from phasord.daemon._compiling import compiling
from tests.support.data import ROOT


def test_only_a_start_that_compiles_tells_of_it_and_takes_a_second_process(monkeypatch, caplog):
    started, statuses, start = [], [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    monkeypatch.setattr(_compiling, "_TELL_EVERY_S", 0.0)
    monkeypatch.setattr(_compiling.os, "cpu_count", lambda: 2)
    caplog.set_level(logging.INFO, _compiling.__name__)

    def double(number):
        return 2 * number

    double.__module__ = _compiling.__name__
    compiled = numba.njit(double)
    for _ in range(2):
        with compiling(ROOT / "config/phasord.toml", statuses.append):
            assert compiled(2) == 4
    assert statuses == ["Compiling kernels, 1 so far"]
    assert "later starts load them" in caplog.text
    assert [process.poll() is None for process in started] == [False]


def test_the_second_process_compiles_a_site_without_a_failure(caplog):
    _compiling._compile_from_the_end(ROOT / "config/phasord.toml")
    assert [record for record in caplog.records if record.levelno >= logging.ERROR] == []
