"""`robustness` and its command."""

import csv
import shutil

import numpy as np
import pytest
from places import STORED

from d2d_gym import InputError, Scenario, TraceMobility, compare
from d2d_gym.cli import main
from d2d_gym.evaluation import load_robustness, robustness
from d2d_gym.evaluation.shifts import SHIFTS, street_walk
from d2d_gym.scenario import PRESETS

SMALL = PRESETS["D2DUrban-v0"].replace(n_users=60, n_steps=3)
QUIET = {"workers": 1, "progress": False}


def test_each_row_is_the_comparison_on_the_changed_scenario():
    result = robustness(["ecore", "none"], range(2), scenario=SMALL, **QUIET)
    expected = {
        "training": {},
        "light-load": {"traffic": [(0.5, 32e3, 32e3, "voip"), (0.5, 1.5e6, 0, "video")]},
        "heavy-load": {"traffic": [(0.5, 96e3, 96e3, "voip"), (0.5, 4.5e6, 0, "video")]},
        "heavy-upload": {"traffic": [(0.5, 64e3, 64e3, "voip"), (0.5, 3e6, 1.5e6, "video")]},
        "30-kmh": {"speed_kmh": 30},
        "umi": {"channel": "umi", "site_distance_m": 200, "macro_min_distance_m": 10, "macro_power_dbm": 41},
        "half-indoors": {"indoor_share": 0.5},
        "half-budget": {"energy_budget": 0.1},
        "late-reports": {"report_delay_steps": 1},
        "noisy-reports": {"report_noise_db": 4},
        "trace": {"mobility": street_walk(SMALL)},
    }
    assert {name: c.scenario for name, c in result.comparisons.items()} == {
        name: SMALL.replace(**changes) for name, changes in expected.items()
    }
    rows = {row["shift"]: row for row in result.rows if row["policy"] == "ecore"}
    assert len({row["score"] for row in rows.values()}) == len(SHIFTS)
    scores = compare(["ecore"], range(2), scenario=SMALL.replace(speed_kmh=30), **QUIET).values("ecore")
    row = rows["30-kmh"]
    assert [row["score_low"], row["score"], row["score_high"]] == pytest.approx(
        [min(scores), scores.mean(), max(scores)]
    )
    assert f"{scores.mean():.3f} [{min(scores):.3f}, {max(scores):.3f}]" in result.table()


@pytest.mark.parametrize("env_id", PRESETS)
def test_heavy_upload_changes_the_uplink_of_every_id(env_id):
    task = PRESETS[env_id].replace(n_users=30, n_steps=10 if PRESETS[env_id].file_traffic else 1)
    result = robustness(["none"], [0], scenario=task, shifts="training,heavy-upload", **QUIET)
    usual, heavy = (c.values("none", "throughput_ul_bps") for c in result.comparisons.values())
    assert heavy > 1.2 * usual


def test_a_released_folder_resumes_and_gains_the_new_shift(tmp_path):
    folder = shutil.copytree(STORED / "robustness-v1", tmp_path / "r")
    old = load_robustness(folder).comparisons["training"]
    shifts = "training,heavy-load,heavy-upload"
    new = robustness(old.labels, old.seeds, scenario=old.scenario, shifts=shifts, out=folder, **QUIET)
    assert new.comparisons["training"].episodes == old.episodes
    assert list(load_robustness(folder).comparisons) == shifts.split(",")


def test_the_street_walk_stays_in_the_area_at_walking_pace():
    paths = street_walk(SMALL).paths(np.random.default_rng(0), SMALL)
    assert np.isfinite(paths).all()
    assert 0.5 < np.median(np.linalg.norm(np.diff(paths, axis=0), axis=2)) / SMALL.step_s < 1.5


def test_the_command_takes_an_own_policy_and_trace_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shifted_own.py").write_text(
        "import numpy as np\n\ndef act(observation):\n    return np.zeros(len(observation['users']), int)\n"
    )
    (tmp_path / "short.toml").write_text("n_steps = 2\n")
    (tmp_path / "walk.csv").write_text("time,id,x,y\n0,a,200,0\n99,a,260,0\n0,b,220,9\n99,b,290,9\n")
    words = (
        "robustness --policies mine=shifted_own.py:act --scenario short.toml --users 9 --workers 1 --out r"
    )
    words = [*words.split(), "--shifts", "trace", "--trace", "walk.csv", "--seeds"]
    assert main([*words, "0:1"]) == 0 and main([*words, "0:2"]) == 0
    said = capsys.readouterr()
    assert "already holds 1 of 2" in said.err and (tmp_path / "r" / "robustness.md").read_text() in said.out
    (row,) = csv.DictReader((tmp_path / "r" / "robustness.csv").read_text().splitlines())
    assert (row["shift"], row["policy"], row["seeds"]) == ("trace", "mine", "2")
    assert float(row["score"]) == pytest.approx(0, abs=1e-9)


def test_a_shift_that_does_not_apply_is_named():
    task = Scenario(
        n_users=2, n_steps=1, energy_budget=0, mobility=TraceMobility(np.ones((3, 2, 2)), interval_s=5)
    )
    result = robustness(["none"], [0], scenario=task, **QUIET)
    assert list(result.left_out) == ["30-kmh", "half-budget"] and "30-kmh is left out" in result.table()
    with pytest.raises(InputError, match="'30-kmh' does not apply"):
        robustness(["none"], [0], scenario=task, shifts=["30-kmh"], **QUIET)


def test_own_shifts_and_failed_episodes_are_shown():
    def fussy(observation):
        return np.zeros(60, int)

    shifts = {"same": {}, "fewer": {"n_users": 9}}
    with pytest.warns(RuntimeWarning):
        table = robustness({"fussy": fussy}, [0], scenario=SMALL, shifts=shifts, **QUIET).table()
    assert "| same  | 0.000  |" in table and "| fewer | failed |" in table


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"shifts": ["uni"]}, "umi"),
        ({"shifts": []}, "at least one"),
        ({"shifts": {"../up": {}}}, "folder"),
        ({"shifts": {"a": {"sped_kmh": 1}}}, "speed_kmh"),
        ({"shifts": ["umi"], "trace": "walk.csv"}, "not among"),
        ({"trace": "missing.csv"}, "missing.csv"),
    ],
)
def test_wrong_input_is_refused_before_anything_runs(arguments, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        robustness(["none"], [0], scenario=SMALL, out=tmp_path / "r", **arguments, **QUIET)
    assert not (tmp_path / "r").exists()
