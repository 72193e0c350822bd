"""`compare`: check the request, run the episodes that are missing, write the results."""

import itertools
import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from d2d_gym import limits
from d2d_gym.env.simulator import Simulator, check_seed
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.evaluation.episode import Episode, Failure
from d2d_gym.evaluation.folder.manifest import begun_without_own_seed, describe_run, holds_task
from d2d_gym.evaluation.folder.writing import Store, open_store
from d2d_gym.evaluation.job import Job, episode_lost, task_bytes
from d2d_gym.evaluation.policies.actors import Actor
from d2d_gym.evaluation.policies.groups import Lineup, line_up
from d2d_gym.evaluation.policies.labels import BOUND, labelled
from d2d_gym.evaluation.policies.run_record import repeated_runs
from d2d_gym.evaluation.policies.specs import load_policy
from d2d_gym.evaluation.policies.wrapper_stack import Stack
from d2d_gym.evaluation.report import tables
from d2d_gym.evaluation.report.comparison import Comparison
from d2d_gym.evaluation.report.results import About
from d2d_gym.evaluation.task_choice import ChosenTask, choose_task
from d2d_gym.fields import check_choice
from d2d_gym.parallel import dask_cluster
from d2d_gym.parallel.messages import input_warnings_noted
from d2d_gym.parallel.pool import MAX_WORKERS, Pool
from d2d_gym.progress import notifier, progress_bar
from d2d_gym.scenario import Scenario

__all__ = ["MAX_SEEDS", "MAX_WORKERS", "PolicyFailedWarning", "checked_seeds", "compare", "progress_bar"]

MAX_SEEDS = 1_000_000
VALIDATION = "validation"  # stands for `limits.VALIDATION_SEEDS`
_SLOW_STATISTICS = 5_000  # from this many episodes on, the user is told that the intervals take a while


class PolicyFailedWarning(RuntimeWarning):
    """Some episodes failed; `Comparison.failures` lists them."""


def compare(
    policies: Any,
    seeds: Iterable[int] | str = range(100),
    *,
    env: str | None = None,
    scenario: Scenario | str | os.PathLike | None = None,
    n_users: int | None = None,
    out: str | os.PathLike | None = None,
    reference: str | None = None,
    bound: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Comparison:
    """Run each policy on each seed; see docs/how-to/evaluation.md.

    Args:
        policies: A list of specs, or a dict of label to spec; `load_policy` takes each spec. In a dict, a list of
            specs is a group: the training runs of one algorithm. So is a folder of `seed-N` runs.
        seeds: The episodes. "validation" stands for the hundred that are kept for tuning.
        env: The id of the task: one of ours, or one that you registered on top of ours. By default the task is
            that of the run folders and checkpoints among the policies, or else D2DCluster-v0.
        scenario: A `Scenario` to use instead of the id's, or a TOML file that changes it.
        n_users: Changes the task's number of users.
        out: A folder for the episodes and the report. A run that was stopped resumes from it.
        reference: The label that differences refer to: "ceea" if it is there, or else the first.
        bound: Also compute each seed's upper bound.
        workers: The number of processes: one per core by default, or as many as fit in memory. With 1, episodes
            run in this process.
        scheduler: A Dask scheduler's address, or a `Client`, to run on instead.
        progress: Show a progress bar and notices on standard error.

    Returns:
        The episodes and their statistics. Episodes that failed are listed in it, and give a `PolicyFailedWarning`.

    Raises:
        InputError: An argument is wrong, a model does not fit the task, or `out` holds another run's results.
    """
    lineup, folder = line_up(labelled(policies), reference), None if out is None else Path(out).expanduser()
    begun = partial(holds_task, folder) if folder else None
    chosen = choose_task(lineup.specs, env, scenario, n_users, notifier(progress), begun=begun)
    return compare_on(chosen, lineup, seeds, folder, reference, bound, workers, scheduler, progress)


def compare_on(
    chosen: ChosenTask,
    lineup: Lineup,
    seeds: Iterable[int] | str,
    folder: Path | None,
    reference: str | None,
    bound: bool,
    workers: int | None,
    scheduler: Any,
    progress: bool,
    warning_prefix: str = "",
    bar_name: str = "compare",
    actors: dict[str, Actor] | None = None,
    on_open: Callable[[], None] = lambda: None,
) -> Comparison:
    """The work of `compare`, once the task is chosen.

    `actors` are from `load_actors`, if it was called already. `on_open` is called once the folder is accepted.
    """
    task = chosen.scenario
    labels, specs, groups = lineup
    about = About(chosen.name, chosen.trained_on, [])
    seeds, extra = checked_seeds(seeds), [BOUND] if bound else []
    labels, played = labels + extra, [*specs, *extra]
    if reference is None:
        reference = "ceea" if "ceea" in labels else labels[0]
    check_choice("reference", reference, tuple(dict.fromkeys(labels + played)))
    tell = notifier(progress)
    pool = Pool(workers, scheduler, tell)
    if bound:
        from d2d_gym.bound import check_applies

        check_applies(task)
    actors = actors or load_actors(specs, chosen, scheduler)
    store: Store | None = None
    seeded_by_episode = begun_without_own_seed(folder) if folder else set()

    def note(warning: str) -> None:
        if about.add_warning(warning) and store:
            store.record(warnings=about.warnings)

    with input_warnings_noted(note, warning_prefix), ExitStack() as stack:
        for group, runs in groups.items():
            for repeat in repeated_runs({run: (specs[run], actors[run]) for run in runs}).values():
                message = f"{repeat}, so a comparison's intervals for {group!r} count one training seed twice"
                warnings.warn(message, InputWarning, stacklevel=3)
        # Draw one network now, so that an impossible scenario is refused instead of failing every policy.
        for mode, masks in {(actor.action_mode, actor.observes) for actor in actors.values()}:
            Simulator(task, 1, mode, masks=masks).worlds.draw(0, seeds[0])
        with _sending(scheduler):  # now also the modules that the specs imported
            job = Job(task, actors, workers != 1, seeded_by_episode)
        on_cores = workers != 1 and scheduler is None
        needed = task_bytes(task, actors.values(), bound, job.packed_bytes) if on_cores else 0
        play = partial(stack.enter_context(pool).run, job, task_bytes=needed, lost=episode_lost)
        if folder is not None:
            settings = {"reference": reference, "bound": bool(bound), "groups": groups}
            manifest = describe_run(
                task, specs, actors, seeds, seeded_by_episode, **settings, **about._asdict()
            )
            store = stack.enter_context(open_store(folder, manifest, tell, play))
            for warning in store.manifest["warnings"]:
                about.add_warning(warning)
            store.record(warnings=about.warnings)  # with those of the replayed episodes
            on_open()
        done, total = store.done if store else {}, len(played) * len(seeds)
        todo = [(label, seed) for seed in seeds for label in played if (label, seed) not in done]
        if done:
            tell(f"Resuming: {folder} already holds {len(done):,} of {total:,} episodes.")
        results = play(todo)
        with progress_bar(bar_name, total, progress, initial=len(done), unit="episode") as bar:
            episodes, failures = _collect(results, store, bar, tell)
        episodes += done.values()
        comparison = Comparison(task, labels, seeds, reference, episodes, failures, folder, groups, about)
        if total >= _SLOW_STATISTICS:
            tell(f"Computing the intervals of {total:,} episodes.")
        if store:
            from d2d_gym.evaluation.folder.report_files import write_report  # loads matplotlib

            tell(f"Writing the report to {folder}.")
            write_report(comparison, store.manifest, store.folder)
    for line in tables.failure_notes(comparison):
        warnings.warn(line, PolicyFailedWarning, stacklevel=3)
    return comparison


def _sending(scheduler: Any) -> AbstractContextManager[None]:
    return nullcontext() if scheduler is None else dask_cluster.own_modules_by_value()


def load_actors(specs: dict[str, Any], chosen: ChosenTask, scheduler: Any) -> dict[str, Actor]:
    """`load_policy` for each label, which errors then name."""
    with _sending(scheduler):  # wrappers are pickled as they are copied
        return {label: _actor(label, spec, chosen.scenario, chosen.stack) for label, spec in specs.items()}


def _actor(label: str, spec: Any, task: Scenario, registered: Stack | None) -> Actor:
    try:
        return load_policy(spec, task, registered)
    except InputError as error:
        if repr(label) in str(error):
            raise
        raise InputError(f"policy {label!r}: {error}") from error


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


def checked_seeds(seeds: Any) -> list[int]:
    """The seeds in rising order, or an `InputError` unless they are distinct seeds, at least one."""
    if isinstance(seeds, str) and seeds == VALIDATION:
        return list(limits.VALIDATION_SEEDS)
    if isinstance(seeds, str | bytes) or not isinstance(seeds, Iterable):
        raise InputError(
            f"seeds must be a list or a range, such as range(100), or {VALIDATION!r}, got {seeds!r}"
        )
    listed = list(itertools.islice(seeds, MAX_SEEDS + 1))
    if not 1 <= len(listed) <= MAX_SEEDS:
        raise InputError(f"give from 1 to {MAX_SEEDS:,} seeds")
    ordered = sorted(map(check_seed, listed))
    for seed, following in itertools.pairwise(ordered):
        if seed == following:
            raise InputError(f"seed {seed} is listed twice")
    return ordered
