"""Datasets whose episodes are those of the whole network."""

import os
from collections.abc import Iterable
from typing import Any

import minari
import numpy as np
from gymnasium.envs.registration import EnvSpec
from tqdm import tqdm

from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.evaluation import Actor, load_policy
from d2d_gym.evaluation.policies.actors import repeatable
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.offline.play import steps
from d2d_gym.offline.recover import storable
from d2d_gym.offline.storage import episode_seeds, write_dataset
from d2d_gym.scenario import DEFAULT_ENV, Scenario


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
) -> minari.MinariDataset:
    """Play one episode on each seed and store them where `minari.load_dataset` looks.

    Args:
        policy: Anything that `compare` takes: "ceea", "pretrained", a run folder, a model, a function.
        dataset_id: Minari's name for it, such as "d2d/ceea-v0".
        seeds: The episodes' seeds, or how many training seeds to play.
        env_id: The task, as for `gym.make`.
        scenario: A `Scenario` or a TOML file in place of the id's own.
        action_mode: That of the stored actions; by default the policy's own. In "candidates" and "scores", a
            user whose head is not among its candidates stays direct.
        overwrite: Replace a dataset of this name, once the new one is complete.
        **changes: Fields of the scenario.

    Returns:
        The dataset. Observations and infos have `n_steps` + 1 rows, the first being the reset. Infos lack "files".

    Raises:
        InputError: An argument is wrong, or the name is taken. Nothing is left behind.
    """
    seeds, task = episode_seeds(seeds), resolve_scenario(env_id, scenario, **changes)
    actor = load_policy(policy, task)
    env = D2DClusterEnv(task, action_mode or actor.action_mode)
    settings = {"stored": storable(task), "action_mode": env.action_mode}
    spec = EnvSpec(env_id, "d2d_gym.offline:stored_env", kwargs=settings)

    def episodes() -> Iterable[Any]:
        for seed in tqdm(seeds, dataset_id, leave=False, unit="episode", disable=None):
            yield _record(actor, env, seed)

    spaces, subject = (env.observation_space, env.action_space), f"with {task.n_users} users"
    return write_dataset(dataset_id, episodes(), spec, spaces, policy, subject, overwrite)


def _record(actor: Actor, env: D2DClusterEnv, seed: int) -> Any:
    """One episode as a Minari buffer. As in Minari's own, observations and infos begin with the reset."""
    with repeatable(seed):
        actions, observations, rewards, infos = map(list, zip(*steps(actor, env, seed), strict=True))
    for info in infos:
        info.pop("files", None)  # Minari needs the same shape in every step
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
