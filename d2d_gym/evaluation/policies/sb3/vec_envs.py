"""SB3's `VecEnv` wrappers in a stack: those of a live environment, and saved statistics."""

import copy
import functools
import os
import pickle
import re
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from d2d_gym.errors import InputError
from d2d_gym.evaluation.policies.wrapped import Wrapper
from d2d_gym.evaluation.policies.wrapper_copies import BYSTANDERS, Copy, copied_stack, is_bystander, overrides
from d2d_gym.evaluation.policies.wrapper_stack import Stack, layers
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers.sb3 import SB3VecEnv


def as_vec_env(env: Any) -> VecEnv:
    """An environment or a batch as SB3's wrappers take it."""
    if isinstance(env, VecEnv):
        return env
    return DummyVecEnv([lambda: env]) if isinstance(env, gym.Env) else SB3VecEnv(env)


class Normalise:
    """Puts a copy of a `VecNormalize`, with its statistics, around a `VecEnv`."""

    def __init__(self, statistics: VecNormalize) -> None:
        of_the_env = ("venv", "class_attributes", "returns")
        state = {name: value for name, value in vars(statistics).items() if name not in of_the_env}
        self._kind, self._state = type(statistics), copy.deepcopy(state)

    def __call__(self, venv: VecEnv) -> VecNormalize:
        """A new copy of the wrapper, around `venv`."""
        layer = self._kind.__new__(self._kind)
        layer.__setstate__(copy.deepcopy(self._state))
        layer.set_venv(venv)
        return layer


def training_stack(venv: VecEnv, scenario: Scenario) -> Stack | None:
    """The stack of a live `VecEnv`; None if what lies inside cannot be seen, or is no d2d-gym environment."""
    chain = list(layers(venv))
    depth = next(k for k, layer in enumerate(chain) if not isinstance(layer, VecEnvWrapper))
    core = chain[depth]
    if isinstance(core, SubprocVecEnv):
        stack = _remote_stack(core)
    elif isinstance(core, DummyVecEnv | SB3VecEnv):
        stack = copied_stack(chain[depth + 1], scenario)
    else:
        stack = None
    outer = [_copy(chain[k], chain[k + 1 :]) for k in reversed(range(depth)) if not is_bystander(chain[k])]
    if isinstance(core, SB3VecEnv) and overrides(core, SB3VecEnv, "reset", "step_async", "step_wait"):
        return stack and stack.under(type(core), *outer)
    return stack and (stack.under(as_vec_env, *outer) if outer else stack)


def _remote_stack(venv: SubprocVecEnv) -> Stack | None:
    """The stack inside other processes, from its wrappers' names. Fetching an unpicklable wrapper would kill them."""
    if venv.closed or not venv.has_attr("simulator"):
        return None
    names = re.findall(r"<(\w+)", venv.env_method("__str__", indices=0)[0].partition("D2DClusterEnv")[0])
    names = [name for name in names if name not in BYSTANDERS and name != "ActionMasker"]
    if names not in ([], ["FlattenObservation"]):
        raise InputError(
            f"the model was trained under {', '.join(names)} in other processes, from where they cannot be "
            "copied: list the wrappers, as in Wrapped(model, wrappers=[...])"
        )
    return Stack(venv.get_attr("action_mode", 0)[0], (gym.wrappers.FlattenObservation,) * len(names))


def _copy(layer: VecEnvWrapper, inside: list[Any]) -> Wrapper:
    if isinstance(layer, VecNormalize):
        return Normalise(layer)
    if type(layer) is not VecFrameStack:
        return Copy(layer, inside)
    stacked = layer.stacked_obs
    order = lambda part: "first" if part.channels_first else "last"  # noqa: E731
    parts = getattr(stacked, "sub_stacked_observations", None)
    orders = {key: order(part) for key, part in parts.items()} if parts else order(stacked)
    return functools.partial(VecFrameStack, n_stack=stacked.n_stack, channels_order=orders)


class _DataOnly(pickle.Unpickler):
    """Builds what a stock `VecNormalize` holds, and calls nothing else."""

    _NUMPY = (
        *("_frombuffer", "_reconstruct", "dtype", "ndarray", "scalar"),
        *("PCG64", "SeedSequence", "__bit_generator_ctor", "__generator_ctor", "__pyx_unpickle_SeedSequence"),
    )
    _ALLOWED = {
        "collections": ("OrderedDict",),
        "gymnasium": ("Box", "Dict", "Discrete", "MultiBinary", "MultiDiscrete", "Tuple"),
        "numpy": _NUMPY,
        "stable_baselines3": ("RunningMeanStd", "VecNormalize"),
    }

    def find_class(self, module: str, name: str) -> Any:
        if module.endswith("__main__") or name not in self._ALLOWED.get(module.partition(".")[0], ()):
            raise pickle.UnpicklingError(
                f"it would run {module}.{name}. If you trust the file, name it, as in model.zip:vecnormalize=FILE"
            )
        return super().find_class(module, name)


def read_statistics(source: Any, named: bool = True) -> VecNormalize:
    """A `VecNormalize`, or the one in a file that it saved. Only a file that the user `named` may run code."""
    statistics = source
    if isinstance(source, str | os.PathLike):
        try:
            with Path(source).expanduser().open("rb") as file:
                statistics = (pickle.Unpickler if named else _DataOnly)(file).load()
        except Exception as error:  # a pickle can raise anything
            raise InputError(f"cannot load {source}: {type(error).__name__}: {error}") from error
    if not isinstance(statistics, VecNormalize):
        raise InputError(f"{source!s:.200} is neither a VecNormalize nor the file that one saved")
    return statistics


def find_statistics(model: Path) -> tuple[Path, bool] | None:
    """The statistics that lie by a model's zip file, and whether their name or place ties them to it."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", model.stem)  # as CheckpointCallback names them
    stems = (checkpoint, f"{model.stem}_vecnormalize")
    named = [model.with_name(f"{stem}.pkl") for stem in stems if stem != model.stem]
    # rl_zoo3 saves them in a folder beside the model, together with a config.yml.
    zoo = [path.with_name("vecnormalize.pkl") for path in model.parent.glob("*/config.yml")]
    own = [path for path in zoo if path.parent.name == model.stem] or (zoo if len(zoo) == 1 else [])
    loose = [model.with_name(name) for name in ("vecnormalize.pkl", "vec_normalize.pkl")]
    return next(((path, path not in loose) for path in (*named, *own, *loose) if path.is_file()), None)
