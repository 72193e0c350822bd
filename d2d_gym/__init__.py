"""d2d-gym: clustering phones over device-to-device links, as Gymnasium environments."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium

from d2d_gym import moved
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.scenario import PRESETS, Scenario
from d2d_gym.scenario.parts import Hotspot, LogDistance, Site, TrafficClass
from d2d_gym.version import __version__

if TYPE_CHECKING:
    from d2d_gym.benchmarking import benchmark
    from d2d_gym.env.preview import what_if
    from d2d_gym.evaluation import compare, watch
    from d2d_gym.io.maps import RadioMap
    from d2d_gym.io.scenario_file import load_scenario
    from d2d_gym.io.sites.load import load_sites
    from d2d_gym.io.traces import TraceMobility, load_trace
    from d2d_gym.network.layout import sites_of
    from d2d_gym.network.snapshot import Snapshot
    from d2d_gym.wrappers.sb3 import SB3VecEnv

moved.install()

__all__ = [
    "Hotspot",
    "InputError",
    "InputWarning",
    "LogDistance",
    "RadioMap",
    "SB3VecEnv",
    "Scenario",
    "Site",
    "Snapshot",
    "TraceMobility",
    "TrafficClass",
    "__version__",
    "benchmark",
    "compare",
    "load_scenario",
    "load_sites",
    "load_trace",
    "sites_of",
    "watch",
    "what_if",
]

# In a checkout, agents/ and baselines/ lie beside the package; the wheel puts them inside it.
_package = Path(__file__).resolve().parent
if not (_package / "baselines").is_dir():
    __path__.append(str(_package.parent))

_LOADED_ON_USE = {
    "RadioMap": "io.maps",
    "SB3VecEnv": "wrappers.sb3",
    "Snapshot": "network.snapshot",
    "TraceMobility": "io.traces",
    "benchmark": "benchmarking",
    "compare": "evaluation",
    "load_scenario": "io.scenario_file",
    "load_sites": "io.sites.load",
    "load_trace": "io.traces",
    "sites_of": "network.layout",
    "watch": "evaluation",
    "what_if": "env.preview",
}


def __getattr__(name: str) -> Any:
    if name not in _LOADED_ON_USE:
        return moved.attribute(__name__, name)
    return getattr(importlib.import_module(f"d2d_gym.{_LOADED_ON_USE[name]}"), name)


for _id in PRESETS:
    gymnasium.register(
        _id,
        entry_point="d2d_gym.env.single:D2DClusterEnv",
        vector_entry_point="d2d_gym.env.vector:D2DVectorEnv",
        kwargs={"preset": _id},
    )
