"""Datasets of single users' trajectories, with the Box observations and Discrete actions of `PerUser`."""

import os
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import minari
import numpy as np
from gymnasium.envs.registration import EnvSpec
from tqdm import tqdm

from d2d_gym import limits
from d2d_gym.evaluation import Actor, load_policy
from d2d_gym.evaluation.policies.actors import repeatable
from d2d_gym.fields import check_number
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.offline.play import UserPlay
from d2d_gym.offline.recover import storable
from d2d_gym.offline.storage import episode_seeds, write_dataset
from d2d_gym.scenario import DEFAULT_ENV, Scenario


class _Trajectory(NamedTuple):
    rows: np.ndarray  # (steps + 1, width)
    actions: np.ndarray  # (steps,)
    rewards: np.ndarray  # (steps,)
    infos: dict[str, np.ndarray]  # (steps + 1, ...)


def export_per_user(
    policy: Any,
    dataset_id: str,
    seeds: int | Iterable[int] = 10,
    *,
    env_id: str = DEFAULT_ENV,
    scenario: Scenario | str | os.PathLike | None = None,
    n_candidates: int | None = None,
    credit: str | None = None,
    defer_charges: bool | None = None,
    joined: bool = True,
    overwrite: bool = False,
    **changes: Any,
) -> minari.MinariDataset:
    """Play one episode on each seed, and store each user's trajectory as `PerUser` shows it.

    Args:
        policy: Anything that `compare` takes. A user whose head is not among the candidates of its row stays
            direct, and the stored rewards are those of what was played.
        dataset_id: Minari's name for it, such as "d2d/ceea-users-v0".
        seeds: The episodes' seeds, or how many training seeds to play. Each gives `n_users` trajectories.
        env_id: The task, as for `gym.make`.
        scenario: A `Scenario` or a TOML file in place of the id's own.
        n_candidates: Candidates in a row, as for `PerUser`. The scenario is made to offer at least as many.
        credit: How the reward is split among users, as for `PerUser`.
        defer_charges: When energy is charged for, as for `PerUser`.
        joined: Store all trajectories back to back as one Minari episode, in which `terminations` marks where
            each ends. d3rlpy 2.8's `get_minari` needs that: it pairs the observations of every later Minari
            episode with the wrong actions. With `False`, each trajectory is a Minari episode.
        overwrite: Replace a dataset of this name, once the new one is complete.
        **changes: Fields of the scenario.

    Returns:
        The dataset. Its infos are `action_mask`, `cost`, `episode_seed` and `user`, a row for each observation.

    Raises:
        InputError: An argument is wrong, or the name is taken. Nothing is left behind.
    """
    seeds, task = episode_seeds(seeds), resolve_scenario(env_id, scenario, **changes)
    if n_candidates is not None:
        n_candidates = check_number("n_candidates", n_candidates, 1, limits.MAX_CANDIDATES, whole=True)
        task = task.replace(n_candidates=max(task.n_candidates, n_candidates))
    actor = load_policy(policy, task)
    options = {"n_candidates": n_candidates, "credit": credit, "defer_charges": defer_charges}
    play = UserPlay(task, **{name: value for name, value in options.items() if value is not None})
    users, others = play.users, os.fspath(policy) if isinstance(policy, str | os.PathLike) else None
    settings = {"stored": storable(task), "others": others}
    settings |= {name: getattr(users, name) for name in options}
    # d3rlpy needs a time limit. This one is never reached, so the last step is terminated and not truncated.
    spec = EnvSpec(
        env_id, "d2d_gym.offline:stored_user_env", max_episode_steps=task.n_steps + 1, kwargs=settings
    )

    def episodes() -> Iterator[Any]:
        shown = tqdm(seeds, dataset_id, leave=False, unit="episode", disable=None)
        trajectories = (one for seed in shown for one in _record(actor, play, seed, task.n_steps))
        if joined:
            yield _buffer(list(trajectories))
        else:
            yield from (_buffer([one]) for one in trajectories)

    spaces = users.single_observation_space, users.single_action_space
    subject = f"as each of its {task.n_users} users saw it"
    facts = {"observation_names": list(users.observation_names), "joined": bool(joined)}
    return write_dataset(dataset_id, episodes(), spec, spaces, policy, subject, overwrite, **facts)


def _record(actor: Actor, play: UserPlay, seed: int, n_steps: int) -> list[_Trajectory]:
    with repeatable(seed):
        rows, actions, rewards = [play.reset(actor, seed)], [], []
        infos = [play.infos()]
        for _ in range(n_steps):
            actions.append(play.decide())
            seen, earned, _, info = play.step(actions[-1])
            rows.append(seen)
            rewards.append(earned)
            infos.append(info)
    by_user = [np.stack(series, axis=1) for series in (rows, actions, rewards)]
    stacked = {key: np.stack([info[key] for info in infos], axis=1) for key in infos[0]}
    return [
        _Trajectory(seen, acted, earned, {key: value[i] for key, value in stacked.items()})
        for i, (seen, acted, earned) in enumerate(zip(*by_user, strict=True))
    ]


def _buffer(trajectories: list[_Trajectory]) -> Any:
    """Trajectories as one Minari episode. The next one's first observation replaces each one's last."""
    rows, actions, rewards, infos = zip(*trajectories, strict=True)

    def seen(series: Any) -> np.ndarray:
        return np.concatenate([*(one[:-1] for one in series), series[-1][-1:]])

    stacked = {key: seen([info[key] for info in infos]) for key in infos[0]}
    # Like a reward, a cost belongs to the step before it, so it stays with the trajectory that ends.
    stacked["cost"] = np.concatenate([[0.0], *(info["cost"][1:] for info in infos)])
    ends = np.concatenate([np.arange(len(one)) == len(one) - 1 for one in actions])
    columns: dict[str, Any] = {
        "observations": seen(rows),
        "actions": np.concatenate(actions),
        "rewards": np.concatenate(rewards),
        "terminations": ends,
        "truncations": np.zeros_like(ends),
    }
    return minari.data_collector.EpisodeBuffer(seed=int(stacked["episode_seed"][0]), infos=stacked, **columns)
