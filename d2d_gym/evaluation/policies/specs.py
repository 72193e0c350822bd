"""Loading a spec, which is whatever a user gives as a policy, and turning it into an `Actor`."""

import inspect
import os
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from d2d_gym.baselines import POLICIES, make_policy
from d2d_gym.errors import InputError, InputWarning, suggest
from d2d_gym.evaluation.policies.actors import (
    Actor,
    AssignActor,
    FunctionActor,
    PredictActor,
    name_of,
    parameter_names,
)
from d2d_gym.evaluation.policies.labels import SHIPPED_AGENT, SHIPPED_NAMES, ZIP_OPTIONS, ZIP_SPEC
from d2d_gym.evaluation.policies.wrapped import Wrapped, listed
from d2d_gym.evaluation.policies.wrapper_copies import copied_stack, required_stack
from d2d_gym.evaluation.policies.wrapper_stack import (
    Function,
    Stack,
    StackActor,
    check_statistics,
    is_vec_env,
    stack_of,
)
from d2d_gym.evaluation.typed_values import parse_value
from d2d_gym.fields import check_choice
from d2d_gym.own_code import IMPORT_SPEC, Code, code_of, entered, import_object
from d2d_gym.scenario import Scenario


def load_policy(spec: Any, scenario: Scenario, registered: Stack | None = None) -> Actor:
    """An actor for anything that docs/how-to/evaluation.md lists as a policy.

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
    with entered(code := Code()):
        loaded = load(spec, scenario)
        actor = _actor(loaded, scenario, registered)
    if own := code_of(loaded.given.policy) or (code if code.modules else None):
        actor.code = own
    return actor


def _actor(loaded: "Loaded", scenario: Scenario, registered: Stack | None) -> Actor:
    given, file, built_in = loaded
    policy, described = given.policy, bool(_wrapper_options(given))
    registered = None if built_in else registered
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
    from d2d_gym.evaluation.policies.sb3.models import ModelActor

    has_wrappers = given.wrappers or given.env is not None or getattr(given.policy, "env", None) is not None
    if registered and not has_wrappers:
        mode = given.action_mode or registered.action_mode
        given = replace(given, wrappers=registered.wrappers or None, action_mode=mode)
    return ModelActor(given.policy, scenario, given, file)


def _described_stack(given: Wrapped, scenario: Scenario, registered: Stack | None) -> Stack:
    """The stack of a policy that is no SB3 model, and so has nothing to infer one from."""
    if given.env is not None:
        if not is_vec_env(given.env):
            return required_stack(copied_stack(given.env, scenario), given.env)
        from d2d_gym.evaluation.policies.sb3.vec_envs import training_stack

        return required_stack(training_stack(given.env, scenario), given.env)
    usual = registered or Stack("candidates")
    mode = given.action_mode or getattr(given.policy, "action_mode", usual.action_mode)
    stack = stack_of(usual.wrappers if given.wrappers is None else listed(given.wrappers), mode)
    if given.vec_wrappers or given.vecnormalize:
        from d2d_gym.evaluation.policies.sb3 import vec_envs

        stack = stack.under(vec_envs.as_vec_env, *listed(given.vec_wrappers))
        if given.vecnormalize:
            stack = stack.under(vec_envs.Normalise(vec_envs.read_statistics(given.vecnormalize)))
    check_statistics(stack.build(scenario))
    return stack


class Loaded(NamedTuple):
    """A policy, and where it came from."""

    given: Wrapped  # the policy itself, and what the caller said of its wrappers
    file: Path | None = None  # the zip file, for an SB3 model
    ours: bool = False  # whether it comes from this package, and so needs no wrappers of a user's id


def load(spec: Any, scenario: Scenario) -> Loaded:
    """The policy that a spec names. A class or a function without parameters is called to make it."""
    if isinstance(spec, Wrapped):
        inner = load(spec.policy, scenario)
        return inner._replace(given=replace(inner.given, **_wrapper_options(spec)))
    if isinstance(spec, str | os.PathLike):
        found = _from_text(os.fspath(spec), scenario)
        return found if isinstance(found, Loaded) else _load_object(found, scenario)
    return _load_object(spec, scenario)


def _wrapper_options(given: Wrapped) -> dict[str, Any]:
    return {name: value for name, value in vars(given).items() if name != "policy" and value is not None}


def _load_object(policy: Any, scenario: Scenario) -> Loaded:
    if inspect.ismethod(policy) and policy.__name__ in ("assign", "predict"):
        policy = policy.__self__
    if _is_factory(policy):
        policy = _call(policy, {})
    if isinstance(policy, Wrapped):
        return load(policy, scenario)
    return Loaded(Wrapped(policy), ours=type(policy).__module__.startswith("d2d_gym."))


def parse_options(spec: str, text: str, separator: str = "[,:]") -> dict[str, Any]:
    """The values in a text such as `w=0.5,ledger=literal`. Errors quote `spec`, of which it is a part."""
    options: dict[str, Any] = {}
    for item in re.split(separator, text) if text else ():
        name, sign, value = (part.strip() for part in item.partition("="))
        if not (sign and value and name.isidentifier()) or name in options:
            raise InputError(f"in {spec!r}, write each option once as name=value, like ilp-energy:w=0.5")
        options[name] = parse_value(value)
    return options


class StoredSpec(str):
    """A spec that a file holds and the user has not named. Any that may run code is an `InputError`."""

    def __init__(self, spec: str) -> None:
        self.check()

    def check(self) -> None:
        """Refuse it, unless it is a baseline or one of our agents, whose files hold only data."""
        if self.partition(":")[0] not in POLICIES and not _is_agent(self):
            raise InputError(f"{self} may run code, so name it again")


def _is_agent(spec: str) -> bool:
    path = Path(os.path.expanduser(spec))
    return spec in SHIPPED_NAMES or bool(spec and os.path.isdir(path)) or path.suffix == ".safetensors"


def _from_text(spec: str, scenario: Scenario) -> Any:
    if isinstance(spec, StoredSpec):
        spec.check()  # a folder of this name may be gone by now
    name, _, rest = spec.partition(":")
    path = Path(os.path.expanduser(spec))
    if name in POLICIES:
        options = parse_options(spec, rest)
        if "env" in options:
            raise InputError(f"policy {name!r} has no option 'env'")
        return make_policy(name, **options)
    if spec == SHIPPED_AGENT and (os.path.isdir(spec) or os.path.isfile(f"{spec}.zip")):
        advice = f"{spec!r} is the shipped agent: to play your own folder or model, write ./{spec}"
        warnings.warn(advice, InputWarning, stacklevel=2)
    if _is_agent(spec):
        from d2d_gym.agents import load_agent

        return Loaded(Wrapped(load_agent(spec if spec in SHIPPED_NAMES else path, scenario)), ours=True)
    for archive in (path, f"{path}.zip"):  # like SB3, supply the suffix
        if str(archive).endswith(".zip") and os.path.isfile(archive):
            return _from_zip(Path(archive), {})
    if match := ZIP_SPEC.fullmatch(spec):
        options = parse_options(spec, match[2], r"[,:](?=\s*\w+\s*=)")  # a value may hold colons
        return _from_zip(Path(match[1]).expanduser(), options)
    if match := IMPORT_SPEC.fullmatch(spec):
        found = import_object(match[1], match[2])
        return _call(found, parse_options(spec, match[3])) if match[3] else found
    if os.path.exists(path):
        raise InputError(f"{spec} is no run folder, .safetensors or .zip file; name own code as FILE.py:NAME")
    if name in SHIPPED_NAMES:
        raise InputError(f"policy {name!r} takes no options")
    if path.suffix == ".zip" or len(path.parts) > 1:
        raise InputError(f"unknown policy {spec!r}: there is no such file or folder")
    raise InputError(f"unknown policy {name!r}: {suggest(name, [*POLICIES, SHIPPED_AGENT])}")


def _from_zip(path: Path, options: dict[str, Any]) -> Loaded:
    from d2d_gym.evaluation.policies.sb3.models import load_zip

    if not path.is_file():
        raise InputError(f"there is no file {path}")
    for name, value in options.items():
        check_choice(f"option of {path.name}", name, ZIP_OPTIONS)
        if name.endswith("wrappers"):
            if not (match := IMPORT_SPEC.fullmatch(str(value))):
                raise InputError(f"{name} takes MODULE:NAME or FILE.py:NAME, got {value!r}")
            options[name] = import_object(match[1], match[2])
    return Loaded(Wrapped(load_zip(path), **options), path)


def _is_factory(policy: Any) -> bool:
    """A class, or a function without parameters, makes the policy instead of being it."""
    if inspect.isclass(policy):
        return True
    acts = hasattr(policy, "assign") or hasattr(policy, "predict")
    return callable(policy) and not acts and not parameter_names(policy)


def _call(factory: Any, options: dict[str, Any]) -> Any:
    try:
        return factory(**options)
    except Exception as error:
        raise InputError(f"cannot build {name_of(factory)}: {type(error).__name__}: {error}") from error
