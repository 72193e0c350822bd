"""From what a user names as a policy to an `Actor`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.evaluation.actors import (
    Actor,
    AssignActor,
    FunctionActor,
    PredictActor,
    parameter_names,
)
from d2d_gym.evaluation.copied import copied_stack
from d2d_gym.evaluation.labels import BOUND, SHIPPED_AGENT, labelled, parse_policies
from d2d_gym.evaluation.loading import load
from d2d_gym.evaluation.stack import Function, Stack, StackActor, check_statistics, is_vec_env, stack_of
from d2d_gym.evaluation.wrapped import Wrapped, listed
from d2d_gym.scenario import Scenario

__all__ = ["BOUND", "SHIPPED_AGENT", "labelled", "load_policy", "parse_policies"]


def load_policy(spec: Any, scenario: Scenario, registered: Stack | None = None) -> Actor:
    """An actor for anything that docs/evaluation.md lists as a policy.

    Args:
        spec: A name, a path, a model, an object, a function, or one of these in `Wrapped`.
        scenario: The task that it is to play.
        registered: The action mode and wrappers of an id that a user registered. They are for the user's own
            policies that read the observation.

    Returns:
        The policy behind one interface.

    Raises:
        InputError: The spec is unknown, cannot be loaded, or would not play this task as it was trained to.
    """
    given, file, ours = load(spec, scenario)
    policy, described = given.policy, any(v is not None for k, v in vars(given).items() if k != "policy")
    registered = None if ours else registered
    if _is_sb3(policy):
        return _model_actor(given, scenario, file, registered)
    actor = _plain_actor(policy)
    takes_one = isinstance(actor, FunctionActor) and len(parameter_names(policy)) == 1
    wrappable = actor is not policy and (isinstance(actor, PredictActor) or takes_one)
    if described:
        if not wrappable:
            raise InputError(
                "Wrapped takes a model, an object with predict, or a function of the observation"
            )
        stack = _described_stack(given, scenario, registered)
    elif registered and wrappable and actor.observes:
        stack = registered._replace(action_mode=getattr(policy, "action_mode", registered.action_mode))
        check_statistics(stack.build(scenario))
    else:
        return actor
    return StackActor(policy if isinstance(actor, PredictActor) else Function(policy), stack, scenario)


def _is_sb3(policy: Any) -> bool:
    from_sb3 = any(parent.__module__.startswith("stable_baselines3.") for parent in type(policy).__mro__)
    return from_sb3 and hasattr(policy, "predict") and not hasattr(policy, "fingerprint")


def _plain_actor(policy: Any) -> Actor:
    if isinstance(policy, Actor):
        return policy
    if callable(getattr(policy, "assign", None)):
        return AssignActor(policy)
    if callable(getattr(policy, "predict", None)):
        return PredictActor(policy)
    if callable(policy):
        return FunctionActor(policy)
    raise InputError(
        f"a policy is a name, a path, a function, or an object with assign or predict, got {policy!r:.80}"
    )


def _model_actor(given: Wrapped, scenario: Scenario, file: Path | None, registered: Stack | None) -> Actor:
    from d2d_gym.evaluation.sb3 import ModelActor

    knows_its_own = given.wrappers or given.env is not None or getattr(given.policy, "env", None) is not None
    if registered and not knows_its_own:
        mode = given.action_mode or registered.action_mode
        given = replace(given, wrappers=registered.wrappers or None, action_mode=mode)
    return ModelActor(given.policy, scenario, given, file)


def _described_stack(given: Wrapped, scenario: Scenario, registered: Stack | None) -> Stack:
    """The stack of a policy that is no SB3 model, and so has nothing to infer one from."""
    if given.env is not None:
        if is_vec_env(given.env):
            from d2d_gym.evaluation.vec_envs import training_stack

            copied = training_stack(given.env, scenario)
        else:
            copied = copied_stack(given.env, scenario)
        if copied is None:
            raise InputError(
                f"env must be an open d2d-gym environment inside its wrappers, got {given.env!r:.80}"
            )
        return copied
    usual = registered or Stack("candidates")
    mode = given.action_mode or getattr(given.policy, "action_mode", usual.action_mode)
    stack = stack_of(usual.wrappers if given.wrappers is None else listed(given.wrappers), mode)
    if given.vec_wrappers or given.vecnormalize:
        from d2d_gym.evaluation import vec_envs

        stack = stack.under(vec_envs.as_vec_env, *listed(given.vec_wrappers))
        if given.vecnormalize:
            stack = stack.under(vec_envs.Normalise(vec_envs.read_statistics(given.vecnormalize)))
    check_statistics(stack.build(scenario))
    return stack
