"""Import paths of earlier releases, and where each leads now.

Programs, pickles and Minari datasets hold these paths, so a row is never removed. Add one whenever a released
module or name moves; `tests/releases/test_released_names.py` says when one is missing. A name whose successor takes
other arguments or does other work leads to `shims.py`. `tests/alias_calls.py` calls each name as its release did.

Programs also take names from a module that only imported them, such as `evaluation.comparison.METRICS`.
`released_imports.json` lists those of 0.1.0 and 0.2.0 with their origins, so dropping an import needs no row here.
It also lists the internals of the step that another module holds now. `released_rows.json` has the numbers by which
those releases named the rows of their arrays.
"""

import functools
import importlib
import json
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

# Paths are below `d2d_gym`. "module" moves with its submodules. "module:name" is one name that left a module, which
# stands under its present path. "module:*" says where a module's content went when its path was given to another.
# If a moved module kept a name but changed its arguments, "module:name" stands under the old path.
MOVED = {
    "agents.agent": "agents.priced_ppo.agent",
    "agents.counterfactual": "agents.pair_values.counterfactual",
    "agents.credit": "agents.priced_ppo.credit",
    "agents.decode": "agents.priced_ppo.decode",
    "agents.forward": "agents.priced_ppo.forward",
    "agents.general:*": "agents.general.agent",
    "agents.general_trainer": "agents.general.trainer",
    "agents.graph_policy": "agents.general.graph_policy",
    "agents.inputs": "agents.priced_ppo.inputs",
    "agents.learners": "agents.general.learners",
    "agents.networks": "agents.priced_ppo.networks",
    "agents.pair_agent": "agents.pair_values.agent",
    "agents.pair_choice": "agents.pair_values.choice",
    "agents.pair_inputs": "agents.pair_values.inputs",
    "agents.pair_links": "agents.pair_values.links",
    "agents.pair_trainer": "agents.pair_values.trainer",
    "agents.ppo": "agents.priced_ppo.trainer",
    "agents.prices": "agents.priced_ppo.prices",
    "agents.progress": "training.progress",
    "agents.rollout": "agents.priced_ppo.rollout",
    "agents.training": "training.run",
    "agents:Run": "training.run:Run",
    "baselines.base": "baselines.common.policy",
    "baselines.conflicts": "baselines.common.conflicts",
    "baselines.greedy": "baselines.common.greedy",
    "baselines.links": "baselines.common.links",
    "baselines.observed": "baselines.common.observed",
    "baselines.offers": "baselines.common.offers",
    "baselines.predict": "baselines.common.predict",
    "baselines.search:*": "baselines.common.local_search",
    "baselines.simulated": "baselines.search",
    "baselines.solver": "baselines.common.solver",
    "baselines.trials": "baselines.common.search_trials",
    "cli.render:MAX_PANELS": "evaluation.pictures:MAX_PANELS",
    "cli.render:MAX_POLICIES": "evaluation.pictures:MAX_POLICIES",
    "cli.render:Shot": "evaluation.pictures:Shot",
    "coordinates": "io.coordinates",
    "drawing": "render.drawing",
    "env.observation:observe_candidates": "env.observe:observe_candidates",
    "env.observation:observe_cells": "shims:observe_cells",
    "env.observation:observe_mask": "env.observe:observe_mask",
    "env.observation:observe_users": "env.observe:observe_users",
    "env.outcome:drop_outages": "shims:drop_outages",
    "env.outcome:reward_energy": "shims:reward_energy",
    "env.outcome:reward_roles": "shims:reward_roles",
    "env.outcome:reward_saving": "shims:reward_saving",
    "env.outcome:reward_throughput": "shims:reward_throughput",
    "env.sb3": "wrappers.sb3",
    "evaluation.actors": "evaluation.policies.actors",
    "evaluation.cluster": "parallel.dask_cluster",
    "evaluation.comparison": "evaluation.report.comparison",
    "evaluation.copied": "evaluation.policies.wrapper_copies",
    "evaluation.episode:repeatable": "evaluation.policies.actors:repeatable",
    "evaluation.figures": "evaluation.report.figures",
    "evaluation.fingerprint": "evaluation.policies.fingerprint",
    "evaluation.fitting": "evaluation.policies.sb3.infer_wrappers",
    "evaluation.footprint": "evaluation.job",
    "evaluation.formats": "evaluation.report.formats",
    "evaluation.groups": "evaluation.policies.groups",
    "evaluation.labels": "evaluation.policies.labels",
    "evaluation.latex": "evaluation.report.formats",
    "evaluation.load": "evaluation.folder.reopening",
    "evaluation.loading": "evaluation.policies.specs",
    "evaluation.machine": "parallel.memory",
    "evaluation.manifest": "evaluation.folder.manifest",
    "evaluation.normalised": "evaluation.policies.sb3.vec_normalize",
    "evaluation.policies.fingerprint:is_own_code": "own_code:is_own_code",
    "evaluation.policies.labels:IMPORT_SPEC": "own_code:IMPORT_SPEC",
    "evaluation.pool": "parallel.pool",
    "evaluation.registered": "evaluation.policies.registered_ids",
    "evaluation.remote": "parallel.messages",
    "evaluation.replay": "evaluation.folder.replay",
    "evaluation.report:*": "evaluation.folder.report_files",
    "evaluation.results": "evaluation.report.results",
    "evaluation.run": "evaluation.run_compare",
    "evaluation.sb3": "evaluation.policies.sb3.models",
    "evaluation.shifted": "evaluation.run_robustness",
    "evaluation.specs": "evaluation.policies.specs",
    "evaluation.stack": "evaluation.policies.wrapper_stack",
    "evaluation.stats": "evaluation.report.stats",
    "evaluation.store": "evaluation.folder.writing",
    "evaluation.stored": "evaluation.folder.reading",
    "evaluation.tables": "evaluation.report.tables",
    "evaluation.vec_envs": "evaluation.policies.sb3.vec_envs",
    "evaluation.workers": "parallel.local_workers",
    "evaluation.wrapped": "evaluation.policies.wrapped",
    "files": "io.files",
    "io.masts": "io.sites.masts",
    "io.site_choice": "io.sites.choice",
    "io.site_file": "io.sites.load",
    "io.site_options": "io.sites.options",
    "io.site_rows": "io.sites.rows",
    "multiagent": "wrappers.multiagent",
    "network.coupled": "network.interference.coupled",
    "network.d2d_channel": "network.radio.d2d_channel",
    "network.fastmath": "network.radio.math32",
    "network.geometry": "network.radio.geometry",
    "network.interference.coupled:spare_power": "shims:spare_power",
    "network.interference:*": "network.interference.fixed_point",
    "network.interference:Band": "shims:Band",
    "network.measured": "network.interference.measured",
    "network.measured:relief_prbs": "shims:relief_prbs",
    "network.radio:*": "network.radio.link_budget",
    "network.shadowing": "network.radio.shadowing",
    "network.sidelink": "network.interference.sidelink",
    "network.site_channel": "network.radio.site_channel",
    "network.spatial": "network.radio.spatial",
    "network.tr36843": "network.radio.tr36843",
    "network.tr38901": "network.radio.tr38901",
    "network.vecmath": "network.radio.math64",
    "numerals": "io.numerals",
    "parts": "scenario.parts",
    "pen": "render.pen",
    "scenario:resolve_scenario": "io.resolve:resolve_scenario",
    "scenario_file": "io.scenario_file",
    "scene": "render.scene",
    "site_file": "io.sites.load",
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


@functools.cache
def _imported() -> dict[tuple[str, str], str]:
    """For a module's present path and a name that it once imported, the released path of that name."""
    released = json.loads(Path(__file__).with_name("released_imports.json").read_bytes())
    return {
        (_new_module(module) or module, name): f"{origin}:{name}"
        for module, origins in released.items()
        for origin, names in origins.items()
        for name in names.split()
    }


@functools.cache
def _row_numbers() -> dict[tuple[str, str], int]:
    released = json.loads(Path(__file__).with_name("released_rows.json").read_bytes())
    return {
        (module, name): number
        for module, arrays in released.items()
        for names in arrays
        for number, name in enumerate(names.split())
    }


def attribute(module: str, name: str) -> Any:
    """What `module.name` was, be it a name or a submodule; AttributeError if it never moved."""
    short = module.removeprefix(_ROOT)
    missing = AttributeError(f"module {module!r} has no attribute {name!r}")
    if name.startswith("_"):  # such as __path__, which Python asks for in every import
        raise missing
    if (short, name) in _row_numbers():
        return _row_numbers()[short, name]
    if target := MOVED.get(f"{short}:{name}") or _imported().get((module, name)):
        path, _, new_name = target.partition(":")
        origin = importlib.import_module(_ROOT + path)
        if origin.__name__ != module or new_name != name:
            return getattr(origin, new_name)
    if _new_module(f"{module}.{name}"):
        return importlib.import_module(f"{module}.{name}")
    # Python asks a package for a name before it imports the submodule of that name, and must then be told no.
    if f"{short}:*" in MOVED and not PathFinder.find_spec(name, getattr(sys.modules[module], "__path__", [])):
        return getattr(importlib.import_module(_ROOT + MOVED[f"{short}:*"]), name)
    raise missing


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
    """Puts the module itself under its old path, so that both paths share classes and state.

    If some names mean something else under the old path, that gets a module of its own, which shares all the others.
    """

    def __init__(self, new: str) -> None:
        self._new = new

    def exec_module(self, module: ModuleType) -> None:
        new, prefix = importlib.import_module(self._new), f"{module.__name__.removeprefix(_ROOT)}:"
        if changed := [key.removeprefix(prefix) for key in MOVED if key.startswith(prefix)]:
            vars(module).update({name: value for name, value in vars(new).items() if name[0] != "_"})
            vars(module).update({name: attribute(module.__name__, name) for name in changed})
            vars(module)["__getattr__"] = functools.partial(getattr, new)
        else:
            sys.modules[module.__name__] = new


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
        spec = PathFinder.find_spec(name, path)
        if spec is not None and spec.loader is not None:
            spec.loader = _WithMovedNames(spec.loader)
        return spec


def install() -> None:
    """Let `import` follow the table."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())
        for name, module in list(sys.modules.items()):
            if name.startswith(_ROOT):
                _answer_for_moved(module)
