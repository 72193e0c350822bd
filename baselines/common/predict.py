"""Running a snapshot policy on observations."""

import copy
import weakref
from typing import Any

import numpy as np

from d2d_gym.baselines.common.action_modes import NOT_AN_OBSERVATION, env_attribute, in_mode, shown_mode
from d2d_gym.baselines.common.links import count_pairs, link_phi
from d2d_gym.baselines.common.observed import USE_EXTENDED, snapshot_from
from d2d_gym.env.observation import FEATURES, Observation, candidate_index, to_candidate_action
from d2d_gym.env.observe import observe_candidates
from d2d_gym.errors import InputError
from d2d_gym.network import rows as R
from d2d_gym.network.params import Model, build_model
from d2d_gym.network.snapshot import Snapshot, memory_for
from d2d_gym.scenario import Scenario

_HINT = "pass the environment, as in make_policy(name, env=env), and do not wrap its observations"


def _explains(snapshot: Snapshot, observation: Observation) -> bool:
    """Whether the snapshot's model gives the candidates and the energy budget that were observed."""
    if any(observation[key].shape[-1] != len(names) for key, names in FEATURES.items()):
        return False
    unspent = (snapshot.role == R.DIRECT) & (snapshot.step == 1)
    if not np.allclose(snapshot.energy_j[unspent], snapshot.direct_energy_j[unspent], rtol=1e-2):
        return False
    index, xy = candidate_index(observation), snapshot.position_m
    if not (-1 <= index.min() <= index.max() < len(index)):
        return False
    expected = np.empty(observation["candidates"].shape, np.float32)
    distances_m2 = ((xy[:, None] - xy[index]) ** 2).sum(axis=2)
    if (distances_m2[index >= 0] > (1.02 * snapshot.scenario.d2d_range_m) ** 2).any():  # 2% covers rounding
        return False
    members = np.arange(len(index)).repeat(index.shape[1])
    phi = link_phi(*snapshot.model, snapshot.users, members, index.ravel().astype(np.int64))
    observe_candidates(snapshot.model.params[0], snapshot.users, index, phi.reshape(index.shape), expected)
    same = (np.abs(expected - observation["candidates"]) < 1e-3).all(axis=2)
    in_range = count_pairs(*snapshot.model, snapshot.users, -np.inf)
    same &= (index >= 0) == (np.arange(index.shape[1]) < in_range[:, None])
    return bool(same.mean() >= 0.9)  # rounding can move the odd link across a threshold


def _n_steps(observation: Observation) -> int:
    return round(1 / float(observation["time"][1]))


class Predictor:
    """Keeps one copy of a policy for each environment of a batch."""

    def __init__(self, env: Any) -> None:
        self.scenario: Scenario | None = None
        self.by_assignment: bool | None = None
        self._copies: dict[int, Any] = {}
        self._models: dict[Scenario, Model] = {}
        self._env: weakref.ref[Any] | None = None
        self._by_scores = False
        if env is not None:
            self.scenario, mode = (env_attribute(env, name) for name in ("scenario", "action_mode"))
            self.by_assignment, self._model = mode == "assignment", build_model(self.scenario)
            self._env, self._by_scores = weakref.ref(env), mode == "scores"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_env": None}

    def _follow_scenario(self) -> None:
        """An environment may take another scenario at `reset`."""
        env = self._env() if self._env else None
        if env is not None and (scenario := env_attribute(env, "scenario")) != self.scenario:
            self.scenario, self._model = scenario, build_model(scenario)

    def __call__(self, policy: Any, observation: Observation) -> np.ndarray:
        """The action of `policy` for one observation, or for each of a batch."""
        if not isinstance(observation, dict) or not observation.keys() >= {*FEATURES, "time"}:
            raise InputError(NOT_AN_OBSERVATION)
        if (observation["time"][..., 0] == 1).any():
            self._follow_scenario()
        with memory_for(f"{type(policy).__name__}.predict", observation["users"].shape[-2]):
            if observation["users"].ndim == 2:
                return self._act(policy, 0, observation)
            rows = range(len(observation["users"]))
            return np.stack(
                [self._act(policy, b, {key: v[b] for key, v in observation.items()}) for b in rows]
            )

    def _act(self, policy: Any, b: int, observation: Observation) -> np.ndarray:
        snapshot = self._snapshot(observation)
        if snapshot.scenario.observation != "extended" and policy.reads_last_links(snapshot.scenario):
            raise InputError(f"this observation does not show the last step's links: {USE_EXTENDED}")
        if b not in self._copies:
            self._copies[b] = copy.deepcopy(policy, {id(self): None})
        if snapshot.step == 0:
            self._copies[b].reset()
        head = self._copies[b].assign(snapshot)
        if (mode := self._mode(observation)) != "assignment":
            candidates = candidate_index(observation)
            return in_mode(to_candidate_action(head, candidates), candidates, mode)
        # Rounded positions can put a head in range who is not. Without a mask, the environment rejects that request.
        users, mask = np.arange(len(head)), observation.get("action_mask")
        return head if mask is None else np.where(mask[users, head], head, users)

    def _mode(self, observation: Observation) -> str:
        if self.by_assignment is not None:
            return "assignment" if self.by_assignment else "scores" if self._by_scores else "candidates"
        n, k = observation["candidates"].shape[:2]
        if n == k + 1 and "action_mask" in observation:
            raise InputError(f"with {n} users both action modes have one shape: {_HINT}")
        return shown_mode(observation)

    def _snapshot(self, observation: Observation) -> Snapshot:
        if (s := self.scenario) is not None:
            n, k = observation["candidates"].shape[:2]
            width = s.n_users if self.by_assignment else s.n_candidates + 1
            mask = observation.get("action_mask")
            fits = k == s.n_candidates if mask is None else mask.shape[1] == width
            if not fits or (n, _n_steps(observation)) != (s.n_users, s.n_steps):
                raise InputError(f"this policy was made for another environment: {_HINT}")
            return snapshot_from(observation, s, self._model)
        scenario = Scenario(n_users=len(observation["users"]), n_steps=_n_steps(observation))
        if scenario not in self._models:
            self._models[scenario] = build_model(scenario)
        snapshot = snapshot_from(observation, scenario, self._models[scenario])
        if not _explains(snapshot, observation):
            raise InputError(f"this observation is not from the default physical model: {_HINT}")
        return snapshot
