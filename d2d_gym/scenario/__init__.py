"""What a task is made of, as plain validated values: `Scenario`, its parts and the presets."""

from d2d_gym.scenario.model import AREAS, MOBILITY_MODELS, PATH_LOSSES, Scenario
from d2d_gym.scenario.parts import (
    FAR_M,
    Gains,
    Hotspot,
    LogDistance,
    Mobility,
    PathLoss,
    Reward,
    Site,
    Traffic,
    TrafficClass,
)
from d2d_gym.scenario.presets import DEFAULT_ENV, PRESETS

__all__ = [
    "AREAS",
    "DEFAULT_ENV",
    "FAR_M",
    "MOBILITY_MODELS",
    "PATH_LOSSES",
    "PRESETS",
    "Gains",
    "Hotspot",
    "LogDistance",
    "Mobility",
    "PathLoss",
    "Reward",
    "Scenario",
    "Site",
    "Traffic",
    "TrafficClass",
]
