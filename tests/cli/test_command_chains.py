"""One command takes what another wrote: a run brings its task, tables name theirs, and `report` opens any folder."""

import csv
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from places import STORED

from d2d_gym import InputError, InputWarning, Scenario, TraceMobility, compare
from d2d_gym.cli import main
from d2d_gym.evaluation import load_comparison, load_robustness, robustness
from d2d_gym.evaluation.folder import report_files
from d2d_gym.evaluation.task_names import task_name
from d2d_gym.scenario import PRESETS

OWN, OWN_NAME = Scenario(n_users=12, n_steps=3), "D2DCluster-v0 with n_users = 12, n_steps = 3"
QUIET = {"workers": 1, "progress": False}
STRANDED = "hear a site that only interferes"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(report_files, "save_figures", lambda comparison, folder: [])


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chain")
    (folder / "own.toml").write_text("n_users = 12\nn_steps = 3\n")
    words = (
        "train --steps 3 --n-envs 1 --validation-episodes 1 --test-episodes 2 --baselines ceea --workers 1"
    )
    assert main([*words.split(), "--scenario", str(folder / "own.toml"), "--out", str(folder / "run")]) == 0
    return folder / "run"


@pytest.mark.filterwarnings("error::d2d_gym.InputWarning")
def test_a_run_and_a_copy_of_its_checkpoint_bring_their_task(run, tmp_path, capsys):
    expected = compare(["ceea"], [0, 1], scenario=OWN, **QUIET).values("ceea")
    for spec in (run, shutil.copy(run / "best.safetensors", tmp_path / "copy.safetensors")):
        policies = {"mine": spec, "ceea": "ceea"}
        assert compare(policies, [0, 1], workers=1).values("ceea") == pytest.approx(expected)
        assert "Taking the task that mine was trained on" in capsys.readouterr().err
        result = robustness(policies, [0, 1], shifts=["training"], **QUIET)
        assert (result.rows[1]["shift"], result.rows[1]["score"]) == (
            "training",
            pytest.approx(expected.mean()),
        )
        assert result.table().startswith(f"Task: {OWN_NAME}. Trained on it: mine.")


@pytest.mark.parametrize("name", ["run-v1", "run-v2-pairs", "seeds-v1", "run-v2-dqn/best.safetensors"])
def test_a_released_run_brings_its_task(name):
    stored = json.loads(next((STORED / name.partition("/")[0]).glob("*.json")).read_text())["scenario"]
    played = compare([STORED / name], [0], **QUIET).scenario
    assert (played.n_users, played.n_steps) == (stored["n_users"], stored["n_steps"])


def test_render_and_a_scenario_file_follow_the_run(run, tmp_path, capsys):
    assert main(["render", "--policies", str(run), "--out", str(tmp_path / "a.png")]) == 0
    assert OWN_NAME in capsys.readouterr().err
    result = robustness([run], [0], scenario=run.with_name("own.toml"), shifts="training", **QUIET)
    assert result.comparisons["training"].scenario == OWN


def test_a_row_on_another_task_is_not_called_training(run):
    with pytest.warns(InputWarning, match=f"mine was trained on {OWN_NAME}"):
        result = robustness({"mine": run}, [0], n_users=9, shifts=["training"], **QUIET)
    assert result.comparisons["training"].scenario == OWN.replace(n_users=9)
    assert result.rows[0]["shift"] == "unshifted" and "| training" not in result.table()
    assert f"mine was trained on {OWN_NAME}" in result.table()


def test_runs_of_different_tasks_are_named(run):
    with pytest.warns(InputWarning, match="share no task"):
        result = compare({"a": run, "b": STORED / "run-v1"}, [0], **QUIET)
    assert result.scenario == Scenario() and result.table().count("ANOTHER TASK") == 2


def as_released(path):
    """Remove from a manifest what 0.2.0 did not store."""
    manifest = json.loads(path.read_text())
    path.write_text(
        json.dumps({k: v for k, v in manifest.items() if k not in ("task", "trained_on", "warnings")})
    )


@pytest.mark.filterwarnings("ignore::d2d_gym.InputWarning")
def test_a_released_street_walk_is_kept_and_played_anew(tmp_path):
    options = {"scenario": OWN, "shifts": ["trace"], "out": tmp_path, **QUIET}
    robustness(["none"], [0], trace=TraceMobility(np.ones((4, 2, 2)), interval_s=5), **options)
    with pytest.raises(InputError, match="another run"):
        robustness(["none"], [0], **options)
    as_released(tmp_path / "trace/manifest.json")
    with pytest.warns(InputWarning, match="played anew"):
        assert robustness(["none"], [0, 1], **options).rows[0]["seeds"] == 2
    assert load_comparison(tmp_path / "trace-0.2.0").seeds == [0]


def test_a_folder_that_was_begun_on_the_default_task_goes_on_there(run, tmp_path):
    with pytest.warns(InputWarning):
        compare([run], [0], env="D2DCluster-v0", out=tmp_path, **QUIET)
    as_released(tmp_path / "manifest.json")
    for seeds in ([0], [0, 1]):
        with pytest.warns(InputWarning, match="was begun on this task"):
            assert compare([run], seeds, out=tmp_path, **QUIET).scenario == Scenario()


def test_every_table_names_its_task(run):
    for name in ("table.md", "table.tex", "report.html"):
        assert f"Task: {OWN_NAME}." in (run / "comparison" / name).read_text().replace("\\_", "_")
    assert {row["task"] for row in rows_of(run / "comparison/summary.csv")} == {OWN_NAME}
    assert load_comparison(run / "comparison").table().startswith(f"Task: {OWN_NAME}.")
    assert [task_name(scenario) for scenario in PRESETS.values()] == list(PRESETS)


@pytest.mark.filterwarnings("ignore::d2d_gym.InputWarning")
@pytest.mark.parametrize("workers", [1, 2])
def test_a_shift_with_a_warning_is_marked_also_after_resuming(workers, tmp_path):
    options = {"scenario": Scenario(n_steps=2), "shifts": "training,umi", "out": tmp_path, "progress": False}
    results = [
        robustness(["none"], [0, 1], workers=workers, **options),
        robustness(["none"], [0, 1], workers=1, **options),
    ]
    assert [STRANDED in row["warning"] for row in rows_of(tmp_path / "robustness.csv")] == [False, True]
    for result in (*results, load_robustness(tmp_path)):
        table = result.table()
        assert "| umi (warning 1) |" in table and "training (" not in table and STRANDED in table


def test_report_opens_a_run_and_a_group(run, capsys):
    assert main(["report", str(run)]) == 0
    assert load_comparison(run / "comparison").table() in capsys.readouterr().out
    assert main(["report", str(STORED / "seeds-v1")]) == 0
    out = capsys.readouterr().out
    for seed in (0, 1):
        rows = rows_of(STORED / f"seeds-v1/seed-{seed}/progress.csv")
        assert f"{max(float(row['validation_score'] or '-inf') for row in rows):z.4f}" in out


def test_report_opens_a_released_robustness_folder(tmp_path, capsys):
    folder = shutil.copytree(STORED / "robustness-v1", tmp_path / "shifts")
    assert main(["report", str(folder)]) == 0
    out = capsys.readouterr().out
    assert (STORED / "robustness-v1/robustness.md").read_text() in out and "Task: D2DUrban-v0 with" in out


@pytest.mark.parametrize("words", ["--help", "scenario", "compare --policies none --seeds 0 --workers 1"])
def test_a_closed_pipe_is_no_error(words):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "d2d_gym", *words.split()]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True, cwd=STORED.parents[1])
    os.close(writer)
    assert done.returncode == 0 and "rror" not in done.stderr
