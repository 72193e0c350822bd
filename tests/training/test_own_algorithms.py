"""Own learners and own trainers in a run, `--set`, and what `--resume` keeps."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from compare_cases import SMALL, read_csv
from integration_cases import EXAMPLES
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor

from d2d_gym import Scenario, compare, limits
from d2d_gym.agents import LEARNERS, Learner, Settings, load_agent, registry
from d2d_gym.agents.general.trainer import GeneralTrainer
from d2d_gym.agents.registry import default_algo
from d2d_gym.agents.storage import read_checkpoint, save_checkpoint
from d2d_gym.cli import main
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError
from d2d_gym.io.scenario_file import dump_scenario
from d2d_gym.scenario import PRESETS
from d2d_gym.training import Run
from d2d_gym.training.progress import Progress

START = (
    "train --scenario s.toml --n-envs 2 --validations 1 --validation-episodes 1 --workers 1 --quiet --out r"
)
NO_TABLE = "--test-episodes 0 --baselines="


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """An empty working directory, with copies of the two examples in `code/`."""
    monkeypatch.setattr(Progress, "draw", lambda *_: None)
    monkeypatch.setattr("d2d_gym.evaluation.folder.report_files.write_report", lambda *_, **__: None)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text("n_steps = 4\nn_users = 12\n")
    Path("code").mkdir()
    shutil.copy(EXAMPLES / "own_learner.py", "code/my_a2c.py")
    shutil.copy(EXAMPLES / "own_algorithm.py", "code/my_cem.py")
    yield
    forget_own_code()


def forget_own_code():
    """As in a new process."""
    registry._NAMED.clear()


def command(text):
    return main(text.split())


def described(folder="r"):
    return json.loads(Path(folder, "run.json").read_text())


def test_an_a2c_recipe_in_a_file_trains_resumes_and_is_compared(capsys):
    algo = "--algo code/my_a2c.py:A2C_ROWS"
    changes = (
        "--set learning_rate=1e-3 --set policy_kwargs.net_arch=[5] --set policy_kwargs.activation_fn=ELU"
    )
    assert command(f"{START} {algo} {changes} --steps 8 --test-episodes 1 --baselines ceea") == 0
    forget_own_code()
    shutil.copytree("r", "downloaded")
    assert command("train --resume downloaded --steps 24") == 2
    assert "--algo my_a2c.py:A2C_ROWS" in capsys.readouterr().err and "my_a2c" not in sys.modules
    assert command(f"train --resume r {algo} --set learning_rate=0.5") == 2
    forget_own_code()
    assert command("train --resume r --steps 24 --workers 1 --quiet") == 0
    assert (
        described()["settings"]["overrides"]["learning_rate"]
        == described()["recipe"]["learning_rate"]
        == 1e-3
    )
    assert [row["policy"] for row in read_csv("r/comparison/episodes.csv")].count("ceea") == 1

    assert command(f"{START}2 {algo} {changes} --steps 24 {NO_TABLE}") == 0
    forget_own_code()
    resumed, unbroken, first = map(
        load_agent, ("r/last.safetensors", "r2/last.safetensors", "r/untrained.safetensors")
    )
    assert resumed.fingerprint == unbroken.fingerprint != first.fingerprint
    assert resumed.weights["mlp_extractor.policy_net.0.weight"].shape[0] == 5
    assert command("compare --policies r,none --scenario s.toml --seeds 2 --workers 1 --out c") == 0
    assert "my_a2c" not in sys.modules


@pytest.mark.filterwarnings("ignore:the task is D2DCluster-v0 with")
def test_an_own_trainer_runs_several_seeds_and_is_imported_only_when_named(monkeypatch):
    start = f"{START} --algo code/my_cem.py:CEM --set elites=1 --steps 8 --test-episodes 2 --baselines none"
    assert command(f"{start} --seeds 0,1 --workers 2") == 0
    assert described("r/seed-1")["recipe"] == {"noise": 0.2, "elites": 1}
    forget_own_code()
    assert load_agent("r/seed-0").weights
    forget_own_code()
    monkeypatch.setenv("XDG_STATE_HOME", "another-user")
    with pytest.raises(InputError, match=r"D2D_GYM_ALGOS=my_cem\.py:CEM"):
        load_agent("r/seed-0")
    assert "my_cem" not in sys.modules
    monkeypatch.setenv("D2D_GYM_ALGOS", "code/my_cem.py:CEM")
    assert command("train --resume r --steps 16 --workers 1 --quiet") == 0
    assert read_csv("r/seed-0/progress.csv")[-1]["steps"] == "16"
    assert not compare(["r"], range(1), scenario=SMALL, workers=1, progress=False).failures


def test_flags_of_ppo_choose_it_for_a_scenario_file_as_in_release_0_2_0():
    Path("s.toml").write_text('n_steps = 4\nn_users = 12\nobservation = "extended"\n')
    assert command(f"{START} --learning-rate 0.001 --steps 8 {NO_TABLE}") == 0
    assert described()["settings"]["algo"] == "ppo"


def test_a_general_agent_acts_alike_without_masks():
    agent = GeneralTrainer(SMALL, Settings(algo="ppo-graph", n_envs=1)).agent()
    masked, bare = (D2DClusterEnv(SMALL, masks=masks).reset(seed=0)[0] for masks in (True, False))
    actions = []
    for observation in (masked, bare):
        torch.manual_seed(0)
        actions.append(agent.predict(observation, deterministic=False)[0].tolist())
    assert actions[0] == actions[1] and any(actions[0])


class OwnPolicy(ActorCriticPolicy):
    pass


ON_POLICY, REPLAY = (
    {"n_steps": 4, "batch_size": 8},
    {"learning_starts": 2, "batch_size": 4, "buffer_size": 99},
)


@pytest.mark.parametrize(
    ("algorithm", "policy", "keywords"),
    [
        ("A2C", OwnPolicy, {"n_steps": 4, "policy_kwargs": {"features_extractor_class": FlattenExtractor}}),
        ("MaskablePPO", "MlpPolicy", ON_POLICY | {"n_epochs": 1}),
        (
            "RecurrentPPO",
            "MlpLstmPolicy",
            ON_POLICY | {"n_epochs": 1, "policy_kwargs": {"lstm_hidden_size": 4}},
        ),
        ("TRPO", "MlpPolicy", ON_POLICY),
        ("QRDQN", "MlpPolicy", REPLAY),
        ("TD3", "MultiInputPolicy", REPLAY | {"policy_kwargs": {"net_arch": [4]}}),
        ("DDPG", "MultiInputPolicy", REPLAY | {"policy_kwargs": {"net_arch": [4]}}),
        ("TQC", "MultiInputPolicy", REPLAY | {"policy_kwargs": {"net_arch": [4]}}),
    ],
)
def test_an_added_learner_trains_restores_and_acts_as_its_model(algorithm, policy, keywords, monkeypatch):
    if algorithm not in ("A2C", "TD3", "DDPG"):
        pytest.importorskip("sb3_contrib")
    view = {"action_mode": "scores"} if policy == "MultiInputPolicy" else {"per_user": True}
    monkeypatch.setitem(LEARNERS, "mine", Learner("", 8, 1, algorithm, policy, lambda _: keywords, **view))
    trainer, again = (GeneralTrainer(SMALL, Settings(algo="mine")) for _ in range(2))
    assert len(trainer.iterate(limits.FIRST_TRAINING_SEED, 1.0)) > 1
    save_checkpoint(Path("x.safetensors"), trainer.agent(), trainer.state())
    again.restore(read_checkpoint(Path("x.safetensors"))[0])
    assert again.agent().fingerprint == trainer.agent().fingerprint
    again.iterate(limits.FIRST_TRAINING_SEED, 0.5)

    agent, venv = load_agent("x.safetensors", SMALL), trainer.model.env
    env = D2DClusterEnv(SMALL, agent.action_mode)
    venv.seed(5)
    seen, observation, state, its_state = venv.reset(), env.reset(seed=5)[0], None, None
    for step in range(3):
        masks = {"action_masks": np.array(venv.env_method("action_masks"))} if "Mask" in algorithm else {}
        torch.manual_seed(step)
        expected, state = trainer.model.policy.predict(seen, state, deterministic=False, **masks)
        torch.manual_seed(step)
        action, its_state = agent.predict(observation, its_state, np.array([step == 0]), deterministic=False)
        assert action == pytest.approx(expected.ravel(), abs=1e-5)
        seen, observation = venv.step(expected)[0], env.step(action)[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set rate=1", "settings are learning_rate, actor_steps"),
        ("--algo pairs --set rate=1", "settings are width, probes"),
        ("--algo dqn --set rate=1", "exploration_fraction"),
        ("--algo dqn --set policy_kwargs.layers=1", "policy_kwargs.net_arch"),
        ("--algo dqn --set gamma=high", "gamma must be a number"),
        ("--algo dqn --set per_user=false", "DQN refuses"),
        ("--algo pairs --set probes=0", "probes must be at least 1"),
        ("--set epochs", "KEY=VALUE"),
        ("--set epochs=2 --epochs 3", "twice"),
        ("--algo code/my_a2c.py:a2c_settings", "instance of Learner"),
    ],
)
def test_a_wrong_setting_is_named(flags, message, capsys):
    assert command(f"{START} {flags} {NO_TABLE}") == 2
    assert message in capsys.readouterr().err and not Path("r").exists()


def test_set_changes_ppo_as_its_flags_do():
    assert command(f"{START} --set width=6 --set steps=8 {NO_TABLE}") == 0
    assert load_agent("r").config.width == described()["settings"]["width"] == 6
    assert Run.resume("r").settings == Settings(
        width=6, steps=8, n_envs=2, validations=1, validation_episodes=1
    )


def test_the_default_algorithm_follows_the_scenario():
    urban = PRESETS["D2DUrban-v0"].replace(n_users=30, n_steps=2)
    assert default_algo(Scenario()) == default_algo(urban.replace(throughput_weight=1.0)) == "ppo"
    Path("s.toml").write_text(dump_scenario(urban))
    assert command(f"{START} --set width=6 --steps 4 {NO_TABLE}") == 0
    assert (load_agent("r").algo, load_agent("r").config.width) == ("pairs", 6)


def test_resume_keeps_the_options_that_were_last_given(capsys):
    def table():
        return sorted((row["policy"], row["seed"]) for row in read_csv("r/comparison/episodes.csv"))

    assert command(f"{START} --steps 8 --test-episodes 1 --baselines ceea") == 0
    assert command("train --resume r --steps 16 --baselines cs --workers 1 --quiet") == 0
    assert command("train --resume r --steps 24 --workers 1 --quiet") == 0
    assert table() == [("agent", "0"), ("agent-untrained", "0"), ("cs", "0")]

    # Code that only the folder names is not run.
    Path("r/run.json").write_text(Path("r/run.json").read_text().replace('"cs"', '"code/my_cem.py:X"'))
    assert command("train --resume r --steps 32") == 2
    assert "name it again" in capsys.readouterr().err and "my_cem" not in sys.modules
