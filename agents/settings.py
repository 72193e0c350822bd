"""`Settings`: the algorithm, budget and hyperparameters of a training run."""

import json
from dataclasses import dataclass, fields
from typing import Any

from d2d_gym.agents.algorithm import Algorithm, SharedSettings
from d2d_gym.agents.priced_ppo.algorithm import PPO
from d2d_gym.agents.priced_ppo.settings import PPOSettings, reward_unit  # noqa: F401 (released here)
from d2d_gym.agents.registry import ALGORITHMS, algorithm_of, code_behind, default_algo, register
from d2d_gym.errors import InputError
from d2d_gym.fields import check_fields
from d2d_gym.own_code import entered
from d2d_gym.scenario import PRESETS

ALGOS = tuple(ALGORITHMS)  # the built-in ones
DEFAULT_ALGOS = {env: algo for env, task in PRESETS.items() if (algo := default_algo(task)) != "ppo"}
SHARED = tuple(field.name for field in fields(SharedSettings) if field.name != "overrides")


@dataclass(frozen=True, kw_only=True)
class Settings(PPOSettings):
    """What to train, and for how long. `d2d-gym train --help` describes each field.

    `algo` is a name in `ALGORITHMS`, "FILE.py:NAME" or "MODULE:NAME". `steps` and `n_envs` default to the algorithm's
    own. `overrides` changes any setting of the algorithm, as `--set` does: `{"policy_kwargs.net_arch": [32, 32]}`.
    The hyperparameters of "ppo", from `learning_rate` to `actor_width`, are also fields.

    Raises:
        InputError: For an unknown setting, a wrong value, or one of "ppo"'s fields given to another algorithm.
    """

    def __post_init__(self) -> None:
        try:
            overrides = json.loads(json.dumps({**self.overrides}, allow_nan=False, sort_keys=True))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"overrides must be a dict of finite numbers, texts and lists: {error}"
            ) from None
        values = vars(self)  # the dataclass is frozen
        values.update(algo=register(self.algo), overrides=overrides)
        for name in ("steps", "n_envs"):
            if values[name] is None:
                values[name] = getattr(self.algorithm, name)
        # An override of a field is stored in that field, so a run is recorded alike however it was given.
        for name in [name for name in overrides if name != "algo" and self.uses(name)]:
            values[name] = overrides.pop(name)
        check_fields(self)
        for field in fields(self):
            if field.name in PPO.flags and not self.uses(field.name) and values[field.name] != field.default:
                raise InputError(f"{field.name} is a hyperparameter of 'ppo' alone, not of {self.algo!r}")
        if overrides:
            with entered(code_behind(self.algo)):
                self.algorithm.configured(overrides)

    @property
    def algorithm(self) -> Algorithm:
        """What `algo` names."""
        return algorithm_of(self.algo)

    def uses(self, name: str) -> bool:
        """Whether the algorithm reads this field."""
        return name in SHARED or name in self.algorithm.flags

    def in_use(self) -> dict[str, Any]:
        """The fields that the algorithm reads, as run.json holds them."""
        used = {field.name: getattr(self, field.name) for field in fields(self) if self.uses(field.name)}
        return used | ({"overrides": self.overrides} if self.overrides else {})
