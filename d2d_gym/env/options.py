"""The `options` of `reset`."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from d2d_gym.errors import InputError, InputWarning, suggest
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.io.scenario_file import load_scenario
from d2d_gym.scenario import Scenario


def scenario_option(
    options: Any, current: Scenario, known: tuple[str, ...] = ("scenario",)
) -> Scenario | None:
    """The scenario that `options` asks for, if any. Options that are not `known` get a warning.

    A dict of fields or a TOML file changes `current`; a `Scenario` replaces it.
    """
    if options is None:
        return None
    if not isinstance(options, Mapping):
        raise InputError(f"options must be a dict, got {options!r}")
    for key in options.keys() - known:
        is_field = isinstance(key, str) and (key in vars(current) or key == "trace")
        hint = f"write options={{'scenario': {{{key!r}: ...}}}}" if is_field else suggest(key, known)
        warnings.warn(f"reset ignores the option {key!r}: {hint}", InputWarning, stacklevel=3)
    asked = options.get("scenario")
    if asked is None or isinstance(asked, Scenario):
        return asked
    if isinstance(asked, Mapping):
        return resolve_scenario(scenario=current, **asked)
    if isinstance(asked, str | os.PathLike):
        return load_scenario(os.fspath(asked), base=current)
    raise InputError(
        f"the option 'scenario' must be a dict of fields, a Scenario or a TOML file, got {asked!r}"
    )
