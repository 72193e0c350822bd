"""`GeneralTrainer`: an unmodified Stable-Baselines3 model, trained an iteration at a time as `UserPPO` is."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.save_util import recursive_getattr

from d2d_gym.agents.checkpoint import Tensors, prefixed, section
from d2d_gym.agents.general.agent import GeneralAgent, describe_policy
from d2d_gym.agents.optimizers import moments_of, restore_moments
from d2d_gym.env import outcome as O
from d2d_gym.scenario import Scenario

_OF_PPO = ("value_loss", "entropy_loss", "approx_kl", "clip_fraction", "explained_variance")
_LOSSES = {
    ("PPO", "MaskablePPO", "RecurrentPPO"): _OF_PPO,
    ("A2C",): ("value_loss", "entropy_loss", "policy_loss", "explained_variance"),
    ("TRPO",): ("value_loss", "policy_objective", "kl_divergence_loss", "explained_variance"),
    ("DQN", "QRDQN"): ("loss",),
    ("SAC", "TQC", "CrossQ"): ("actor_loss", "critic_loss", "ent_coef"),
    ("TD3", "DDPG"): ("actor_loss", "critic_loss"),
}
_COUNTERS = ("num_timesteps", "_n_updates", "_n_calls", "exploration_rate")  # the last two are DQN's


class GeneralTrainer:
    """Trains the learner that `settings.algo` names.

    An iteration starts new episodes and lasts for one episode, rounded up to the algorithm's whole rollouts. For
    an on-policy algorithm it depends on `state()` and its arguments alone. A replay buffer is not part of the state:
    after `restore` it is filled again for `learning_starts` timesteps before the next update.

    Attributes:
        model: The Stable-Baselines3 model.
        steps_per_iteration: Steps of one network, summed over the networks.
        logged: The names in the result of `iterate`.
        recipe: The learner's hyperparameters, as JSON values.
    """

    def __init__(self, scenario: Scenario, settings: Any, device: str = "cpu") -> None:
        self._learner = learner = settings.algorithm.configured(settings.overrides)
        model: Any = learner.build(scenario, settings.seed, settings.n_envs, device)
        self.model = model
        self._config = describe_policy(settings.algo, learner, model, scenario)
        self.model.set_logger(Logger(None, []))
        self._replays = isinstance(self.model, OffPolicyAlgorithm)
        rollout = model.train_freq.frequency if self._replays else model.n_steps
        if self._replays and model.train_freq.unit.value == "episode":
            rollout *= scenario.n_steps
        self._length = -(-scenario.n_steps // rollout) * rollout
        self.steps_per_iteration = self._length * settings.n_envs
        self._iterations = -(-settings.steps // self.steps_per_iteration)
        losses = next(names for kinds, names in _LOSSES.items() if self._config["algorithm"] in kinds)
        self.logged = ("score", *losses)
        self.recipe = {
            name: "a schedule" if callable(value) else value
            for name, value in learner.settings(self.model.n_envs).items()
            if callable(value) or isinstance(value, int | float | str)
        } | {"policy_kwargs": self._config["policy_kwargs"]}

    def iterate(self, first_seed: int, budget_left: float) -> dict[str, float]:
        """One iteration on the episodes from `first_seed`, begun with this share of the run's budget left."""
        model, timesteps, rewards = self.model, self._length * self.model.n_envs, []
        start = model.num_timesteps

        def follow_the_run(now: int, _end: int) -> None:
            """SB3 would run each schedule to its end in every call of `learn`."""
            spent = (now - start) / (timesteps * self._iterations)
            model._current_progress_remaining = max(budget_left - spent, 0.0)

        def note_reward(*_frames: Any) -> bool:
            rewards.append(model.env.outcome.totals[:, O.REWARD].mean())
            return True

        model._update_current_progress_remaining = follow_the_run
        model.set_random_seed(first_seed % 2**32)
        model.env.seed(first_seed)  # the remainder above may be an evaluation seed
        model._last_obs = None  # makes SB3 reset the environments
        model.learn(timesteps, note_reward, log_interval=None, reset_num_timesteps=False)
        known = model.logger.name_to_value
        losses = {name: float(known[f"train/{name}"]) for name in self.logged if f"train/{name}" in known}
        model.logger.dump()
        return {"score": float(np.mean(rewards)), **losses}

    def agent(self) -> GeneralAgent:
        """An agent with a copy of the present weights."""
        return GeneralAgent(self._config, _arrays(self.model.policy.state_dict()), learner=self._learner)

    def state(self) -> Tensors:
        """What training needs to go on, besides the agent."""
        counters = {
            name: np.array(getattr(self.model, name)) for name in _COUNTERS if hasattr(self.model, name)
        }
        tensors = moments_of(self._optimizers()) | prefixed("variable", self._variables())
        return _arrays(tensors) | prefixed("counter", counters)

    def restore(self, stored: Tensors) -> None:
        """Load a checkpoint's tensors. A misfit raises `KeyError` or `RuntimeError`."""
        model, tensors = self.model, {name: torch.from_numpy(array) for name, array in stored.items()}
        model.policy.load_state_dict(section("agent", tensors))
        restore_moments(self._optimizers(), tensors)
        for name, variable in self._variables().items():
            variable.data.copy_(tensors[f"variable.{name}"])
        for name in _COUNTERS:
            if hasattr(model, name):
                setattr(model, name, stored[f"counter.{name}"].item())
        if self._replays:
            model.learning_starts += model.num_timesteps

    def _optimizers(self) -> dict[str, torch.optim.Optimizer]:
        names = self.model._get_torch_save_params()[0]
        return {name: recursive_getattr(self.model, name) for name in names if name != "policy"}

    def _variables(self) -> dict[str, torch.Tensor]:
        return {name: getattr(self.model, name) for name in self.model._get_torch_save_params()[1]}


def _arrays(tensors: dict[str, torch.Tensor]) -> Tensors:
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}
