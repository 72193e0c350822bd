"""`Wrapped`: a policy together with what stood between it and the environment in training."""

import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from d2d_gym.env.simulator import ACTION_MODES
from d2d_gym.errors import InputError
from d2d_gym.fields import check_choice

Wrapper = Callable[[Any], Any]  # from an environment to the wrapped one


@dataclass(frozen=True)
class Wrapped:
    """A policy that `compare` plays inside the wrappers it was trained with.

    It sees what the outermost wrapper shows, and its actions pass through them all. Running statistics are
    frozen. The score stays the scenario's own reward, whatever the wrappers make of it.

    Args:
        policy: An SB3 model or its zip file, an object with `predict`, or a function of the observation.
        wrappers: One or several functions from an environment to a wrapped one, the innermost first. They start
            from a single environment, or from a batch if the first is a vector wrapper's class, such as `PerUser`.
        vec_wrappers: The same for SB3's `VecEnv` wrappers, which come outside those.
        vecnormalize: The file of `VecNormalize.save`, or the object; False if observations were not normalised.
        env: The training environment itself, in place of those three. Its wrappers are copied with their state.
        action_mode: That of the training environment, where the spaces cannot tell it.

    Raises:
        InputError: A wrapper cannot be called, or `env` is given beside wrappers.
    """

    policy: Any
    wrappers: Wrapper | Sequence[Wrapper] | None = None
    _: KW_ONLY
    vec_wrappers: Wrapper | Sequence[Wrapper] | None = None
    vecnormalize: str | os.PathLike | Any = None
    env: Any = None
    action_mode: str | None = None

    def __post_init__(self) -> None:
        for wrapper in (*listed(self.wrappers), *listed(self.vec_wrappers)):
            if not callable(wrapper):
                raise InputError(
                    f"a wrapper is a class or a function of the environment, got {wrapper!r:.80}; "
                    "give a wrapped environment as env="
                )
        if self.env is not None and (self.wrappers or self.vec_wrappers or self.vecnormalize):
            raise InputError("give env, or else wrappers and statistics: env brings its own")
        if self.action_mode is not None:
            check_choice("action_mode", self.action_mode, ACTION_MODES)


def listed(wrappers: Wrapper | Sequence[Wrapper] | None) -> tuple[Wrapper, ...]:
    """None, one or several wrappers as a tuple."""
    return () if wrappers is None else tuple(wrappers) if isinstance(wrappers, Sequence) else (wrappers,)
