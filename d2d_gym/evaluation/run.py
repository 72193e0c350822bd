"""`compare`: check the request, run the episodes that are missing, write the results."""

import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path
from typing import Any

from tqdm import tqdm

from d2d_gym.env.simulator import Simulator, check_seed
from d2d_gym.env.threads import available_cores
from d2d_gym.errors import InputError
from d2d_gym.evaluation import cluster, tables
from d2d_gym.evaluation.comparison import Comparison
from d2d_gym.evaluation.episode import Episode, Failure
from d2d_gym.evaluation.job import Job
from d2d_gym.evaluation.manifest import describe_run
from d2d_gym.evaluation.specs import BOUND, labelled, load_policy
from d2d_gym.evaluation.store import Store, open_store
from d2d_gym.evaluation.workers import run_here, run_on_cores
from d2d_gym.fields import check_choice, check_number
from d2d_gym.io.resolve import resolve_scenario
from d2d_gym.scenario import DEFAULT_ENV, Scenario

MAX_SEEDS = 1_000_000
MAX_WORKERS = 1024


class PolicyFailedWarning(RuntimeWarning):
    """Some episodes failed; `Comparison.failures` lists them."""


def compare(
    policies: Any,
    seeds: Iterable[int] = range(100),
    *,
    env: str = DEFAULT_ENV,
    scenario: Scenario | str | os.PathLike | None = None,
    out: str | os.PathLike | None = None,
    reference: str | None = None,
    bound: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Comparison:
    """Run each policy on each seed; see docs/evaluation.md.

    Args:
        policies: a list of specs, or a dict of label to spec. `load_policy` takes each spec.
        seeds: the episodes.
        env, scenario: the task, as for `gym.make`.
        out: a folder for the episodes and the report. A run that was stopped resumes from it.
        reference: the label that differences refer to: "ceea" if it is there, or else the first.
        bound: also compute each seed's upper bound.
        workers: the number of processes, one per core by default. With 1, episodes run in this process.
        scheduler: a Dask scheduler's address, or a `Client`, to run on instead.
        progress: show a progress bar and notices on standard error.
    """
    task, specs, seeds = resolve_scenario(env, scenario), labelled(policies), checked_seeds(seeds)
    labels = [*specs, BOUND] if bound else list(specs)
    if reference is None:
        reference = "ceea" if "ceea" in specs else labels[0]
    check_choice("reference", reference, tuple(labels))
    if workers is not None:
        check_number("workers", workers, 1, MAX_WORKERS, whole=True)
        if scheduler is not None:
            raise InputError("give workers or a scheduler, not both: a Dask cluster has its own workers")
    if bound:
        from d2d_gym.bound import check_applies

        check_applies(task)
    actors = {label: load_policy(spec, task) for label, spec in specs.items()}
    for mode in {actor.action_mode for actor in actors.values()}:
        Simulator(task, 1, mode).worlds.draw(0, seeds[0])  # an impossible scenario is no policy's fault
    with nullcontext() if scheduler is None else cluster.own_modules_by_value():
        job = Job(task, actors, portable=workers != 1)

    def tell(message: str) -> None:
        if progress:
            tqdm.write(message, sys.stderr)

    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connected(scheduler))
        folder, store = None if out is None else Path(out).expanduser(), None
        if folder is not None:
            manifest = describe_run(task, specs, actors, seeds, reference=reference, bound=bool(bound))
            store = stack.enter_context(open_store(folder, manifest, tell))
        done, total = store.done if store else {}, len(labels) * len(seeds)
        todo = [(label, seed) for seed in seeds for label in labels if (label, seed) not in done]
        if done:
            tell(f"Resuming: {folder} already holds {len(done):,} of {total:,} episodes.")
        if client is not None and todo:
            results = cluster.run_on_cluster(job, todo, client, tell)
        else:
            results = (
                run_here(job, todo) if workers == 1 else run_on_cores(job, todo, workers or available_cores())
            )

        with closing(results), _progress_bar(total, len(done), progress) as bar:
            episodes, failures = _collect(results, store, bar, tell)
        episodes += done.values()
        comparison = Comparison(task, labels, seeds, reference, episodes, failures, folder)
        if store:
            from d2d_gym.evaluation.report import write_report  # loads matplotlib

            store.write_episodes(comparison.episodes)
            write_report(comparison, manifest, store.folder)
    for note in tables.failure_notes(comparison):
        warnings.warn(note, PolicyFailedWarning, stacklevel=2)
    return comparison


def _collect(
    results: Iterable[Episode | Failure], store: Store | None, bar: tqdm, tell: Callable[[str], None]
) -> tuple[list[Episode], list[Failure]]:
    """Save each episode as it arrives, and announce each policy's first failure."""
    episodes: list[Episode] = []
    failures: list[Failure] = []
    for result in results:
        if isinstance(result, Failure):
            if all(failure.policy != result.policy for failure in failures):
                tell(str(result))
            failures.append(result)
        else:
            episodes.append(result)
            if store:
                store.add(result)
        bar.update()
    return episodes, failures


def _progress_bar(total: int, done: int, shown: bool) -> tqdm:
    interval_s = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10  # keep logs short
    return tqdm(
        desc="compare",
        total=total,
        initial=done,
        unit="episode",
        disable=not shown,
        mininterval=interval_s,
        smoothing=0,
    )


def checked_seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, str | bytes) or not isinstance(seeds, Iterable):
        raise InputError(f"seeds must be a list or a range, such as range(100), got {seeds!r}")
    listed = list(itertools.islice(seeds, MAX_SEEDS + 1))
    if not 1 <= len(listed) <= MAX_SEEDS:
        raise InputError(f"give from 1 to {MAX_SEEDS:,} seeds")
    ordered = sorted(map(check_seed, listed))
    for seed, following in itertools.pairwise(ordered):
        if seed == following:
            raise InputError(f"seed {seed} is listed twice")
    return ordered
