"""`PerUser`: a batch of networks as a batch of users, for algorithms that know only Box and Discrete."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from d2d_gym.env.observation import Observation
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.errors import InputError
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers.credit import Credit
from d2d_gym.wrappers.rows import (
    checked_row_scores,
    network_scores,
    row_action_space,
    row_names,
    shown_candidates,
    user_rows,
)
from d2d_gym.wrappers.video import for_recorder


class PerUser(VectorEnv):
    """B networks of N users as a vector environment of B · N rows. Row b · N + i is user i of network b.

    A row observes a flat Box, whose entries `observation_names` lists. Its action is 0 for direct or k for its k-th
    candidate. If the batch has `action_mode="scores"`, it is a Box with a score for each of those candidates, and
    the network grants the pairs of positive score from the highest down. Neither depends on N, so one policy serves
    networks of any size.

    A row's reward is N times its credit. So the mean over a network's rows is the network's reward in each step, or
    with `defer_charges` over each whole episode. `infos["cost"]` is split and scaled alike, and never deferred.

    Args:
        envs: What `gym.make_vec` returns, unwrapped. Its autoreset mode holds for the rows too.
        n_candidates: How many of its best candidates a user sees and chooses among. By default 4, or all if the
            scenario offers fewer.
        credit: Who gets what. "own": each user its `info["reward_share"]`. "members": a head's share, which is its
            energy charge, goes to its members in equal parts. "cluster": as "members", and then each member gives
            half to its head. "team": all get the same. "difference": a member gets the step's true reward less that
            without its link, and the others 0. This asks the simulator once more for each member, and does not
            add up to the network's reward.
        defer_charges: Charge only for the overconsumption that the rest of the episode's budget cannot cover,
            rather than charge for all of it and refund later.

    Attributes:
        envs: The batch of networks.
        n_users: N.
        observation_names: The name of each entry of a row.

    Raises:
        InputError: For another kind of environment, the `action_mode` "assignment", or a wrong option.
    """

    def __init__(
        self,
        envs: VectorEnv,
        n_candidates: int | None = None,
        credit: str = "cluster",
        defer_charges: bool = True,
    ) -> None:
        if not isinstance(envs, D2DVectorEnv):
            raise InputError(
                f"PerUser takes what gym.make_vec returns for a d2d-gym id, unwrapped; got {envs}"
            )
        self.n_candidates = shown_candidates(envs.scenario, envs.action_mode, n_candidates)
        self._credit = Credit(credit, defer_charges)
        self._credit.check(envs.scenario)
        self.envs, self.n_users = envs, envs.scenario.n_users
        self.num_envs = envs.num_envs * self.n_users
        self.metadata, self.render_mode = envs.metadata, envs.render_mode
        self.autoreset_mode = envs.autoreset_mode  # TorchRL reads it here rather than in `metadata`
        self.observation_names = row_names(envs.scenario, self.n_candidates)
        self.single_observation_space = spaces.Box(-1, 1, (len(self.observation_names),), np.float32)
        self.single_action_space = row_action_space(envs.action_mode, self.n_candidates)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    @property
    def scenario(self) -> Scenario:
        """The networks' scenario."""
        return self.envs.scenario

    @property
    def credit(self) -> str:
        """The option of that name."""
        return self._credit.credit

    @property
    def defer_charges(self) -> bool:
        """The option of that name."""
        return self._credit.defer_charges

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin episodes.

        Args:
            seed: A list of B seeds, or an int that gives network b the seed `seed + b`.
            options: As for the batch. A "reset_mask" has an entry for each row, alike within a network.

        Returns:
            The (B · N, width) rows, and infos with "action_mask" and "episode_seed".

        Raises:
            InputError: For wrong seeds or options.
        """
        if isinstance(options, Mapping) and "reset_mask" in options:
            mask = np.asarray(options["reset_mask"], bool)
            of_networks = mask.ravel()[:: self.n_users]
            if mask.shape != (self.num_envs,) or (mask != of_networks.repeat(self.n_users)).any():
                raise InputError(
                    f"reset_mask needs {self.num_envs} entries, alike for the {self.n_users} rows of a network"
                )
            options = {**options, "reset_mask": of_networks}
        observation, infos = self.envs.reset(seed=seed, options=options)
        return self.rows(observation), self._infos(infos) | self._mask_info()

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every network.

        Args:
            actions: (B · N,) integers from 0 to `n_candidates`, or (B · N, n_candidates) scores.

        Returns:
            Rows, rewards, terminated, truncated and infos, each with a leading axis of B · N. The infos hold
            "action_mask", "cost", "episode_seed" and "team_reward", the network's own reward.

        Raises:
            InputError: If an action is outside the space. Nothing has changed then.
        """
        clock, n = self.envs.simulator.worlds.clock, self.n_users
        following = clock + 1
        observation, team, terminated, truncated, infos = self.envs.step(self.begin_step(actions))
        results = infos.get("final_info", infos)
        rewards, costs = self.rewards_and_costs(results, np.where(terminated | truncated, following, clock))
        extra = {"cost": costs, "team_reward": team.repeat(n)}
        row_infos = self._infos(infos, extra) | self._mask_info()
        if "final_obs" in infos:
            ended = infos["_final_obs"].repeat(n)
            final_obs = np.full(self.num_envs, None, object)
            for b in np.flatnonzero(infos["_final_obs"]):
                rows = user_rows(infos["final_obs"][b], self.n_candidates)
                final_obs[b * n : (b + 1) * n] = np.fromiter(rows, object, n)
            row_infos |= {"final_obs": final_obs, "final_info": self._infos(results, extra)}
            row_infos |= {"_final_obs": ended, "_final_info": ended.copy()}
        return self.rows(observation), rewards, terminated.repeat(n), truncated.repeat(n), row_infos

    def action_masks(self) -> np.ndarray:
        """(B · N, n_candidates + 1) booleans: direct and each filled slot."""
        return self.envs.action_masks().reshape(self.num_envs, -1)[:, : self.n_candidates + 1]

    def rows(self, observation: Observation) -> np.ndarray:
        """The batch's observation as (B · N, width) rows."""
        return user_rows(observation, self.n_candidates).reshape(self.num_envs, -1)

    def network_actions(self, actions: Any) -> np.ndarray:
        """The rows' actions as the batch's, or an `InputError` if they are outside the space."""
        if self.envs.action_mode == "scores":
            shape = (self.num_envs, self.n_candidates)
            scores = checked_row_scores(actions, shape).reshape(-1, self.n_users, self.n_candidates)
            return network_scores(scores, self.scenario.n_candidates)
        expected = f"the actions must be {self.num_envs} integers, one for each row"
        try:
            given = np.asarray(actions)
        except (TypeError, ValueError) as error:
            raise InputError(f"{expected}: {error}") from None
        if given.shape != (self.num_envs,) or given.dtype.kind not in "iu":
            raise InputError(f"{expected}, got {given.dtype} of shape {given.shape}")
        if (outside := (given < 0) | (given > self.n_candidates)).any():
            row = outside.argmax()
            raise InputError(
                f"the action of row {row} is {given[row]}; it must be from 0 to {self.n_candidates}"
            )
        return given.reshape(-1, self.n_users)

    def begin_step(self, actions: Any) -> np.ndarray:
        """`network_actions`, for a step that is about to be taken. Call `rewards_and_costs` after that step."""
        actions = self.network_actions(actions)
        self._credit.before_step(self.envs.simulator, actions)
        return actions

    def rewards_and_costs(
        self, results: Mapping[str, np.ndarray], step: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's reward and cost, from the batch's infos and the (B,) step numbers. Call it once a step."""
        rewards = self._credit.rewards(results, step, self.scenario)
        return self.n_users * rewards.ravel(), self.n_users * self._credit.costs(results).ravel()

    def render(self) -> Any:
        """A picture of each network."""
        return for_recorder(self.envs.render(), self.n_users)

    def close_extras(self, **kwargs: Any) -> None:
        """Close the batch."""
        self.envs.close(**kwargs)

    def _infos(self, infos: dict[str, Any], extra: dict[str, np.ndarray] | None = None) -> dict[str, Any]:
        """The seeds and `extra`, with Gymnasium's `_key` entries that say which rows have each key."""
        of_rows = {key: infos[key].repeat(self.n_users) for key in ("episode_seed", "_episode_seed")}
        if extra and "_cost" in infos:
            of_rows |= extra | {f"_{key}": infos["_cost"].repeat(self.n_users) for key in extra}
        return of_rows

    def _mask_info(self) -> dict[str, np.ndarray]:
        return {"action_mask": self.action_masks(), "_action_mask": np.ones(self.num_envs, bool)}
