"""The package as users install it: from a wheel or a git URL, and run in a folder of their own."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from compare_cases import read_csv
from places import ROOT

SOURCES = ("pyproject.toml", "README.md", "LICENSE", "d2d_gym", "agents", "baselines")
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation")


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def files_in(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path.as_posix() for path in paths if "__pycache__" not in path.parts}


def lend_compiled_code(package):
    """Spare the install a minute of compiling. Numba accepts a cache whose source has the same time stamp."""
    for installed in package.rglob("*.py"):
        name = installed.relative_to(package)
        original = (ROOT if name.parts[0] in ("agents", "baselines") else ROOT / "d2d_gym") / name
        shutil.copystat(original, installed)
        (installed.parent / "__pycache__").mkdir(exist_ok=True)
        for cached in original.parent.glob(f"__pycache__/{original.stem}.*.nb[ic]"):
            shutil.copy(cached, installed.parent / "__pycache__")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, so that building leaves nothing in the checkout."""
    folder = tmp_path_factory.mktemp("source")
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    copy = shutil.copytree(source, tmp_path_factory.mktemp("build") / "copy")
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", copy.parent, copy)
    return next(copy.parent.glob("*.whl"))


def test_the_wheel_holds_one_package_with_every_file(source, wheel):
    expected = {f"d2d_gym/{name}" for name in files_in(source / "d2d_gym")}
    for folder in ("agents", "baselines"):
        expected |= {f"d2d_gym/{folder}/{name}" for name in files_in(source / folder)}
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == expected
        weights = [entry for entry in archive.infolist() if "/weights/" in entry.filename]
    assert len(weights) == 8 and sum(entry.file_size for entry in weights) < 2e6


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url_installs_what_the_wheel_holds(source, wheel, tmp_path):
    repository = shutil.copytree(source, tmp_path / "repository")
    git = ("git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "test")):
        run(*git, *command)
    run(*PIP, "install", *OFFLINE, "--target", tmp_path / "site", f"git+{repository.as_uri()}")
    with zipfile.ZipFile(wheel) as archive:
        expected = {name for name in archive.namelist() if name.startswith("d2d_gym/")}
    assert {name for name in files_in(tmp_path / "site") if name.startswith("d2d_gym/")} == expected


def test_the_commands_work_beside_a_users_own_agents_and_baselines(wheel, tmp_path):
    site, home = tmp_path / "site", tmp_path / "home"
    run(*PIP, "install", *OFFLINE, "--target", site, wheel)
    for name in ("agents", "baselines"):
        (home / name).mkdir(parents=True)
    (home / "agents" / "__init__.py").write_text("raise SystemExit('the wrong agents')")
    (home / "baselines" / "mine.py").write_text("def alone(snapshot):\n    return {}\n")
    (home / "tiny.toml").write_text("n_users = 12\nn_steps = 4\n")
    lend_compiled_code(site / "d2d_gym")
    options = {"cwd": home, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = run(sys.executable, "-c", "import d2d_gym.agents as a; print(a.__file__)", **options)
    assert Path(where.strip()).is_relative_to(site)
    flags = "--steps 8 --n-envs 2 --validation-episodes 1 --test-episodes 0 --scenario tiny.toml --out run"
    run(site / "bin" / "d2d-gym", "train", *flags.split(), "--baselines", "", **options)
    flags = (
        "--policies run,ppo,ceea,baselines.mine:alone --seeds 0:2 --scenario tiny.toml --workers 1 --out out"
    )
    run(sys.executable, "-m", "d2d_gym", "compare", *flags.split(), **options)
    rows = read_csv(home / "out" / "episodes.csv")
    assert len(rows) == 8 and [float(row["score"]) for row in rows if "alone" in row["policy"]] == [0, 0]
