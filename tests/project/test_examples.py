"""Every example runs as a script, and prints what it sets out to show."""

import math
import os
import re
import runpy
import sys

import made_up_town
import pytest
from integration_cases import EXAMPLES

from d2d_gym import RadioMap, compare
from d2d_gym.agents import ALGORITHMS, LEARNERS


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run an example from another folder. Return the numbers of its `name: number` lines, and all its text."""

    def run_example(name, flags=""):
        monkeypatch.setattr(sys, "argv", [name, *flags.split()])
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))  # to undo what an example sets
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        text = capsys.readouterr().out
        assert not os.listdir(tmp_path)
        return {key: float(n) for key, n in re.findall(r"^(.+): (-?[\d.]+)$", text, re.MULTILINE)}, text

    return run_example


def test_every_example_has_a_test():
    assert {f"test_{path.stem}" for path in EXAMPLES.glob("*.py")} <= globals().keys()


def test_own_heuristic(run):
    scores, _ = run("own_heuristic")
    assert scores["ecore"] < 0 < scores["rested heads"]
    official = compare(["ceea"], range(5), workers=1, progress=False).summary["ceea"]["score"].value
    assert scores["ceea"] == pytest.approx(official, abs=5e-4)


def test_short_rule():
    rule = f"{EXAMPLES / 'short_rule.py'}:act"
    result = compare({"rule": rule}, range(2), workers=1, progress=False)
    assert (
        result.summary["rule"]["score"].value > 0.05 and result.summary["rule"]["within_budget"].value > 0.9
    )


def test_own_reward(run):
    fairness, _ = run("own_reward")
    assert 0 < fairness["none"] < min(fairness["ecore"], fairness["calb"]) <= 1


def test_own_scenario(run):
    printed, text = run("own_scenario")
    assert 0 < printed["present at the start"] < printed["users"] == 40
    rows = re.findall(r"^(\w+) +(-?[\d.]+) \[.*?\] +([\d.]+) \[", text, re.MULTILINE)
    score, saving = ({row[0]: float(row[column]) for row in rows} for column in (1, 2))
    assert 0 == saving["none"] < saving["ceea"] < saving["ecore"]
    assert score["ecore"] < score["none"] == 0 < score["priced"]


@pytest.fixture
def registry_restored():
    yield
    LEARNERS.pop("a2c", None)
    ALGORITHMS.pop("cem", None)


def test_own_learner(run, registry_restored):
    scores, _ = run("own_learner")
    assert scores["untrained"] + 0.02 < scores["last"] < 1


def test_own_algorithm(run, registry_restored):
    scores, _ = run("own_algorithm")
    assert scores["untrained"] < 0 < scores["last"] < 1


def test_maskable_ppo(run):
    pytest.importorskip("sb3_contrib")
    printed, _ = run("maskable_ppo")
    assert printed["steps"] == 1024
    assert printed["score"] < 1 and printed["score"] != 0


def test_multi_agent(run):
    pytest.importorskip("pettingzoo")
    printed, _ = run("multi_agent")
    assert 0 < printed["team score"] < 1 and 30 < printed["agents that gained"] <= 60


def test_offline_data(run):
    pytest.importorskip("minari")
    printed, _ = run("offline_data")
    assert printed["steps"] == 3 * 120
    assert printed["stored return"] == printed["replayed return"] > 0


def test_single_file_ppo(run):
    printed, _ = run("single_file_ppo", "--steps 480 --episodes 2")
    assert printed["untrained score"] < printed["trained score"] < 1


def test_ppo_lagrangian(run):
    printed, _ = run("ppo_lagrangian", "--steps 480 --episodes 2")
    assert printed["trained saving"] != printed["untrained saving"] and printed["trained cost"] >= 0
    # Two episodes of nearly random requests both exceed the limit, so λ takes two full steps up.
    assert printed["multiplier"] == pytest.approx(math.exp(2 * 0.2), abs=0.01)


def test_torchrl_ppo(run):
    pytest.importorskip("torchrl")
    pytest.importorskip("pettingzoo")
    printed, _ = run("torchrl_ppo", "--steps 240 --episodes 1")
    assert printed["return in GymEnv"] == pytest.approx(printed["return in PettingZooWrapper"], abs=2e-3)
    assert printed["return in GymEnv"] / 120 == pytest.approx(printed["trained score"], abs=1e-3)


def test_offline_d3rlpy(run):
    pytest.importorskip("d3rlpy")
    pytest.importorskip("minari")
    printed, _ = run("offline_d3rlpy", "--logged 1 --steps 100 --episodes 1")
    assert printed["trajectories"] == 60
    assert printed["untrained score"] != printed["trained score"] < 1


def test_munich(tmp_path, monkeypatch, capsys):
    """Tracing needs Sionna RT and minutes, so the example finds a made-up map of the same extent in its folder."""
    given = made_up_town.arrays(20.0)
    given |= {"x_m": 2 * given["x_m"] - 570, "y_m": 3 * given["y_m"] - 565}
    RadioMap(**given).save(tmp_path / "munich.npz")
    monkeypatch.setattr(sys, "argv", ["munich", "--out", str(tmp_path), "--policies", "none", "--seeds", "1"])
    runpy.run_path(str(EXAMPLES / "munich.py"), run_name="__main__")
    assert "the radio map munich.npz" in capsys.readouterr().out and (tmp_path / "munich.png").exists()
