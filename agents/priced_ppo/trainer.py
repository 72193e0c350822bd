"""Stable-Baselines3's PPO with credit per user. The actor's update is SB3's own; rollouts and prices are ours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import DictRolloutBufferSamples, Schedule
from torch import Tensor, nn
from torch.distributions import Categorical
from torch.nn import functional

from d2d_gym.agents.checkpoint import Tensors, prefixed, section
from d2d_gym.agents.optimizers import moments_of, restore_moments
from d2d_gym.agents.priced_ppo import credit
from d2d_gym.agents.priced_ppo.agent import Agent, AgentConfig
from d2d_gym.agents.priced_ppo.networks import Networks, chance_over
from d2d_gym.agents.priced_ppo.rollout import Rollout, play
from d2d_gym.agents.priced_ppo.settings import PPOSettings
from d2d_gym.env.observation import to_assignment
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers.sb3 import SB3VecEnv

LOGGED = ("score", "over_budget", "price_loss", "value_loss", "entropy_loss", "approx_kl", "clip_fraction")
_PRICE_UPDATES = 16  # in one iteration


class SharedPolicy(BasePolicy):
    """Values, log-probabilities and entropies are per user, so that PPO clips and credits each user alone."""

    def __init__(
        self,
        observation_space: Any,
        action_space: Any,
        lr_schedule: Schedule,
        config: AgentConfig,
        **_sde: Any,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.networks = Networks(config)
        self.baseline = nn.Linear(config.actor_width + 1, 1)
        self.optimizer = torch.optim.Adam(
            [*self.networks.actor.parameters(), *self.baseline.parameters()], lr_schedule(1), eps=1e-6
        )

    def evaluate_actions(self, view: dict[str, Tensor], actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One batched distribution covers the choices of all users."""
        scores = self.networks.actor(view)
        choices = Categorical(logits=scores.logits, validate_args=False)
        expected = (choices.probs[..., 1:] * scores.worth).sum(2, keepdim=True).detach()
        values = expected + self.baseline(torch.cat([scores.hidden.detach(), expected], 2))
        return values.flatten(), choices.log_prob(actions).flatten(), choices.entropy().flatten()

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        arrays = {key: value.cpu().numpy() for key, value in observation.items()}
        return torch.from_numpy(self.networks.agent().predict(arrays, deterministic=deterministic)[0])


class UserBuffer:
    """A rollout whose samples are whole networks, with values, returns and advantages per user."""

    def __init__(self, *_args: Any, device: torch.device, **_kwargs: Any) -> None:
        self.device = device
        self.view: dict[str, Tensor] = {}
        self.actions = torch.empty(0)
        nothing: np.ndarray = np.empty(0)
        self.values = self.log_probs = self.advantages = self.returns = nothing

    def view_of(self, rows: Any) -> dict[str, Tensor]:
        """What the actor reads of some samples."""
        return {key: value[rows] for key, value in self.view.items()}

    def get(self, batch_size: int) -> Iterator[DictRolloutBufferSamples]:
        """All samples, shuffled, in batches of at most `batch_size` networks."""
        order = np.random.permutation(len(self.actions))
        for rows in np.array_split(order, -(-len(order) // batch_size)):
            per_user = (self.values, self.log_probs, self.advantages, self.returns)
            yield DictRolloutBufferSamples(
                self.view_of(rows),
                self.actions[rows],
                *(
                    torch.as_tensor(each[rows].ravel(), dtype=torch.float32, device=self.device)
                    for each in per_user
                ),
            )


class UserPPO(PPO):
    """An iteration plays whole episodes, improves the actor by PPO and then fits the prices."""

    policy: SharedPolicy  # type: ignore[assignment]
    logged = LOGGED

    def __init__(self, scenario: Scenario, settings: PPOSettings, device: str | torch.device = "cpu") -> None:
        self.scenario, self.settings = scenario, settings
        self.steps_per_iteration = settings.n_envs * scenario.n_steps
        self.recipe: dict[str, Any] = {}  # its hyperparameters are all in the settings
        # Own rewards and role changes reach beyond one step. They fall on heads too, and so does lost service.
        lasting = scenario.reward is not None or scenario.role_change_weight > 0
        self.coupled = lasting or scenario.service_weight > 0
        super().__init__(
            SharedPolicy,  # type: ignore[arg-type]
            SB3VecEnv(D2DVectorEnv(settings.n_envs, scenario, n_threads=1)),
            learning_rate=settings.learning_rate,
            n_steps=scenario.n_steps,
            # SB3 wants a divisor of the rollout; our buffer needs none.
            batch_size=max(2, scenario.n_steps * settings.n_envs),
            n_epochs=settings.epochs,
            gamma=settings.gamma if lasting else 0.0,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
            ent_coef=settings.entropy_coef,
            rollout_buffer_class=UserBuffer,  # type: ignore[arg-type]
            policy_kwargs={"config": settings.agent_config(scenario)},
            seed=settings.seed,
            device=device,
        )
        self.batch_size = settings.batch_size
        self.set_logger(Logger(None, []))
        self.price_optimizer = torch.optim.Adam(self.policy.networks.prices.parameters())

    def iterate(self, first_seed: int, budget_left: float) -> dict[str, float]:
        """One iteration, which depends on the weights, the optimisers and its arguments alone."""
        assert self.env is not None
        self.lr_schedule = lambda _: self.settings.learning_rate * budget_left
        self.price_optimizer.param_groups[0]["lr"] = self.settings.price_learning_rate * budget_left
        self.set_random_seed(first_seed % 2**32)
        self.env.seed(first_seed)
        self._last_obs = None  # makes SB3 reset the environments
        self.learn(self.n_steps * self.n_envs, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
        logged = {name: float(self.logger.name_to_value[f"train/{name}"]) for name in LOGGED}
        self.logger.dump()
        return logged

    def state(self) -> Tensors:
        """What training needs to go on, besides the agent."""
        tensors = prefixed("baseline", self.policy.baseline.state_dict()) | moments_of(self._optimizers())
        return {name: tensor.cpu().numpy().copy() for name, tensor in tensors.items()}

    def restore(self, stored: Tensors) -> None:
        """Take up a checkpoint's tensors. A misfit raises `RuntimeError`."""
        tensors = {name: torch.from_numpy(array) for name, array in stored.items()}
        self.policy.networks.load_state_dict(section("agent", tensors))
        self.policy.baseline.load_state_dict(section("baseline", tensors))
        restore_moments(self._optimizers(), tensors)

    def agent(self) -> Agent:
        """An agent with a copy of the present weights."""
        return self.policy.networks.agent()

    def _optimizers(self) -> dict[str, torch.optim.Optimizer]:
        return {"actor_adam": self.policy.optimizer, "price_adam": self.price_optimizer}

    @torch.no_grad()
    def collect_rollouts(self, env: SB3VecEnv, callback: Any, buffer: Any, n_rollout_steps: int) -> bool:  # type: ignore[override]
        """Play one episode in each environment, and keep what the actor and the prices learn from."""
        played = play(self.policy.networks.agent(), env.simulator, self._last_obs)  # type: ignore[arg-type]
        self.num_timesteps += n_rollout_steps * env.num_envs
        self._fill(buffer, played)
        chances = chance_over(torch.from_numpy(played.curves), torch.from_numpy(played.allowance)).numpy()
        targets = credit.price_targets(chances, played.present, played.ended_over, self.gae_lambda)
        present = played.present > 0
        self._price_data = (played.user[present], played.allowance[present], targets[present])
        self.logger.record("train/score", played.score)
        self.logger.record("train/over_budget", played.ended_over.mean())
        return True

    def _fill(self, buffer: UserBuffer, played: Rollout) -> None:
        """The actor needs far fewer steps than the prices do, so without a discount it gets a sample."""
        times = np.arange(self.n_steps)
        if not self.gamma:
            times = np.random.permutation(times)[: -(-self.settings.actor_steps // self.n_envs)]
        action, head = played.action[times], played.head[times]
        buffer.view = {
            key: torch.from_numpy(getattr(played, key)[times]).flatten(0, 1).to(self.device)
            for key in ("user", "pair", "head", "worth", "crowding")
        }
        buffer.actions = torch.from_numpy(action).flatten(0, 1).to(self.device)
        chunks = [
            slice(first, first + self.batch_size) for first in range(0, len(buffer.actions), self.batch_size)
        ]
        judged = [
            self.policy.evaluate_actions(buffer.view_of(rows), buffer.actions[rows])[:2] for rows in chunks
        ]
        values, log_probs = (
            torch.cat(part).cpu().numpy().reshape(action.shape) for part in zip(*judged, strict=True)
        )
        own = credit.advantages(played.reward[times], values, self.gamma, self.gae_lambda)
        advantages = credit.with_neighbours(own, to_assignment(action, head), head if self.coupled else None)
        buffer.values, buffer.log_probs, buffer.advantages, buffer.returns = (
            each.reshape(len(buffer.actions), -1) for each in (values, log_probs, advantages, own + values)
        )

    def train(self) -> None:
        """Update the actor by SB3's PPO, then fit the prices to their targets."""
        super().train()
        size = len(self._price_data[0])
        if not self.policy.networks.config.energy_slope or not size:
            return
        for rows in np.array_split(np.random.permutation(size), min(size, _PRICE_UPDATES)):
            user, allowance, target = (
                torch.as_tensor(each[rows], device=self.device) for each in self._price_data
            )
            chance = chance_over(self.policy.networks.prices(user), allowance)
            loss = functional.binary_cross_entropy(chance.clamp(1e-6, 1 - 1e-6), target.clamp(0, 1))
            loss.backward()
            nn.utils.clip_grad_norm_(self.policy.networks.prices.parameters(), 0.1)
            self.price_optimizer.step()
            self.price_optimizer.zero_grad()  # now, or SB3 would count these when it clips the actor's
            self.logger.record_mean("train/price_loss", loss.item())
