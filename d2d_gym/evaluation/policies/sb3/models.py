"""Loading a Stable-Baselines3 model, and playing it as an `Actor`."""

import copy
import json
import warnings
import zipfile
from pathlib import Path
from typing import Any

import stable_baselines3
from gymnasium import spaces
from stable_baselines3.common.save_util import json_to_data

from d2d_gym.env.observation import columns
from d2d_gym.errors import InputError, require
from d2d_gym.evaluation.policies.actors import repeatable
from d2d_gym.evaluation.policies.fingerprint import fingerprint
from d2d_gym.evaluation.policies.sb3.infer_wrappers import Misfit, fitting_stack, why_misfit
from d2d_gym.evaluation.policies.sb3.vec_envs import training_stack
from d2d_gym.evaluation.policies.sb3.vec_normalize import with_statistics
from d2d_gym.evaluation.policies.wrapped import Wrapped
from d2d_gym.evaluation.policies.wrapper_copies import copied_stack, other_observation, required_stack, shapes
from d2d_gym.evaluation.policies.wrapper_stack import Stack, StackActor, is_vec_env
from d2d_gym.scenario import Scenario

_TRAINING_ONLY = (
    "env",
    "_vec_normalize_env",
    "rollout_buffer",
    "replay_buffer",
    "_logger",
    "_last_obs",
    "_last_original_obs",
)
# The algorithm that can load each kind of policy. PPO loads the rest, such as those of A2C and TRPO.
_LOADERS = {
    "DQNPolicy": "DQN",
    "SACPolicy": "SAC",
    "TD3Policy": "TD3",  # DDPG's too
    "MaskableActorCriticPolicy": "MaskablePPO",
    "RecurrentActorCriticPolicy": "RecurrentPPO",
    "QRDQNPolicy": "QRDQN",
    "TQCPolicy": "TQC",
    "CrossQPolicy": "CrossQ",
    "ARSPolicy": "ARS",
}


class ModelActor(StackActor):
    """Plays a model deterministically, in the stack of wrappers that it was trained in.

    Args:
        model: An SB3 model, or its policy.
        scenario: The task.
        given: What the caller says about its wrappers. Without that, those of its own environment are copied;
            if it has none, they are inferred.
        file: The zip file that it came from, beside which its statistics may lie.

    Raises:
        InputError: The model does not fit the task, or was trained under wrappers that are unknown.
    """

    def __init__(
        self, model: Any, scenario: Scenario, given: Wrapped | None = None, file: Path | None = None
    ) -> None:
        given = given or Wrapped(model)
        try:
            stack = _stack(model, scenario, given, file)
        except Misfit:
            _check_observation(model, scenario, given, file)
            raise
        model = copy.copy(model)
        vars(model).update({name: None for name in _TRAINING_ONLY if name in vars(model)})
        super().__init__(model, stack, scenario)

    @property
    def fingerprint(self) -> str:
        """Changes with the weights, and with the wrappers' classes, settings and statistics."""
        network = getattr(self.policy, "policy", self.policy)
        return fingerprint([type(self.policy), network, self._stack_fingerprint])


def _stack(model: Any, scenario: Scenario, given: Wrapped, file: Path | None) -> Stack:
    described = given.wrappers is not None or given.vec_wrappers is not None
    env = given.env if given.env is not None or described else getattr(model, "env", None)
    stack = None
    if env is not None:
        stack = training_stack(env, scenario) if is_vec_env(env) else copied_stack(env, scenario)
    if stack is None and given.env is None:
        return fitting_stack(model, scenario, given, file)
    stack = required_stack(stack, env)
    if problem := why_misfit(model, stack.build(scenario)):
        raise Misfit(problem)
    return with_statistics(model, scenario, stack, given.vecnormalize, file)


def _with_other_columns(scenario: Scenario) -> list[Scenario]:
    """The scenario with each of the other layouts of the observation."""
    extended = scenario.replace(observation="extended")
    layouts = [scenario.replace(observation="basic")]
    layouts += [extended.replace(phone_limits=limited) for limited in (False, True)]
    return [other for other in layouts if columns(other) != columns(scenario)]


def _check_observation(model: Any, scenario: Scenario, given: Wrapped, file: Path | None) -> None:
    """For a model that does not fit: raise an `InputError` if the cause is the observation's columns."""
    space, messages = model.observation_space, []
    users = shapes(space).get("users", ()) if isinstance(space, spaces.Dict) else ()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for other in _with_other_columns(scenario):
            message = other_observation(other, scenario)
            try:
                _stack(model, other, given, file)
            except InputError as error:
                if str(error) == other_observation(scenario, other):  # its own environment says otherwise
                    return
                if not isinstance(error, Misfit) or users[-1:] == (len(columns(other)["users"]),):
                    messages.append(f"{message}. Besides, {error}")
            else:
                raise InputError(message) from None
    if messages:
        raise InputError(messages[0]) from None


def load_zip(path: Path) -> Any:
    """A model saved by `model.save`, fit to act but not to train. This runs the pickles in the file."""
    try:
        with zipfile.ZipFile(path) as archive:
            policy_class = json.loads(archive.read("data"))["policy_class"]
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is not a model saved by Stable-Baselines3") from None
    try:
        lineage = json_to_data(json.dumps({"class": policy_class}))["class"].__mro__
        name = next((_LOADERS[parent.__name__] for parent in lineage if parent.__name__ in _LOADERS), "PPO")
        algorithm = getattr(stable_baselines3, name, None) or getattr(require("sb3_contrib", "dev"), name)
        with repeatable(0):  # loading seeds the global generators
            return algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
    except Exception as error:  # a pickle can raise anything
        raise InputError(f"cannot load {path}: {type(error).__name__}: {error}") from error
