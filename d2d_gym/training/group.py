"""`RunGroup`: one algorithm trained with several seeds, side by side, in one folder."""

import dataclasses
import os
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from d2d_gym.agents.registry import code_facts, register
from d2d_gym.agents.settings import Settings
from d2d_gym.errors import InputError
from d2d_gym.parallel.memory import TORCH_BYTES
from d2d_gym.parallel.pool import Pool
from d2d_gym.progress import notifier, progress_bar
from d2d_gym.scenario import Scenario
from d2d_gym.training.description import differences, read_description, record_of, write_description
from d2d_gym.training.folder import COMPARISON, DESCRIPTION, SEEDS, check_free, locked, set_comparison_aside
from d2d_gym.training.progress import CSV, CURVE, draw_curve, read_rows
from d2d_gym.training.run import Run
from d2d_gym.training.seed_job import Finished, SeedJob, files_of, put_files

MAX_RUNS = 1000
_POLL_S = 2.0  # between two looks at the runs' progress.csv


@dataclasses.dataclass
class RunGroup:
    """`RunGroup("runs/mine", Scenario(), Settings(algo="ppo-mlp"), seeds=(0, 1, 2)).train()`.

    Each seed is a `Run` in the sub-folder `seed-N`, and ends with the weights that it would have on its own.

    Attributes:
        folder: Holds the sub-folders, seeds.json and a learning curve of all seeds.
        scenario: The task.
        settings: Those of every run, but for `seed`.
        seeds: The training seeds.
        commands: The command lines that started and resumed it.
        resumed: Whether the folder holds this group already.
        options: As for `Run`.
    """

    folder: Path
    scenario: Scenario
    settings: Settings = Settings()
    seeds: Sequence[int] = (0, 1, 2)
    commands: tuple[str, ...] = ()
    resumed: bool = False
    options: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        self.folder = Path(self.folder).expanduser()

    @classmethod
    def resume(
        cls, folder: str | os.PathLike, scenario: Scenario | None = None, algo: str | None = None
    ) -> Self:
        """Open the group in a folder, like `Run.resume`. Its `steps` may be changed, and `seeds` added."""
        path = Path(folder).expanduser() / SEEDS
        if not path.is_file():
            raise InputError(f"there is no group of runs to resume in {folder}: it has no {SEEDS}")
        stored, facts = read_description(path, scenario, algo and register(algo))
        if not isinstance(facts.get("seeds"), list):
            raise InputError(f"{path} is damaged: it has no list of seeds")
        seeds, options = tuple(facts["seeds"]), facts.get("options")
        return cls(path.parent, stored.scenario, stored.settings, seeds, stored.commands, True, options)

    def runs(self) -> list[Run]:
        """The run of each seed. Raises `InputError` for wrong seeds, or a sub-folder that holds another run."""
        if not isinstance(self.seeds, Sequence) or not 1 <= len(self.seeds) <= MAX_RUNS:
            raise InputError(f"give a list of 1 to {MAX_RUNS:,} training seeds")
        runs = [self._run(dataclasses.replace(self.settings, seed=seed)) for seed in self.seeds]
        names = [run.folder.name for run in runs]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"{name.replace('-', ' ')} is listed twice")
        for path in sorted(self.folder.glob(f"seed-*/{DESCRIPTION}")):
            if path.parent.name not in names:  # `compare` would count it in
                raise InputError(
                    f"{self.folder} also holds {path.parent.name}: list that seed, or move it away"
                )
        return runs

    def _run(self, settings: Settings) -> Run:
        folder = self.folder.absolute() / f"seed-{settings.seed}"  # a worker may run in another directory
        if not self.resumed or not (folder / DESCRIPTION).exists():
            return Run(folder, self.scenario, settings, self.commands, False, self.options)
        facts = read_description(folder / DESCRIPTION, self.scenario, settings.algo)[1]
        stored = {part: facts.get(part, {}) for part in ("settings", "scenario")}
        if changes := "; ".join(differences(stored, record_of(self.scenario, settings))):
            raise InputError(f"{folder / DESCRIPTION} has {changes} as {SEEDS} says: undo the change")
        if (steps := stored["settings"].get("steps", 0)) > settings.steps:
            raise InputError(f"{folder} has a budget of {steps:,} steps: give the group at least as many")
        return Run(folder, self.scenario, settings, self.commands, True, self.options)

    def train(
        self,
        baselines: Any = (),
        device: str = "cpu",
        tensorboard: bool = False,
        progress: bool = True,
        workers: int | None = None,
        scheduler: Any = None,
    ) -> list[Any]:
        """Train every seed to the end of the budget. Every sub-folder is checked before anything is changed.

        Args:
            baselines: Policies, as for `compare`, that become lines in the learning curves.
            device: Where torch computes the updates.
            tensorboard: Also log for TensorBoard.
            progress: Show a progress bar and notices on standard error.
            workers: The number of processes: by default one per core, or as many as fit in memory.
            scheduler: A Dask scheduler's address, or a `Client`, to train on instead. A worker that does not see
                the folder sends its run back when that has ended, so an interruption loses what it has done.

        Returns:
            Each seed's best agent.

        Raises:
            InputError: As `Run.train` does; or when the other seeds have ended, if one failed.
        """
        runs, tell = self.runs(), notifier(progress)
        if not self.resumed:
            check_free(self.folder)
        for run in runs:
            run.check(device if scheduler is None else "cpu")
        if not self.resumed:
            runs[0].steps_per_iteration  # noqa: B018 (the algorithm may refuse the task or a setting)
        with ExitStack() as stack:
            pool = stack.enter_context(Pool(workers, scheduler, tell))
            lines = None if self.resumed else runs[0].baseline_lines(baselines, progress)
            stack.enter_context(locked(self.folder))
            if not self.resumed:
                check_free(self.folder)
            if waiting := [run for run in runs if not run.resumed or run.inspect()]:
                lines = runs[0].baseline_lines(baselines, progress) if lines is None else lines
                set_comparison_aside(self.folder, f"{COMPARISON}-earlier")
                record = record_of(self.scenario, dataclasses.replace(self.settings, seed=0))
                del record["settings"]["seed"], record["recipe"]
                seeds = [run.settings.seed for run in runs]
                facts = code_facts(self.settings.algo) | {"options": self.options}
                write_description(self.folder / SEEDS, record, self.commands, seeds=seeds, **facts)
                self._remember_code(runs)
                self.resumed = True
                token = stack.enter_context(self._token())
                job = SeedJob(token, lines, device, tensorboard)
                with _watched(runs, progress):
                    failed = _train_all(pool, job, waiting, scheduler is not None, tell)
                draw_curve(self.folder / CURVE, [read_rows(run.folder / CSV) for run in runs], lines)
                if failed:
                    raise InputError("; ".join(failed) + f". What was trained is kept in {self.folder}")
            else:
                self._remember_code(runs)
        return [run.best_agent() for run in runs]

    def _remember_code(self, runs: list[Run]) -> None:
        for run in (dataclasses.replace(runs[0], folder=self.folder), *runs):
            run.remember_code()

    @contextmanager
    def _token(self) -> Iterator[Path]:
        for stale in self.folder.glob(".waiting-*"):  # left by a killed caller; this stops its workers
            stale.unlink(missing_ok=True)
        token = self.folder.absolute() / f".waiting-{uuid.uuid4().hex}"
        token.touch()
        try:
            yield token
        finally:
            token.unlink(missing_ok=True)


def _train_all(pool: Pool, job: SeedJob, runs: list[Run], remote: bool, tell: Any) -> list[str]:
    """Train the runs, and say of each that failed why."""

    def lost(task: Any, _detail: str) -> Finished:
        return Finished(task[0].settings.seed, "its worker died (a crash, an exit or too little memory)")

    tasks = [(run, files_of(run.folder) if remote else None) for run in runs]
    folders, failed = {run.settings.seed: run.folder for run in runs}, []
    for result in pool.run(job, tasks, TORCH_BYTES + runs[0].iteration_bytes, lost):
        if result.files:
            with locked(folders[result.seed]):
                put_files(folders[result.seed], result.files)
        if result.error:
            failed.append(f"seed {result.seed} failed: {result.error}")
            tell(failed[-1])
    return failed


@contextmanager
def _watched(runs: list[Run], shown: bool) -> Iterator[None]:
    """One progress bar for all runs, fed by their progress.csv."""
    ended, budget = threading.Event(), runs[0].settings.steps

    def done() -> int:
        total = 0
        for run in runs:
            with suppress(IndexError, OSError, ValueError):  # not begun, or caught in the middle of a line
                total += min(
                    int(float((run.folder / CSV).read_bytes().splitlines()[-1].split(b",")[1])), budget
                )
        return total

    def watch() -> None:
        while not ended.wait(_POLL_S):
            bar.update(max(done() - bar.n, 0))
        bar.update(max(done() - bar.n, 0))

    with progress_bar("train", len(runs) * budget, shown, initial=done(), unit="step") as bar:
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()
