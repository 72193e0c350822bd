"""Import paths of earlier releases, and where each leads now.

Programs, pickles and Minari datasets hold these paths, so a row is never removed. Add one whenever a released
module or name moves; `tests/test_released_names.py` says when one is missing.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# Paths are below `d2d_gym`. "module" moves with its submodules; "module:name" is one name that left a module,
# which stands under its present path.
MOVED = {
    "agents.progress": "training.progress",
    "agents.training": "training.run",
    "agents:Run": "training.run:Run",
    "coordinates": "io.coordinates",
    "drawing": "render.drawing",
    "env.observation:observe_candidates": "env.observe:observe_candidates",
    "env.observation:observe_cells": "env.observe:observe_cells",
    "env.observation:observe_mask": "env.observe:observe_mask",
    "env.observation:observe_users": "env.observe:observe_users",
    "env.outcome:reward_energy": "env.reward:reward_energy",
    "env.outcome:reward_roles": "env.reward:reward_roles",
    "env.outcome:reward_saving": "env.reward:reward_saving",
    "env.outcome:reward_throughput": "env.reward:reward_throughput",
    "env.sb3": "wrappers.sb3",
    "files": "io.files",
    "multiagent": "wrappers.multiagent",
    "numerals": "io.numerals",
    "parts": "scenario.parts",
    "pen": "render.pen",
    "scenario:resolve_scenario": "io.resolve:resolve_scenario",
    "scenario_file": "io.scenario_file",
    "scene": "render.scene",
    "site_file": "io.site_file",
    "tables": "io.tables",
    "textfile": "io.textfile",
    "traces": "io.traces",
    "viewer": "render.viewer",
}
_ROOT = "d2d_gym."


def _new_module(path: str) -> str | None:
    for old, new in MOVED.items():
        if f"{path}.".startswith(f"{_ROOT}{old}."):
            return _ROOT + new + path.removeprefix(_ROOT + old)
    return None


def attribute(module: str, name: str) -> Any:
    """What `module.name` was, be it a name or a submodule; AttributeError if it never moved."""
    if target := MOVED.get(f"{module.removeprefix(_ROOT)}:{name}"):
        path, _, new_name = target.partition(":")
        return getattr(importlib.import_module(_ROOT + path), new_name)
    if moved_module := _new_module(f"{module}.{name}"):
        return importlib.import_module(moved_module)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def _lost_names(module: str) -> bool:
    short = module.removeprefix(_ROOT)
    return module.startswith(_ROOT) and any(old.startswith((f"{short}:", f"{short}.")) for old in MOVED)


def _answer_for_moved(module: ModuleType) -> None:
    own = vars(module).get("__getattr__")

    def look_up(name: str) -> Any:
        try:
            return attribute(module.__name__, name)
        except AttributeError:
            if own is None:
                raise
            return own(name)

    vars(module)["__getattr__"] = look_up


class _Alias(Loader):
    """Puts the module itself under its old path, so that both paths share classes and state."""

    def __init__(self, new: str) -> None:
        self._new = new

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._new)


class _WithMovedNames(Loader):
    """Loads a module as usual, then lets it answer for the names that left it."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:  # such as get_source, for tracebacks
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        _answer_for_moved(module)


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        if new := _new_module(name):
            return ModuleSpec(name, _Alias(new))
        spec = PathFinder.find_spec(name, path) if _lost_names(name) else None
        if spec is not None:
            spec.loader = _WithMovedNames(spec.loader)
        return spec


def install() -> None:
    """Let `import` follow the table."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
        for name in filter(_lost_names, list(sys.modules)):
            _answer_for_moved(sys.modules[name])
