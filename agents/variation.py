"""Random variations of a scenario, for training an agent that holds up away from it. The spaces stay the same."""

from dataclasses import replace
from typing import Any

import numpy as np

from d2d_gym.scenario import Scenario

BUDGETS = (0.25, 1.5)  # the range of the factor on the energy budget
_CHANCE = 0.4  # that each of the settings is varied


def varied(s: Scenario, rng: np.random.Generator) -> Scenario:
    """The scenario with another load, upload, speed, energy budget or share of users indoors, or several of these.

    Own traffic and own mobility stay as they are.
    """
    load, upload, speed, budget, indoors = rng.random(5) < _CHANCE
    changes: dict[str, Any] = {}
    if isinstance(s.traffic, tuple):
        factor, ratio = rng.uniform(0.4, 1.7) if load else 1.0, upload * rng.uniform(0, 0.6)
        if s.file_traffic:
            changes |= {"files_per_s": factor * s.files_per_s, "upload_share": max(s.upload_share, ratio)}
        else:
            changes["traffic"] = tuple(
                replace(c, dl_bps=factor * c.dl_bps, ul_bps=factor * max(c.ul_bps, ratio * c.dl_bps))
                for c in s.traffic
            )
    if speed and isinstance(s.mobility, str):
        changes["speed_kmh"] = rng.uniform(0, 40)
    if budget:
        changes["energy_budget"] = s.energy_budget * rng.uniform(*BUDGETS)
    if indoors and s.channel != "paper":
        changes["indoor_share"] = rng.uniform(0, 0.8)
    return s.replace(**changes)
