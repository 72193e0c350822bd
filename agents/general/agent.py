"""`GeneralAgent`: the policy of a general learner, acting on the environment's own observation. Needs torch."""

import hashlib
import inspect
import json
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy

from d2d_gym.agents.columns import check_unmoved, checked_layout, layout_of
from d2d_gym.agents.general.classes import ACTIVATIONS, STOCK, policies, policy_class, with_activation
from d2d_gym.env.observation import Observation, candidate_index, observation_space
from d2d_gym.errors import InputError
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers import row_names, user_rows
from d2d_gym.wrappers.rows import network_scores, row_action_space

Sizes = tuple[int, int, int]  # users, candidates and cells


def describe_policy(algo: str, learner: Any, model: Any, scenario: Scenario) -> dict[str, Any]:
    """All that is needed to build `model.policy` again, as JSON values. "own_code" lists what JSON cannot hold."""
    stock = next((kind.__name__ for kind in type(model).__mro__ if kind.__name__ in STOCK), None)
    if stock is None:
        raise InputError(f"a Learner takes {', '.join(STOCK)} or a subclass: for others, write an Algorithm")
    policy = next((name for name, kind in policies(stock).items() if kind is model.policy_class), None)
    options = {key: value for key, value in model.policy_kwargs.items() if not key.startswith("optimizer_")}
    if options.get("activation_fn") in ACTIVATIONS.values():
        options["activation_fn"] = options["activation_fn"].__name__
    options |= {"use_sde": True} if model.use_sde else {}
    own = [key for key, value in options.items() if not _is_json(value)]
    shown = None
    if learner.per_user:
        shown = (
            model.action_space.shape[0] if learner.action_mode == "scores" else int(model.action_space.n) - 1
        )
    config = {
        "algo": algo,
        "algorithm": stock,
        "policy": policy or model.policy_class.__name__,
        "policy_kwargs": {key: value for key, value in options.items() if key not in own},
        "action_mode": learner.action_mode,
        "row_candidates": shown,
        "row_names": None if shown is None else row_names(scenario, shown),
        "sizes": (scenario.n_users, scenario.n_candidates, scenario.n_cells),
        "columns": layout_of(scenario),
    } | ({"conflicts_per_user": scenario.conflicts_per_user} if scenario.conflicts_per_user else {})
    return json.loads(json.dumps(config | ({"own_code": own} if own or not policy else {})))


def _is_json(value: Any) -> bool:
    try:
        return bool(json.dumps(value))
    except TypeError:
        return False


def _policy_parts(config: dict[str, Any], learner: Any) -> tuple[Any, dict[str, Any]]:
    """The policy's class and its keywords."""
    options = with_activation(config["policy_kwargs"])
    if "own_code" not in config:
        return policy_class(config["algorithm"], config["policy"]), options
    given = learner.settings(learner.n_envs).get("policy_kwargs", {})
    own = {key: given[key] for key in config["own_code"]}
    return policy_class(learner.algorithm, learner.policy), options | own


class GeneralAgent:
    """What `load_agent` returns for the run of a `Learner`.

    Per-user and graph policies serve any number of users. One that flattens the whole network serves only the
    sizes that it was trained on. It ignores columns that were added after those it was trained on.

    Args:
        config: As `describe_policy` gives it.
        weights: The policy's `state_dict`, as arrays.
        scenario: The task that it will play, to refuse a misfit at once.
        learner: Supplies the own classes of a config with "own_code".

    Attributes:
        algo: The learner's name.
        action_mode: The `action_mode` that the environment must have.

    Raises:
        InputError: If the weights fit neither the config, the observation's columns nor the scenario.
    """

    def __init__(
        self,
        config: dict[str, Any],
        weights: dict[str, np.ndarray],
        scenario: Scenario | None = None,
        learner: Any = None,
    ) -> None:
        self.config, self.weights = config, weights
        self._kind, self._options = _policy_parts(config, learner)
        self.algo, self.action_mode = config["algo"], config["action_mode"]
        self.columns = checked_layout(config["columns"])
        check_unmoved(self.columns)
        task, shown = scenario or Scenario(), config["row_candidates"]
        comparable = shown is not None and shown <= task.n_candidates and layout_of(task) == self.columns
        self._conflicts = config.get("conflicts_per_user", 0)
        if (
            comparable
            and row_names(task.replace(conflicts_per_user=self._conflicts), shown) != config["row_names"]
        ):
            raise InputError("the weights were trained on other rows than PerUser now makes: train again")
        for name, values in weights.items():
            if not np.isfinite(values).all():
                raise InputError(f"the weights of {name} are not finite: training has diverged")
        self._policies: dict[Sizes | None, BasePolicy] = {}
        if scenario is None:
            self._policy(tuple(config["sizes"]))
        else:
            self._check_widths({key: len(names) for key, names in layout_of(scenario).items()})
            self._check_conflicts(scenario.conflicts_per_user)
            self._policy((scenario.n_users, scenario.n_candidates, scenario.n_cells))

    @property
    def fingerprint(self) -> str:
        """Changes with the weights."""
        content = b"".join(values.tobytes() for _, values in sorted(self.weights.items()))
        return hashlib.sha256(json.dumps(self.config).encode() + content).hexdigest()[:16]

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Act like an SB3 model.

        Args:
            observation: The environment's own Dict observation, or a batch of B of them.
            state: A recurrent policy's state, as the last call returned it.
            episode_start: Whether an episode begins, for each network. It resets a recurrent state.
            deterministic: Take the likeliest action rather than a sample.

        Returns:
            The action for `action_mode`, (N,) choices or (N · K,) scores, with a leading B for a batch; and the state.

        Raises:
            InputError: For another kind of observation, or sizes that the policy cannot serve.
        """
        try:
            self._check_widths({key: observation[key].shape[-1] for key in self.columns})
            seen = {key: observation[key][..., : len(names)] for key, names in self.columns.items()}
            *batch, n, k, _ = seen["candidates"].shape
            n_cells, seen["time"] = seen["cells"].shape[-2], observation["time"]
            self._check_conflicts(
                observation["conflicts"].shape[-2] // n if "conflicts" in observation else 0
            )
            seen |= {"conflicts": observation["conflicts"]} if self._conflicts else {}
        except InputError:
            raise
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            raise InputError(
                "predict takes the environment's own Dict observation, or a batch of them"
            ) from None
        if "action_mask" in observation:
            seen["action_mask"] = observation["action_mask"]
        else:  # masks=False
            seen["action_mask"] = np.insert(candidate_index(seen) >= 0, 0, True, axis=-1).astype(np.int8)
        if seen["action_mask"].shape[-1] != k + 1:
            raise InputError(
                f"this {self.algo} agent needs an environment with action_mode={self.action_mode!r}"
            )
        policy = self._policy((n, k, n_cells))
        masks = seen["action_mask"].astype(bool)
        inputs: Any = seen
        if (shown := self.config["row_candidates"]) is not None:
            rows = user_rows(seen, shown)
            masks, inputs = masks[..., : shown + 1], rows.reshape(-1, rows.shape[-1])
            episode_start = None if episode_start is None else np.repeat(episode_start, n)
        masked = (
            {"action_masks": masks} if "action_masks" in inspect.signature(policy.predict).parameters else {}
        )
        action, state = policy.predict(inputs, state, episode_start, deterministic, **masked)
        if shown is not None and self.action_mode == "scores":
            return network_scores(action.reshape(*batch, n, shown), k), state
        return action if shown is None else action.reshape(*batch, n), state

    def _check_widths(self, widths: dict[str, int]) -> None:
        for key, names in self.columns.items():
            if missing := list(names)[widths[key] :]:
                raise InputError(
                    f"this {self.algo} agent reads columns of {key} that this scenario does not show: "
                    + ", ".join(missing)
                )

    def _check_conflicts(self, per_user: int) -> None:
        """Rows can be made from any list of conflicts. A whole network needs one of the length that it knows."""
        if self._conflicts and not (
            per_user if self.config["row_candidates"] else per_user == self._conflicts
        ):
            raise InputError(
                f"this {self.algo} agent needs a scenario with conflicts_per_user={self._conflicts}"
            )

    def _policy(self, sizes: Sizes) -> BasePolicy:
        """The policy for a network of these sizes; all of them hold the same weights."""
        c, per_user = self.config, self.config["row_candidates"] is not None
        if per_user and sizes[1] < c["row_candidates"]:
            raise InputError(
                f"this {self.algo} agent chooses among {c['row_candidates']} candidates, but n_candidates is {sizes[1]}"
            )
        if not per_user and c["policy"] != "GraphPolicy" and list(sizes) != c["sizes"]:
            wording = "{} users, {} candidates and {} cells".format
            raise InputError(
                f"this {self.algo} agent serves only {wording(*c['sizes'])}, not {wording(*sizes)}"
            )
        key = None if per_user else sizes
        if key not in self._policies:
            self._policies[key] = self._build(*self._spaces(*sizes))
        return self._policies[key]

    def _spaces(self, n: int, k: int, n_cells: int) -> tuple[spaces.Space, spaces.Space]:
        usual = observation_space(
            Scenario(n_users=n, n_candidates=k, conflicts_per_user=self._conflicts), k + 1
        ).spaces
        leading = {"users": (n,), "candidates": (n, k), "cells": (n_cells,)}
        own = {key: spaces.Box(-1, 1, (*leading[key], len(names))) for key, names in self.columns.items()}
        whole: dict[str, Any] = dict(sorted((usual | own).items()))
        if (shown := self.config["row_candidates"]) is not None:
            rows = user_rows({key: np.zeros(box.shape, np.float32) for key, box in whole.items()}, shown)
            return spaces.Box(-1, 1, rows.shape[1:]), row_action_space(self.action_mode, shown)
        if self.action_mode == "scores":
            return spaces.Dict(whole), spaces.Box(-1, 1, (n * k,))
        return spaces.Dict(whole), spaces.MultiDiscrete(np.full(n, k + 1))

    def _build(self, observed: spaces.Space, actions: spaces.Space) -> BasePolicy:
        try:
            with torch.random.fork_rng(
                devices=[]
            ):  # drawing first weights must not advance the caller's generator
                policy = self._kind(observed, actions, lambda _: 0.0, **self._options)
            policy.load_state_dict({name: torch.from_numpy(values) for name, values in self.weights.items()})
        except RuntimeError as error:
            raise InputError(
                f"the weights do not fit {self.config['policy']}: {' '.join(str(error).split())}"
            ) from None
        return policy
