"""General learners in a run: what is stored acts as the model did, on training seeds only, and resumes."""

import dataclasses
import json

import numpy as np
import pytest
import torch
from compare_cases import SMALL, read_csv

from d2d_gym import compare, limits
from d2d_gym.agents import Settings, load_agent
from d2d_gym.agents.general.learners import LEARNERS
from d2d_gym.agents.general.trainer import GeneralTrainer
from d2d_gym.agents.storage import read_checkpoint, save_checkpoint
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError
from d2d_gym.network.worlds import Worlds
from d2d_gym.training import Run
from d2d_gym.training.progress import Progress

ALGOS = list(LEARNERS)


@pytest.fixture(autouse=True)
def no_curve(monkeypatch):
    monkeypatch.setattr(Progress, "draw", lambda *_: None)


def quick(folder, algo, iterations):
    run = Run(folder, SMALL, Settings(algo=algo, n_envs=2, validations=2, validation_episodes=2))
    run.settings = dataclasses.replace(run.settings, steps=iterations * run.steps_per_iteration)
    return run


def of_network(action, algo):
    """The model's action as the environment's. A row scores only its first four candidates."""
    return (
        np.pad(action, ((0, 0), (0, 4)), constant_values=-1).ravel() if algo == "sac-rows" else action.ravel()
    )


def fingerprint(folder, name="last"):
    return load_agent(folder / f"{name}.safetensors").fingerprint


@pytest.mark.parametrize("algo", ALGOS)
def test_a_stored_agent_acts_as_its_model_does_in_training(algo, tmp_path):
    trainer = GeneralTrainer(SMALL, Settings(algo=algo, n_envs=1))
    with torch.no_grad():
        for parameter in trainer.model.policy.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    save_checkpoint(tmp_path / "x.safetensors", trainer.agent(), {})
    agent, venv = load_agent(tmp_path / "x.safetensors", SMALL), trainer.model.env
    env = D2DClusterEnv(SMALL, agent.action_mode)
    venv.seed(5)
    seen, observation = venv.reset(), env.reset(seed=5)[0]
    for step in range(SMALL.n_steps - 1):
        likeliest = of_network(trainer.model.predict(seen, deterministic=True)[0], algo)
        doubled = {key: np.stack([value, value]) for key, value in observation.items()}
        assert agent.predict(doubled)[0] == pytest.approx(np.stack([likeliest, likeliest]), abs=1e-4)
        torch.manual_seed(
            step
        )  # samples tell policies apart even where the likeliest action is to stay direct
        expected = trainer.model.policy.predict(seen, deterministic=False)[0]
        torch.manual_seed(step)
        action = agent.predict(observation, deterministic=False)[0]
        assert action == pytest.approx(of_network(expected, algo), abs=1e-6)
        seen, observation = venv.step(expected)[0], env.step(action)[0]


@pytest.mark.parametrize("algo", ALGOS)
def test_it_trains_on_training_seeds_resumes_and_is_scored_as_it_was_validated(algo, tmp_path, monkeypatch):
    drawn, draw = [], Worlds.draw
    monkeypatch.setattr(
        Worlds, "draw", lambda self, b, seed, *a: drawn.append(seed) or draw(self, b, seed, *a)
    )
    quick(tmp_path, algo, 1).train(progress=False)
    run = Run.resume(tmp_path)
    run.settings = dataclasses.replace(run.settings, steps=2 * run.settings.steps)
    best = run.train(progress=False)
    assert len(drawn) > 10 and min(drawn) >= limits.FIRST_TRAINING_SEED
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["algo"] == best.algo == algo

    rows = read_csv(tmp_path / "progress.csv")
    assert [int(row["steps"]) for row in rows] == [0, run.settings.steps // 2, run.settings.steps]
    counted = read_checkpoint(tmp_path / "last.safetensors")[0]["counter.num_timesteps"]
    assert counted == run.settings.steps * LEARNERS[algo].rows(SMALL)
    assert rows[0]["train_seconds"] == rows[0]["train_cpu_seconds"] == "0"
    scores = [float(row["validation_score"]) for row in rows]
    seeds = range(limits.FIRST_TRAINING_SEED, limits.FIRST_TRAINING_SEED + 2)
    policies = {"best": tmp_path, "untrained": tmp_path / "untrained.safetensors"}
    result = compare(policies, seeds, scenario=SMALL, workers=1, progress=False)
    assert result.values("best").mean() == pytest.approx(max(scores))
    assert result.values("untrained").mean() == pytest.approx(scores[0])

    larger = SMALL.replace(n_users=20)
    if algo == "sac":
        with pytest.raises(InputError, match="serves only 12 users"):
            load_agent(tmp_path, larger)
    else:
        observation = D2DClusterEnv(larger).reset(seed=0)[0]
        assert load_agent(tmp_path).predict(observation)[0].shape == (160 if algo == "sac-rows" else 20,)


@pytest.mark.parametrize("algo", ["ppo-mlp", "ppo-graph"])
def test_a_resumed_ppo_ends_with_the_weights_of_an_unbroken_one(algo, tmp_path):
    quick(tmp_path / "whole", algo, 2).train(progress=False)
    stops = iter([False, True])
    with pytest.raises(KeyboardInterrupt):
        quick(tmp_path / "broken", algo, 2).fit(dict, "cpu", False, False, lambda: next(stops))
    halfway = fingerprint(tmp_path / "broken")
    Run.resume(tmp_path / "broken").train(progress=False)
    assert fingerprint(tmp_path / "broken") == fingerprint(tmp_path / "whole") != halfway
    assert halfway != fingerprint(tmp_path / "whole", "untrained")


def test_a_schedule_spans_the_run_and_not_each_iteration(monkeypatch):
    def settings(rows):
        return {"n_steps": 4, "batch_size": rows, "n_epochs": 1, "learning_rate": lambda left: left / 1000}

    monkeypatch.setitem(LEARNERS, "ppo-mlp", dataclasses.replace(LEARNERS["ppo-mlp"], settings=settings))
    trainer = GeneralTrainer(SMALL, Settings(algo="ppo-mlp", n_envs=1, steps=32))  # four iterations
    trainer.iterate(limits.FIRST_TRAINING_SEED, 0.75)
    assert trainer.model.policy.optimizer.param_groups[0]["lr"] == pytest.approx(0.5 / 1000)


def test_a_run_is_not_resumed_under_changed_hyperparameters(tmp_path, monkeypatch):
    quick(tmp_path, "ppo-mlp", 1).train(progress=False)
    usual = LEARNERS["ppo-mlp"]
    changed = dataclasses.replace(usual, settings=lambda rows: usual.settings(rows) | {"gamma": 0.123})
    monkeypatch.setitem(LEARNERS, "ppo-mlp", changed)
    with pytest.raises(InputError, match=r"gamma = .*, not 0\.123"):
        Run.resume(tmp_path).train(progress=False)


def test_the_budget_follows_the_algorithm_and_ppos_own_settings_are_refused():
    assert (Settings().steps, Settings().n_envs) == (96_000, 8)
    assert (Settings(algo="dqn").steps, Settings(algo="dqn", n_envs=3).n_envs) == (LEARNERS["dqn"].steps, 3)
    with pytest.raises(InputError, match="caution is a hyperparameter of 'ppo' alone"):
        Settings(algo="dqn", caution=2)
