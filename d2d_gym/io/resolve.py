"""From an environment id, a scenario or its file, and keywords to one `Scenario`."""

import os
import warnings
from typing import Any

from d2d_gym.errors import InputError, InputWarning
from d2d_gym.fields import check_choice
from d2d_gym.io.maps import RadioMap
from d2d_gym.io.scenario_file import load_with_trace
from d2d_gym.io.scenario_places import mobility_beside
from d2d_gym.io.traces import TraceMobility
from d2d_gym.io.traces.given import GivenTrace
from d2d_gym.scenario import DEFAULT_ENV, PATH_LOSSES, PRESETS, Scenario


def resolve_scenario(
    env_id: str = DEFAULT_ENV, scenario: Scenario | str | os.PathLike | None = None, **changes: Any
) -> Scenario:
    """The preset `env_id`, changed by a scenario file or replaced by a `Scenario`, then changed by keywords.

    Besides the fields there is the keyword `trace`: a trace, its path, or a dict of its "path" and
    options. It moves the users as it would in the scenario file. `radio_map` may be the path of a map's file.
    """
    check_choice("environment", env_id, tuple(PRESETS))
    trace = changes.pop("trace", None)
    if trace is None and isinstance(changes.get("mobility"), TraceMobility):
        trace = changes["mobility"]
    if isinstance(changes.get("radio_map"), str | os.PathLike):
        changes["radio_map"] = RadioMap.load(changes["radio_map"])
    given, mobility = None if trace is None else GivenTrace(trace), None
    if scenario is None:
        scenario = PRESETS[env_id]
    elif isinstance(scenario, str | os.PathLike):
        with_its_sites = None if "sites" in changes else given
        scenario, mobility = load_with_trace(os.fspath(scenario), PRESETS[env_id], with_its_sites)
    elif not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario or the path of a TOML file, got {scenario!r}")
    if given:
        sites = Scenario(sites=changes["sites"]).sites if "sites" in changes else scenario.sites
        sites = getattr(changes.get("radio_map"), "sites", sites)
        changes["mobility"] = mobility or mobility_beside(sites, given)
    scenario = scenario.replace(**changes) if changes else scenario
    for name in PATH_LOSSES:
        if name in changes and scenario.channel != "paper" and changes[name] == getattr(Scenario, name):
            advice = f"to use the paper's law under it, pass lambda m: {changes[name]!r}(m)"
            warnings.warn(
                f"{name} has its default, which leaves the 3GPP channel in use: {advice}", InputWarning, 2
            )
    return scenario
