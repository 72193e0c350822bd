"""Whether an SB3 model was trained on normalised observations, and with which statistics.

`VecNormalize` leaves the spaces as they are, and a zip file does not hold its statistics. But the file does hold
the last observation of the training, in which normalisation shows.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.wrappers import FlattenObservation, FrameStackObservation
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from d2d_gym.env.observation import column
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.evaluation.policies.sb3 import vec_envs
from d2d_gym.evaluation.policies.wrapper_copies import shapes
from d2d_gym.evaluation.policies.wrapper_stack import Stack, layers, normalisers
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers import PerUser
from d2d_gym.wrappers.sb3 import SB3VecEnv

# Wrappers that move values and change none.
_TRANSPARENT = (DummyVecEnv, SB3VecEnv, VecFrameStack, FlattenObservation, FrameStackObservation, PerUser)


def with_statistics(model: Any, scenario: Scenario, stack: Stack, given: Any, file: Path | None) -> Stack:
    """The stack with the model's `VecNormalize` in it, if it was trained under one.

    The statistics are those `given`, the model's own, or those beside its `file`. False stands for none.

    Raises:
        InputError: The model shows signs of normalisation, and there are no statistics that fit.
    """
    env = stack.build(scenario)
    if given is False or any(isinstance(layer, VecNormalize) for layer in layers(env)):
        return stack
    source = given or getattr(model, "_vec_normalize_env", None)
    changed = _saw_changed_observations(model, env)
    if source is None and changed is not False and file and (found := vec_envs.find_statistics(file)):
        source = vec_envs.read_statistics(found[0], named=False)
        if not found[1] and not _saved_together(model, source):
            warnings.warn(
                f"{file} is played with {found[0]}, which was not saved at the same step; if it is another "
                f"model's, name the right one, as in {file.name}:vecnormalize=FILE",
                InputWarning,
                stacklevel=2,
            )
    if source is not None:
        return _inserted(vec_envs.read_statistics(source), stack, scenario)
    if changed:
        raise InputError(
            "the model was trained on normalised or otherwise changed observations, and would be scored wrongly "
            "without them. Give the file of VecNormalize.save, as in model.zip:vecnormalize=FILE or "
            "d2d_gym.evaluation.Wrapped(model, vecnormalize=FILE), or other wrappers as Wrapped(model, wrappers=[...])"
        )
    return stack


def _inserted(statistics: VecNormalize, stack: Stack, scenario: Scenario) -> Stack:
    """Insert the statistics as far out as their shape allows, which may be inside a frame stack."""
    wanted = shapes(statistics.observation_space)
    first = (*stack.wrappers, vec_envs.as_vec_env).index(vec_envs.as_vec_env)  # where SB3's wrappers begin
    for depth in reversed(range(first, len(stack.wrappers) + 1)):
        inner = stack._replace(wrappers=stack.wrappers[:depth]).under(vec_envs.as_vec_env)
        if shapes(inner.build(scenario).observation_space) == wanted:
            return inner.under(vec_envs.Normalise(statistics), *stack.wrappers[depth:])
    raise InputError(f"the statistics are for observations of shape {wanted}, which the model does not get")


def _saved_together(model: Any, statistics: VecNormalize) -> bool:
    """Whether both hold the same last observation, and so were saved at the same step."""
    if model._last_obs is None or not hasattr(statistics, "old_obs"):
        return False
    saved, seen = _parts(statistics.normalize_obs(statistics.old_obs)), _parts(model._last_obs)
    return len(saved) == len(seen) and all(
        a.shape == (newest := b[..., -a.shape[-1] :]).shape and np.allclose(a, newest, atol=1e-4)
        for a, b in zip(saved, seen, strict=True)
    )


def _parts(seen: Any) -> list[np.ndarray]:
    return [seen[key] for key in sorted(seen)] if isinstance(seen, dict) else [seen]


def could_give(env: Any, seen: Any) -> bool | None:
    """Whether a batch of observations could be what `env` shows; None if its wrappers leave that open."""
    *outer, _ = layers(env)
    if seen is None or not all(type(layer) in _TRANSPARENT for layer in outer):
        return None
    return _is_raw(seen, outer)


def _saw_changed_observations(model: Any, env: Any) -> bool | None:
    """Whether the model's last observation in training is none that `env` could give; None if unknown."""
    seen, original = getattr(model, "_last_obs", None), getattr(model, "_last_original_obs", None)
    if (raw := could_give(env, seen)) is not None:
        return not raw
    if original is None:
        return None if seen is None else False
    if not isinstance(model, OffPolicyAlgorithm):  # these keep an original only under VecNormalize
        return True
    if seen is None or normalisers(env):
        return None
    return _within(original, model.observation_space) and not _within(seen, model.observation_space)


def _within(observation: Any, space: Any) -> bool:
    boxes: list[Any] = _parts(space.spaces if isinstance(space, spaces.Dict) else space)
    pairs = zip(_parts(observation), boxes, strict=True)
    return all(box.low.min() <= values.min() and values.max() <= box.high.max() for values, box in pairs)


def _is_raw(seen: Any, outer: list[Any]) -> bool:
    """Whether observations, with each wrapper undone, have the ranges, flags, indices and clock of raw ones."""
    if max(np.abs(values).max() for values in _parts(seen)) > 1:
        return False
    for layer in outer:
        if isinstance(layer, VecFrameStack):
            seen = _newest(seen, layer.stacked_obs)
        elif isinstance(layer, FrameStackObservation):
            seen = {key: part[:, -1] for key, part in seen.items()} if isinstance(seen, dict) else seen[:, -1]
        elif isinstance(layer, FlattenObservation):
            seen = _unflattened(seen, layer.env.observation_space)
        elif isinstance(layer, PerUser):
            return _are_whole(seen[:, list(layer.observation_names).index("present")])
    present = seen["users"][..., column("users", "present")]
    share = seen["time"][:, 1]  # 1 / n_steps
    index = seen["candidates"][..., column("candidates", "index")] * present.shape[1]
    positive = (share > 0).all() and all((values >= 0).all() for values in (present, index, seen["cells"]))
    return bool(positive) and all(map(_are_whole, (present, seen["action_mask"], index, 1 / share)))


def _are_whole(values: np.ndarray) -> bool:
    return np.allclose(values, np.rint(values), rtol=1e-6, atol=0)


def _unflattened(seen: np.ndarray, space: Any) -> Any:
    """Unlike Gymnasium's `unflatten`, this rounds nothing to the space's type."""
    if not isinstance(space, spaces.Dict):
        return seen.reshape(-1, *space.shape)
    parts = np.split(seen, np.cumsum([spaces.flatdim(part) for part in space.values()])[:-1], axis=1)
    return {key: _unflattened(values, space[key]) for key, values in zip(space, parts, strict=True)}


def _newest(seen: Any, stacked: Any) -> Any:
    if isinstance(seen, dict):
        return {key: _newest(seen[key], part) for key, part in stacked.sub_stacked_observations.items()}
    return np.split(seen, stacked.n_stack, axis=stacked.stack_dimension)[-1]
