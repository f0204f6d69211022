"""What a user installs."""

import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
import typer

from phasord.cli._app import app
from tests.support.data import ROOT
from tests.support.manual import run_examples

FOLDERS = ("cli", "config", "daemon", "grid", "history", "kernels", "protocol", "simulator")


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1800, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, so that no leftover of an earlier build can get into the wheel."""
    copy = tmp_path_factory.mktemp("source")
    for name in FOLDERS:
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_every_file_of_the_tree_under_one_namespace(source, wheel):
    tree = {
        f"phasord/{path.relative_to(source)}"
        for name in FOLDERS
        for path in (source / name).rglob("*")
        if path.is_file()
    }
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name} == tree


def test_every_package_is_listed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        path.parent.relative_to(ROOT).parts for name in FOLDERS for path in (ROOT / name).rglob("__init__.py")
    ]
    assert sorted(listed) == sorted(".".join(["phasord", *parts]) for parts in found)


def test_help_answers_without_the_numerical_libraries():
    script = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); from phasord.cli import main; main()"
    words = run(sys.executable, "-c", script, "--help").split()
    assert {"replay", "contingencies", "typer"} <= set(words)
    assert not {"numba", "numpy", "scipy"} & set(words)


@pytest.mark.long
@pytest.mark.parametrize("way", ["wheel", "git"])
def test_installed_outside_the_checkout_the_demo_and_the_tutorial_run(tmp_path, wheel, way):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(tmp_path / "venv/bin/pip", "install", "--quiet", wheel if way == "wheel" else f"git+file://{ROOT}")
    assert "10 of 10 buses observed" in run(
        tmp_path / "venv/bin/phasord", "demo", "--duration", 5, cwd=tmp_path
    )
    status, printed = run_examples(ROOT / "docs/tutorial.md", tmp_path, tmp_path / "venv/bin")
    assert (status, "Traceback" in printed) == (0, False), printed[-3000:]


# Between them these reach every dependency. The peers are left out, since they have bounds of their own.
TESTS_AT_LOWER_BOUNDS = [
    "tests/cli/test_check.py",
    "tests/cli/test_decode_and_replay.py",
    "tests/cli/test_line.py",
    "tests/cli/test_place_command.py",
    "tests/daemon/test_lines.py",
    "tests/daemon/test_live.py::test_118_pmus_on_six_streams_all_reach_redis_and_one_stream_may_stop",
    "tests/daemon/test_supervision.py",
    "tests/daemon/test_table_recordings.py",
    "tests/grid/test_tables.py",
]


@pytest.mark.long
def test_with_every_dependency_at_its_lower_bound_the_commands_and_the_daemon_work(tmp_path, wheel):
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    oldest = [dependency.replace(">=", "==") for dependency in dependencies]
    assert all("==" in dependency.partition(";")[0] for dependency in oldest)
    programs = tmp_path / "venv/bin"
    run(sys.executable, "-m", "venv", programs.parent)
    run(programs / "pip", "install", "--quiet", "--no-compile", f"{wheel}[test]", *oldest)
    for command in typer.main.get_command(app).commands:
        assert "Usage" in run(programs / "phasord", command, "--help")
    run(programs / "python", "-W", "error::UserWarning", "-c", "import phasord.daemon._service")
    options = "-q", f"--basetemp={tmp_path / 'inner'}"
    run(programs / "pytest", *options, *TESTS_AT_LOWER_BOUNDS, cwd=ROOT)
    status, printed = run_examples(ROOT / "docs/tutorial.md", tmp_path, programs)
    assert (status, "Traceback" in printed) == (0, False), printed[-3000:]
