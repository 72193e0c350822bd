"""Writing a Minari dataset so that it appears whole or not at all."""

import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

import minari
from gymnasium import Space
from gymnasium.envs.registration import EnvSpec

from d2d_gym import limits
from d2d_gym.errors import InputError
from d2d_gym.evaluation.policies.actors import name_of
from d2d_gym.evaluation.run_compare import MAX_SEEDS, checked_seeds
from d2d_gym.fields import check_number
from d2d_gym.version import __version__

FORMAT_VERSION = 1
_DATASET_ID = re.compile(r"(?:(?P<namespace>[-\w]{2,}(?:/[-\w]+)*)/)?[-\w]+-v(?:0|[1-9]\d*)")


def episode_seeds(seeds: int | Iterable[int]) -> list[int]:
    """The checked seeds of an export. A count stands for that many training seeds."""
    if isinstance(seeds, Integral):
        count = check_number("the number of seeds", seeds, 1, MAX_SEEDS, whole=True)
        seeds = range(limits.FIRST_TRAINING_SEED, limits.FIRST_TRAINING_SEED + count)
    return checked_seeds(seeds)


def write_dataset(
    dataset_id: str,
    episodes: Iterable[Any],
    spec: EnvSpec,
    spaces: tuple[Space, Space],
    policy: Any,
    subject: str,
    overwrite: bool,
    **facts: Any,
) -> minari.MinariDataset:
    """Store Minari buffers, which may be played as they are read, and load the result.

    `spaces` are those of observations and actions. `subject` ends the description, and `facts` join the format's
    version in the metadata.
    """
    if not isinstance(dataset_id, str) or not (parts := _DATASET_ID.fullmatch(dataset_id)):
        raise InputError(f"dataset_id must be like 'ceea-v0' or 'd2d/ceea-v0', got {dataset_id!r}")
    name = name_of(policy)
    with _new_folder(dataset_id, overwrite) as folder:
        storage = minari.dataset.minari_storage.MinariStorage.new(folder / "data", *spaces, spec)
        storage.update_metadata(
            {
                "dataset_id": dataset_id,
                "algorithm_name": name,
                "description": f"{name} on {spec.id} {subject}, from d2d-gym {__version__}",
                "minari_version": minari.__version__,
                "d2d_gym": {"version": __version__, "format": FORMAT_VERSION, **facts},
            }
        )
        storage.update_episodes(episodes)
        storage.update_episode_metadata(storage.apply(minari.EpisodeMetadataCallback()))
    if parts["namespace"] and parts["namespace"] not in minari.namespace.list_local_namespaces():
        minari.namespace.create_namespace(parts["namespace"])
    return minari.load_dataset(dataset_id)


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
