"""An algorithm without Stable-Baselines3: the cross-entropy method on a linear score of each candidate.

d2d-gym train --algo examples/own_algorithm.py:CEM --set elites=2 --out runs/cem
d2d-gym compare --policies runs/cem,ceea
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from d2d_gym import InputError, Scenario, compare
from d2d_gym.agents import ALGORITHMS, Algorithm, Settings
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.training import Run

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Hyperparameters:
    """What `--set` can change."""

    noise: float = 0.2  # the spread of the sampled weights at the start of the run
    elites: int = 4  # the best samples of an iteration, whose mean becomes the new weights


class LinearAgent:
    """Each user asks for the candidate with the highest score, or stays direct if no score is positive."""

    action_mode = "candidates"

    def __init__(self, weights: Arrays) -> None:
        self.weights = weights  # a checkpoint stores these arrays
        self.config: dict[str, Any] = {}  # and these JSON values

    def predict(self, observation: Arrays, state: Any = None, **_: Any) -> tuple[np.ndarray, Any]:
        scores = observation["candidates"] @ self.weights["linear"]
        scores = np.concatenate([np.zeros_like(scores[..., :1]), scores], axis=-1)
        return np.where(observation["action_mask"], scores, -np.inf).argmax(axis=-1), state


class CrossEntropyTrainer:
    """An iteration tries `n_envs` samples of the weights on the same episode."""

    logged = ("score",)

    def __init__(self, scenario: Scenario, n_samples: int, recipe: Hyperparameters) -> None:
        self.env, self.n_samples, self.hyperparameters = D2DClusterEnv(scenario), n_samples, recipe
        self.steps_per_iteration = n_samples * scenario.n_steps
        self.mean = np.zeros(self.env.observation_space.sample()["candidates"].shape[-1])
        self.mean[0] = 1.0  # start from the rule that asks for the largest gain in PRBs, the first column

    def iterate(self, first_seed: int, budget_left: float) -> dict[str, float]:
        spread = self.hyperparameters.noise * budget_left
        samples = np.random.default_rng(first_seed).normal(
            self.mean, spread, (self.n_samples, self.mean.size)
        )
        scores = np.array([self.play(LinearAgent({"linear": sample}), first_seed) for sample in samples])
        self.mean = samples[np.argsort(-scores)[: self.hyperparameters.elites]].mean(axis=0)
        return {"score": scores.mean()}

    def play(self, agent: LinearAgent, seed: int) -> float:
        observation, _ = self.env.reset(seed=seed)
        rewards, ended = [], False
        while not ended:
            observation, reward, ended, _, _ = self.env.step(agent.predict(observation)[0])
            rewards.append(float(reward))
        return float(np.mean(rewards))

    def agent(self) -> LinearAgent:
        return LinearAgent({"linear": self.mean.copy()})

    def state(self) -> Arrays:
        return {}  # an optimiser's arrays would go here

    def restore(self, stored: Arrays) -> None:
        self.mean = stored["agent.linear"]


class CrossEntropy(Algorithm):
    hyperparameters = Hyperparameters

    def trainer(self, scenario: Scenario, settings: Settings, device: str) -> CrossEntropyTrainer:
        recipe = self.configured(settings.overrides)
        if not 1 <= recipe.elites <= settings.n_envs:
            raise InputError(f"elites must be from 1 to n_envs, got {recipe.elites}")
        return CrossEntropyTrainer(scenario, settings.n_envs, recipe)

    def load(self, config: dict[str, Any], weights: Arrays, scenario: Scenario | None) -> LinearAgent:
        return LinearAgent(weights)


CEM = CrossEntropy("the cross-entropy method on a linear policy", steps=57_600, n_envs=24)

if __name__ == "__main__":  # the same from Python, with a small budget
    ALGORITHMS["cem"] = CEM
    task, settings = Scenario(), Settings(algo="cem", steps=11_520, validations=2, validation_episodes=2)
    with tempfile.TemporaryDirectory() as folder:
        Run(Path(folder), task, settings).train(progress=False)
        agents = {name: f"{folder}/{name}.safetensors" for name in ("untrained", "last")}
        result = compare(agents, range(3), scenario=task, workers=1, progress=False)
    for name in agents:
        print(f"{name}: {result.values(name).mean():.3f}")
