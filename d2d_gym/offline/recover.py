"""A dataset's environment: how its scenario is stored, and what `recover_environment` builds from that."""

import os
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from d2d_gym import limits
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError
from d2d_gym.evaluation import Actor, load_policy
from d2d_gym.fields import check_number
from d2d_gym.io.scenario_file import scenario_from_dict, scenario_to_dict
from d2d_gym.io.scenario_places import SITES_ORIGIN
from d2d_gym.offline.play import UserPlay
from d2d_gym.scenario import Scenario

_FIRST_KEYS = (  # those that every dataset of format 1 holds
    "version n_users n_steps step_s n_candidates site_distance_m small_cells_per_macro "
    "small_cell_macro_gap_m small_cell_gap_m sites area traffic hotspots mobility speed_kmh pause_s "
    "macro_prbs small_prbs prb_hz macro_power_dbm small_power_dbm ue_power_dbm d2d_power_dbm p0_dbm "
    "compensation max_prbs_dl max_prbs_ul macro_path_loss small_path_loss d2d_path_loss "
    "macro_min_distance_m small_min_distance_m d2d_min_distance_m d2d_range_m shadowing_db "
    "shadowing_distance_m noise_dbm_hz ue_noise_figure_db bs_noise_figure_db ul_interference_db "
    "d2d_interference_db association range_expansion_db link_model attenuation sinr_cap_db outage_db "
    "idle_power_w connected_power_w duplex saving_weight energy_weight energy_budget throughput_weight "
    "role_change_weight reward "
)


def storable(scenario: Scenario) -> dict[str, Any]:
    """The scenario as JSON values, without the fields of later releases that have their default.

    Minari combines only datasets whose stored environments are equal, and this keeps them equal across releases.
    """
    first, defaults = _FIRST_KEYS.split(), scenario_to_dict(Scenario())
    return {
        key: value
        for key, value in scenario_to_dict(scenario).items()
        if key != SITES_ORIGIN and (key in first or key not in defaults or value != defaults[key])
    }


def stored_env(stored: Mapping[str, Any], **options: Any) -> D2DClusterEnv:
    """What `recover_environment(**options)` calls for a dataset of whole networks.

    Args:
        stored: The dataset's scenario.
        **options: Keywords of `gym.make`. Each stands in for the stored value of its name.

    Raises:
        InputError: The scenario held an own Python object that is not among `options`, or its trace has changed.
    """
    if "scenario" in options:
        return D2DClusterEnv(**options)
    kept = dict(stored)
    if "trace" in kept and isinstance(options.get("trace"), str | os.PathLike):  # the file has moved
        kept["trace"] = {**kept["trace"], "path": os.fspath(options.pop("trace"))}
    if options.keys() & {"trace", "mobility"}:
        kept = {key: value for key, value in kept.items() if key not in ("trace", "mobility")}
    if "radio_map" in options and kept.pop("radio_map", None):
        kept["sites"] = []  # they came with the map
    for key, value in list(kept.items()):
        if isinstance(value, Mapping) and "python" in value:
            if key not in options:
                raise InputError(
                    f"a dataset cannot hold the Python object {value['python']}: "
                    f"pass it, as in recover_environment({key}=...)"
                )
            del kept[key]
    return D2DClusterEnv(scenario_from_dict(kept), **options)


stored_env.metadata = D2DClusterEnv.metadata  # type: ignore[attr-defined]  # gym.make reads the render modes


class OneUser(gym.Env[np.ndarray, np.int64]):
    """One user's row of `PerUser`, in a network whose other users follow a policy.

    The return is that user's credit. To score a learned policy on all users at once, give it to `compare`.

    Args:
        scenario: The task.
        others: Anything that `compare` takes. It is loaded at the first `reset`.
        **options: Those of `PerUser`.
    """

    def __init__(self, scenario: Scenario, others: Any, **options: Any) -> None:
        self.scenario, self.others, self._play = scenario, others, UserPlay(scenario, **options)
        self.observation_space = self._play.users.single_observation_space
        self.action_space = self._play.users.single_action_space
        self._actor: Actor | None = None
        self._user: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Begin an episode.

        Args:
            seed: The network's episode; without one, a training seed is drawn.
            options: `{"user": i}` chooses the user, who is otherwise drawn.

        Returns:
            The user's (width,) row, and its `action_mask`, `cost`, `episode_seed` and `user`.

        Raises:
            InputError: There is no policy for the others, or no such user or option.
        """
        super().reset(seed=seed)
        if self.others is None:
            raise InputError(
                "a dataset cannot hold a policy that is a Python object: "
                "say how the other users act, as in recover_environment(others=...)"
            )
        options, n = dict(options or {}), self.scenario.n_users
        user = check_number("user", options.pop("user", self.np_random.integers(n)), 0, n - 1, whole=True)
        if options:
            raise InputError(f"the only option of reset is 'user', got {', '.join(map(repr, options))}")
        if seed is None:
            seed = int(self.np_random.integers(limits.FIRST_TRAINING_SEED, limits.MAX_SEED))
        self._actor = self._actor or load_policy(self.others, self.scenario)
        rows, self._user = self._play.reset(self._actor, seed), user
        return rows[user], {key: value[user] for key, value in self._play.infos().items()}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Take the user's action, 0 for direct or k for its k-th candidate, beside those of the others.

        Raises:
            InputError: The action is none of these.
            ResetNeeded: No episode is running.
        """
        if (user := self._user) is None:
            raise ResetNeeded("no episode is running: call reset() first")
        if np.size(action) != 1 or np.ravel(action)[0] not in self.action_space:
            raise InputError(f"the action must be an integer in {self.action_space}, got {action!r}")
        actions = self._play.decide()
        actions[user] = np.ravel(action)[0]
        rows, rewards, ended, infos = self._play.step(actions)
        self._user = None if ended else user
        return rows[user], float(rewards[user]), ended, False, {key: v[user] for key, v in infos.items()}


def stored_user_env(
    stored: Mapping[str, Any],
    others: Any,
    n_candidates: int,
    credit: str,
    defer_charges: bool,
    **options: Any,
) -> OneUser:
    """What `recover_environment(**options)` calls for a per-user dataset.

    Args:
        stored: The dataset's scenario.
        others: The policy of the other users; by default the dataset's, if that was given by name.
        n_candidates: Candidates in a row.
        credit: How the reward is split among users.
        defer_charges: When energy is charged for.
        **options: Changes to the scenario, as for `stored_env`.
    """
    scenario = stored_env(stored, **options).scenario
    return OneUser(scenario, others, n_candidates=n_candidates, credit=credit, defer_charges=defer_charges)
