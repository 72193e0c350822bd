"""Any policy's episodes as a Minari dataset, for offline RL."""

import copy
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium.envs.registration import EnvSpec
from tqdm import tqdm

from d2d_gym import limits
from d2d_gym.env.observation import Observation, candidate_index, to_candidate_action
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError, require
from d2d_gym.evaluation import Actor, load_policy
from d2d_gym.evaluation.actors import name_of
from d2d_gym.evaluation.episode import repeatable
from d2d_gym.evaluation.run import MAX_SEEDS, checked_seeds
from d2d_gym.fields import check_number
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.io.scenario_file import scenario_from_dict, scenario_to_dict
from d2d_gym.scenario import DEFAULT_ENV, Scenario
from d2d_gym.version import __version__

if TYPE_CHECKING:
    import minari
else:
    minari = require("minari", "offline")
    require("h5py", "offline")

__all__ = ["export_dataset"]

FORMAT_VERSION = 1
_DATASET_ID = re.compile(r"(?:(?P<namespace>[-\w]{2,}(?:/[-\w]+)*)/)?[-\w]+-v(?:0|[1-9]\d*)")


class Step(NamedTuple):
    action: np.ndarray | None  # None at the reset
    observation: Observation
    reward: float
    info: dict[str, Any]


def export_dataset(
    policy: Any,
    dataset_id: str,
    seeds: int | Iterable[int] = 100,
    *,
    env_id: str = DEFAULT_ENV,
    scenario: Scenario | str | os.PathLike | None = None,
    action_mode: str | None = None,
    overwrite: bool = False,
    **changes: Any,
) -> "minari.MinariDataset":
    """Play one episode on each seed and store them where `minari.load_dataset` looks.

    Args:
        policy: anything that `compare` takes: "ceea", "ppo", a run folder, a model, a function.
        dataset_id: Minari's name for it, such as "d2d/ceea-v0".
        seeds: the episodes' seeds, or how many training seeds to play.
        env_id, scenario, changes: the task, as for `gym.make`.
        action_mode: that of the stored actions; by default the policy's own. In "candidates", a user whose
            head is not among its candidates stays direct.
        overwrite: replace a dataset of this name, once the new one is complete.
    """
    if not isinstance(dataset_id, str) or not (parts := _DATASET_ID.fullmatch(dataset_id)):
        raise InputError(f"dataset_id must be like 'ceea-v0' or 'd2d/ceea-v0', got {dataset_id!r}")
    if isinstance(seeds, Integral):
        count = check_number("the number of seeds", seeds, 1, MAX_SEEDS, whole=True)
        seeds = range(limits.FIRST_TRAINING_SEED, limits.FIRST_TRAINING_SEED + count)
    seeds, task = checked_seeds(seeds), resolve_scenario(env_id, scenario, **changes)
    actor = load_policy(policy, task)
    env = D2DClusterEnv(task, action_mode or actor.action_mode)
    name = os.fspath(policy) if isinstance(policy, str | os.PathLike) else name_of(policy)
    settings = {"stored": scenario_to_dict(task), "action_mode": env.action_mode}
    spec = EnvSpec(env_id, f"{__name__}:{stored_env.__name__}", kwargs=settings)

    with _new_folder(dataset_id, overwrite) as folder:
        storage = minari.dataset.minari_storage.MinariStorage.new(
            folder / "data", env.observation_space, env.action_space, spec
        )
        storage.update_metadata(
            {
                "dataset_id": dataset_id,
                "algorithm_name": name,
                "description": f"{name} on {env_id} with {task.n_users} users, from d2d-gym {__version__}",
                "minari_version": minari.__version__,
                "d2d_gym": {"version": __version__, "format": FORMAT_VERSION},
            }
        )
        shown = tqdm(seeds, dataset_id, leave=False, unit="episode", disable=None)
        storage.update_episodes(_record(actor, env, seed) for seed in shown)
        storage.update_episode_metadata(storage.apply(minari.EpisodeMetadataCallback()))
    if parts["namespace"] and parts["namespace"] not in minari.namespace.list_local_namespaces():
        minari.namespace.create_namespace(parts["namespace"])
    return minari.load_dataset(dataset_id)


def stored_env(stored: Mapping[str, Any], **options: Any) -> D2DClusterEnv:
    """What `recover_environment(**options)` calls. An option stands in for the stored value of its name."""
    if "scenario" in options:
        return D2DClusterEnv(**options)
    kept = dict(stored)
    if "trace" in kept and isinstance(options.get("trace"), str | os.PathLike):  # the file has moved
        kept["trace"] = {**kept["trace"], "path": os.fspath(options.pop("trace"))}
    if options.keys() & {"trace", "mobility"}:
        kept = {key: value for key, value in kept.items() if key not in ("trace", "mobility")}
    for key, value in list(kept.items()):
        if isinstance(value, Mapping) and "python" in value:
            if key not in options:
                raise InputError(
                    f"a dataset cannot hold the Python object {value['python']}: "
                    f"pass it, as in recover_environment({key}=...)"
                )
            del kept[key]
    return D2DClusterEnv(scenario_from_dict(kept), **options)


stored_env.metadata = D2DClusterEnv.metadata  # type: ignore[attr-defined]  # gym.make reads the render modes


@contextmanager
def _new_folder(dataset_id: str, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder, which Minari does not list. It becomes the dataset when the block succeeds."""
    target = minari.storage.get_dataset_path(dataset_id)

    def check_free() -> None:
        if target.exists() and not (target / "data").is_dir():
            raise InputError(f"{target} exists and is no dataset: choose another dataset_id")
        if target.exists() and not overwrite:
            raise InputError(
                f"the dataset {dataset_id} exists in {target}: choose another dataset_id, or pass overwrite=True"
            )

    check_free()
    with tempfile.TemporaryDirectory(prefix=".export-", dir=minari.storage.get_dataset_path()) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        new.mkdir()
        yield new
        check_free()  # another export may have taken the name meanwhile
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            if overwrite and target.exists():
                target.rename(old)
            new.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


def _steps(actor: Actor, envs: dict[str, D2DClusterEnv], seed: int) -> Iterator[dict[str, Step]]:
    """The reset and each step of an episode, in one action mode or in both at once."""
    own, now = envs[actor.action_mode], {}
    for mode, env in envs.items():
        now[mode] = Step(None, env.reset(seed=seed)[0], 0.0, {})
    actor.reset()
    yield now
    for _ in range(own.scenario.n_steps):
        seen = copy.deepcopy(now[actor.action_mode].observation)  # the policy may write to it
        action, now = actor.act(seen, own.snapshot), {}
        if len(envs) > 1 and actor.action_mode == "assignment":
            if action not in own.action_space:
                own.step(action)  # raises, and says why
            action = to_candidate_action(action, candidate_index(seen))
        for mode in sorted(envs, reverse=True):  # "assignment" repeats what "candidates" applied
            observation, reward, _, _, info = envs[mode].step(action)
            now[mode], action = Step(np.array(action, np.int64), observation, reward, info), info["head"]
        yield now


def _record(actor: Actor, env: D2DClusterEnv, seed: int) -> Any:
    """One episode as a Minari buffer. As in Minari's own, observations and infos begin with the reset."""
    envs = {env.action_mode: env}
    if actor.action_mode not in envs:  # the policy watches a twin, which has the masks that it expects
        envs[actor.action_mode] = D2DClusterEnv(env.scenario, actor.action_mode)
    with repeatable(seed):
        steps = [both[env.action_mode] for both in _steps(actor, envs, seed)]
    actions, observations, rewards, infos = map(list, zip(*steps, strict=True))
    infos[0] = {key: np.zeros_like(value) for key, value in infos[1].items()}
    infos[0] |= {"episode_seed": seed, "head": np.arange(env.scenario.n_users)}
    return minari.data_collector.EpisodeBuffer(
        seed=seed,
        observations=_stacked(observations),
        actions=actions[1:],
        rewards=rewards[1:],
        terminations=[False] * (env.scenario.n_steps - 1) + [True],
        truncations=[False] * env.scenario.n_steps,
        infos=_stacked(infos),
    )


def _stacked(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}
