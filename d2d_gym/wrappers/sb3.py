"""The native batch, whole or as `PerUser`'s rows, as a Stable-Baselines3 `VecEnv`."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from d2d_gym.env import outcome as O
from d2d_gym.env.observation import Observation
from d2d_gym.env.options import scenario_option
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers.callers import running
from d2d_gym.wrappers.credit import Credit
from d2d_gym.wrappers.per_user import PerUser

_SPACES = ("action_space", "observation_space")
# Fixed when a batch is made. Setting one afterwards would change nothing, or only half of what depends on it.
_FIXED = (*_SPACES, "action_mode", "n_threads", "num_envs", "preset", "simulator", "trace")
_OPTIONS = ("count_networks", "credit", "defer_charges")


class _CountedInfo(dict):
    """A row's last `info`, whose "episode" a `VecMonitor` cannot add or replace. It would put the row's own there."""

    def __setitem__(self, key: str, value: Any) -> None:
        if key != "episode":
            super().__setitem__(key, value)

    def copy(self) -> "_CountedInfo":
        return _CountedInfo(self)


class SB3VecEnv(VecEnv):
    """`SB3VecEnv(gym.make_vec("D2DCluster-v0", num_envs=16))`, or the same around `PerUser`.

    It resets as SB3 expects and reports `info["episode"]` like a `Monitor`, with the network's own return. The
    `info` of a row of `PerUser` holds only "cost" and what an episode's end adds.

    Args:
        envs: What `gym.make_vec` returns, unwrapped, or a `PerUser`.
        defer_charges: As for `PerUser`, but for whole networks. It moves reward between
            the steps of an episode, and leaves the return as it is.
        count_networks: Report each network's episode in one row of `PerUser` instead of in all N. Then
            `evaluate_policy`, `EvalCallback` and SB3's log count episodes of whole networks. Without `PerUser`
            they do so anyway.

    Attributes:
        envs: The batch of networks.
        users: The `PerUser`, or None.
        outcome: The last step's results as arrays.

    Raises:
        InputError: For another kind of environment.
    """

    def __init__(
        self, envs: gym.vector.VectorEnv, defer_charges: bool = False, count_networks: bool = False
    ) -> None:
        self.users = envs if isinstance(envs, PerUser) else None
        batch = self.users.envs if self.users else envs
        if not isinstance(batch, D2DVectorEnv):
            raise InputError(
                f"SB3VecEnv takes what gym.make_vec returns for a d2d-gym id, bare or in PerUser; got {envs}"
            )
        if self.users and defer_charges:
            raise InputError("give defer_charges to PerUser, which makes the rewards of its rows")
        self.envs, self.simulator = batch, batch.simulator
        self._view: PerUser | D2DVectorEnv = self.users or batch
        self._rows = envs.num_envs // batch.num_envs  # SB3's environments for each network
        self._credit = Credit("own", defer_charges)
        self._returns = np.zeros(batch.num_envs)
        self._next_scenario: Scenario | None = None
        self._count_networks = count_networks
        self._episodes = np.zeros(batch.num_envs, int)  # that each network has finished since `reset`
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self.metadata["render_fps"] = batch.metadata["render_fps"]  # for VecVideoRecorder

    def reset(self) -> Any:
        """Begin an episode everywhere, with what `seed` and `set_options` were given. Network b gets `seed + b`.

        Raises:
            InputError: If the options differ between environments, or are wrong.
        """
        self._warn_if_rows_are_counted()
        self._episodes[:] = 0
        seeds, options = self._seeds[: self.envs.num_envs], self._options
        self._reset_options()
        if any(other != options[0] for other in options):
            raise InputError("the environments of a batch share their options: give all of them the same")
        observation = self._begin(np.ones(self.envs.num_envs, bool), seeds, options[0])
        self._reset_seeds()
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step every network, and begin the next episode of each that ends."""
        users, scenario, worlds = self.users, self.envs.scenario, self.simulator.worlds
        actions = users.begin_step(self._actions) if users else self._actions
        observation, self.outcome = self.simulator.step(actions)
        seen, rewards = self._shown(observation), self.outcome.totals[:, O.REWARD]
        self._returns += rewards
        if users:
            rewards, costs = users.rewards_and_costs(self.outcome.infos(), worlds.clock)
            infos = [{"cost": cost} for cost in costs.tolist()]
        else:
            if self._credit.defer_charges:
                rewards = self._credit.rewards(self.outcome.infos(), worlds.clock, scenario).sum(axis=1)
            infos = [self.outcome.info(b) for b in range(self.num_envs)]
            for info, seed in zip(infos, worlds.seeds.tolist(), strict=True):
                info["episode_seed"], info["TimeLimit.truncated"] = seed, False
        ended = worlds.clock >= min(scenario.n_steps, self.envs.max_episode_steps or scenario.n_steps)
        dones = ended.repeat(self._rows)
        if ended.any():
            returns, lengths = self._returns.tolist(), worlds.clock.tolist()
            for row in np.flatnonzero(dones).tolist():
                info, b = infos[row], row // self._rows
                info["terminal_observation"] = seen[row] if users else {key: seen[key][row] for key in seen}
                info["TimeLimit.truncated"] = lengths[b] < scenario.n_steps
            for b in np.flatnonzero(ended).tolist():
                for row in self._reporting_rows(b):
                    infos[row]["episode"] = {"r": returns[b], "l": lengths[b]}
            if users and self._count_networks:
                infos = [_CountedInfo(info) for info in infos]
            self._episodes += ended
            seen = self._begin(ended, None, {})
        return seen, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        """Close the batch."""
        self.envs.close()

    def get_images(self) -> list[np.ndarray | None]:
        """A picture of each network."""
        return [self.envs.render_one(b) for b in range(self.envs.num_envs)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute of the batch, once for each environment. The spaces are those of one environment."""
        name = f"single_{attr_name}" if attr_name in _SPACES else attr_name
        value = getattr(self._view if hasattr(self._view, name) else self.envs, name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute of the batch.

        A "scenario" holds from the next episode on, whether `reset` or an episode's end begins it. It is a
        `Scenario`, or a dict of fields or a TOML file that changes the present one.

        Raises:
            InputError: If `indices` leaves environments out, if setting this attribute would have no effect, or
                if the scenario is wrong or would change the spaces.
        """
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError(f"the environments of a batch share their attributes: set {attr_name!r} on all")
        if attr_name == "scenario":
            scenario = scenario_option({"scenario": value}, self._next_scenario or self.envs.scenario)
            trial = D2DVectorEnv(1, self.envs.scenario, self.envs.action_mode)
            trial.reset(options={"scenario": scenario})  # refuses now what would be refused mid-training
            self._next_scenario = scenario
        elif attr_name in vars(self.envs.scenario):
            raise InputError(
                f"{attr_name} is part of the scenario: set_attr('scenario', {{{attr_name!r}: ...}})"
            )
        elif attr_name.removeprefix("single_") in _FIXED or attr_name in _OPTIONS:
            raise InputError(f"{attr_name} cannot change: make a new environment")
        else:
            setattr(self.envs, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        """Call "action_masks", "snapshot" or "render" for each environment. A row shows its network."""
        chosen = self._get_indices(indices)
        if method_name == "action_masks":
            return list(self._view.action_masks()[list(chosen)])
        methods = {
            "snapshot": lambda b: self.envs.snapshot(b, *method_args, **method_kwargs),
            "render": self.envs.render_one,
        }
        if method_name not in methods:
            raise AttributeError(f"a batch offers action_masks, snapshot and render, not {method_name!r}")
        of_network = {b: methods[method_name](b) for b in {row // self._rows for row in chosen}}
        return [of_network[row // self._rows] for row in chosen]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        """True for `Monitor`, whose job this class does."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

    def _reporting_rows(self, network: int) -> list[int]:
        """The rows whose `info` reports the episode that this network has just finished.

        For n episodes, `evaluate_policy` waits for one from each of the last n rows, and goes round again if
        there are fewer rows. So the networks' first episodes go to the last B rows, their second to the B rows
        before those, and so on. All networks end in the same step, so each of these rows is done.
        """
        if not self._count_networks:
            return list(range(network * self._rows, (network + 1) * self._rows))
        return [int(network - (self._episodes[network] + 1) * self.envs.num_envs) % self.num_envs]

    def _warn_if_rows_are_counted(self) -> None:
        if self._rows == 1 or self._count_networks:
            return
        if running("evaluate_policy", "stable_baselines3", "sb3_contrib"):
            warnings.warn(
                f"evaluate_policy and EvalCallback count each row of PerUser as an episode, so up to {self._rows} "
                "of their episodes are one episode of one network. To count whole networks, evaluate on "
                "SB3VecEnv(PerUser(...), count_networks=True)",
                InputWarning,
                stacklevel=3,
            )

    def _shown(self, observation: Observation) -> Any:
        return self.users.rows(observation) if self.users else observation

    def _begin(self, chosen: np.ndarray, seeds: list[int | None] | None, options: dict[str, Any]) -> Any:
        """Reset the chosen networks. A scenario from `set_attr` comes first, and `options` may change it further."""
        if self._next_scenario is not None:
            asked = scenario_option({"scenario": options.get("scenario")}, self._next_scenario)
            options = {**options, "scenario": asked or self._next_scenario}
        observation, infos = self.envs.reset(seed=seeds, options={**options, "reset_mask": chosen})
        self._next_scenario, self._returns[chosen] = None, 0
        row_seeds = infos["episode_seed"].repeat(self._rows).tolist()
        self.reset_infos = [{"episode_seed": seed} for seed in row_seeds]
        return self._shown(observation)
