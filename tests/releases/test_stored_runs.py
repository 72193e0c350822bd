"""What release 0.2.0 stored opens whole, plays as it did, and goes on.

`stored/results-0.2.0.json` holds what that release made of the same files: each agent's scores on seeds 0 to 2, the
row that one more iteration added to each run, and the zip's outputs for one observation.
"""

import csv
import json
import shutil

import gymnasium as gym
import numpy as np
import pytest
import torch
from places import STORED
from stable_baselines3 import PPO

from d2d_gym import compare, load_scenario
from d2d_gym.cli import main
from d2d_gym.evaluation import load_comparison, robustness
from d2d_gym.training import RunGroup

RELEASED = json.loads((STORED / "results-0.2.0.json").read_text())
SMALL = load_scenario(STORED / "small-0.2.0.toml")
URBAN = gym.make("D2DUrban-v0", n_users=100, n_steps=4).unwrapped.scenario
QUICK = ["--test-episodes", "0", "--baselines", "none", "--quiet"]


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(("name", "scores"), RELEASED["scores"].items())
def test_a_stored_agent_scores_as_it_did(name, scores):
    scenario = URBAN if "pairs" in name else SMALL
    result = compare({"agent": STORED / name}, range(3), scenario=scenario, workers=1, progress=False)
    np.testing.assert_allclose(result.values("agent"), scores, atol=1e-5)


@pytest.mark.filterwarnings("error::d2d_gym.InputWarning")
@pytest.mark.parametrize(("name", "expected"), RELEASED["next_iteration"].items())
def test_a_stored_run_goes_on_as_it_would_have(name, expected, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert main(["train", "--resume", str(folder), "--steps", f"{expected['steps']:.0f}", *QUICK]) == 0
    *earlier, added = rows_of(folder / "progress.csv")
    assert earlier == rows_of(STORED / name / "progress.csv")
    assert {key: float(added[key]) for key in expected} == pytest.approx(expected, rel=1e-2, abs=1e-4)


def test_a_stored_group_takes_more_steps_and_another_seed(tmp_path):
    folder = shutil.copytree(STORED / "seeds-v1", tmp_path / "group")
    more = ["--steps", "24", "--seeds", "2", "--workers", "1"]
    assert main(["train", "--resume", str(folder), *more, *QUICK]) == 0
    group = RunGroup.resume(folder)
    assert (group.seeds, group.settings.width, group.scenario) == ((0, 1, 2), 8, SMALL)
    for seed in (0, 1):
        name = f"seed-{seed}/progress.csv"
        assert rows_of(folder / name)[:-1] == rows_of(STORED / "seeds-v1" / name)
    assert rows_of(folder / "seed-2/progress.csv")[-1]["steps"] == "24"


def test_a_stored_robustness_folder_opens_and_takes_another_seed(tmp_path):
    folder = shutil.copytree(STORED / "robustness-v1", tmp_path / "shifts")
    before = {}
    for row in rows_of(folder / "robustness.csv"):
        values = load_comparison(folder / row["shift"]).values(row["policy"])
        assert values.mean() == pytest.approx(float(row["score"]))
        before[row["shift"], row["policy"]] = values.tolist()
    options = {"scenario": URBAN, "shifts": ["training", "heavy-load"], "workers": 1, "progress": False}
    result = robustness("ppo,margin", range(3), out=folder, **options)
    assert len(before) == 4
    for (shift, policy), values in before.items():
        assert result.comparisons[shift].values(policy).tolist()[:-1] == values


def test_a_stored_graph_policy_gives_the_same_outputs_and_trains_on():
    env = gym.make("D2DCluster-v0", scenario=SMALL)
    model = PPO.load(STORED / "graph-policy-0.2.0.zip", env)
    observation, _ = env.reset(seed=0)
    action = torch.tensor(np.arange(12)[None] % 2 * observation["action_mask"][:, 1])
    value, log_probability, _ = model.policy.evaluate_actions(
        model.policy.obs_to_tensor(observation)[0], action
    )
    outputs = {"value": value.item(), "log_probability": log_probability.item()}
    assert outputs == pytest.approx(RELEASED["graph_policy"], rel=1e-4)
    assert model.learn(8, reset_num_timesteps=False).num_timesteps == 648


def test_a_stored_per_user_dataset_opens_whole(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from d2d_gym.offline import export_per_user

    root = shutil.copytree(STORED / "minari-users-v1", tmp_path / "datasets")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(root))
    stored = minari.load_dataset("d2d/ceea-users-v0")
    assert stored.storage.metadata["d2d_gym"]["version"] == "0.2.0"
    assert stored.total_steps == 2 * 12 * 4  # seeds, users and steps
    assert stored.recover_environment().observation_space == stored.observation_space
    new = export_per_user("ceea", "d2d/again-v0", [4, 5], scenario=SMALL, n_candidates=3)
    for part in ("observations", "actions", "rewards", "terminations"):
        np.testing.assert_allclose(getattr(new[0], part), getattr(stored[0], part), atol=1e-6, err_msg=part)
    assert stored[0].rewards.any()
