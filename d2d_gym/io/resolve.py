"""From an environment id, a scenario or its file, and keywords to one `Scenario`."""

import os
from typing import Any

from d2d_gym.errors import InputError
from d2d_gym.fields import check_choice
from d2d_gym.io.scenario_file import load_scenario
from d2d_gym.io.traces import TraceMobility
from d2d_gym.scenario import DEFAULT_ENV, PRESETS, Scenario


def resolve_scenario(
    env_id: str = DEFAULT_ENV, scenario: Scenario | str | os.PathLike | None = None, **changes: Any
) -> Scenario:
    """The preset `env_id`, changed by a scenario file or replaced by a `Scenario`, then changed by keywords.

    Besides the fields there is the keyword `trace`: a trace or its path, to move the users by.
    """
    check_choice("environment", env_id, tuple(PRESETS))
    if scenario is None:
        scenario = PRESETS[env_id]
    elif isinstance(scenario, str | os.PathLike):
        scenario = load_scenario(os.fspath(scenario), base=PRESETS[env_id])
    elif not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario or the path of a TOML file, got {scenario!r}")
    if (trace := changes.pop("trace", None)) is not None:
        changes["mobility"] = trace if isinstance(trace, TraceMobility) else TraceMobility(trace)
    return scenario.replace(**changes) if changes else scenario
