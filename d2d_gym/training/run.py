"""`Run`: a training run and its folder."""

import dataclasses
import functools
import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, Self

import torch

from d2d_gym import limits
from d2d_gym.agents.algorithm import StoredAgent, Trainer
from d2d_gym.agents.registry import OwnAlgo, code_behind, code_facts, register
from d2d_gym.agents.settings import Settings
from d2d_gym.agents.storage import BEST, UNTRAINED, agent_from, read_checkpoint
from d2d_gym.env.simulator import next_seed
from d2d_gym.errors import InputError, require
from d2d_gym.evaluation import compare
from d2d_gym.own_code import entered, remember_code
from d2d_gym.progress import notifier
from d2d_gym.scenario import Scenario
from d2d_gym.training.description import Record, read_description, record_of, write_description
from d2d_gym.training.folder import (
    COMPARISON,
    DESCRIPTION,
    check_free,
    locked,
    remove_scratch,
    set_comparison_aside,
)
from d2d_gym.training.loop import COLUMNS, Loop
from d2d_gym.training.progress import TIMES, Progress
from d2d_gym.training.resume import Saved, restore
from d2d_gym.training.usage import Usage

Lines = dict[str, float]  # each baseline's score on the validation episodes


@dataclasses.dataclass
class Run:
    """A training run: `Run("runs/mine", Scenario(), Settings(seed=1)).train()`. See docs/how-to/training.md.

    Attributes:
        folder: Where its files are. A new run refuses a folder that holds results.
        scenario: The task.
        settings: The algorithm, its seed and its budget.
        commands: The command lines that started and resumed it.
        resumed: Whether the folder holds this run already.
        options: The flags that `d2d-gym train --resume` keeps, such as the baselines, as JSON values.
    """

    folder: Path
    scenario: Scenario
    settings: Settings = Settings()
    commands: tuple[str, ...] = ()
    resumed: bool = False
    options: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        self.folder = Path(self.folder).expanduser()

    @classmethod
    def resume(
        cls, folder: str | os.PathLike, scenario: Scenario | None = None, algo: str | None = None
    ) -> Self:
        """Open the run in a folder; `train` then goes on with it. Of its `settings`, only `steps` may be changed.

        Args:
            folder: The run's folder.
            scenario: Its scenario again, if that has own Python objects, which cannot be stored.
            algo: Its own algorithm again, as FILE.py:NAME, if the run or the code has moved.

        Raises:
            InputError: If the folder has no run.json, or a damaged one.
        """
        path = Path(folder).expanduser() / DESCRIPTION
        if not path.is_file():
            raise InputError(f"there is no run to resume in {folder}: it has no {DESCRIPTION}")
        stored, facts = read_description(path, scenario, algo and register(algo))
        return cls(path.parent, *stored, True, facts.get("options"))

    @property
    def steps_per_iteration(self) -> int:
        """Environment steps: an episode in each of `n_envs`, for a general learner rounded up to its rollouts."""
        return self._trainer("cpu").steps_per_iteration

    @property
    def iterations(self) -> int:
        """How many iterations the budget makes."""
        return -(-self.settings.steps // self.steps_per_iteration)

    @property
    def iteration_bytes(self) -> int:
        """Roughly the memory of an iteration."""
        s, per_user = self.scenario, self.settings.algorithm.bytes_per_user_step(self.scenario)
        return self.settings.n_envs * s.n_steps * s.n_users * per_user

    def first_seed(self, iteration: int) -> int:
        """The seed of an iteration's first episode. It lies above the seeds that validation uses."""
        return limits.MAX_ENVS + next_seed(next_seed(self.settings.seed) + iteration)

    def train(
        self, baselines: Any = (), device: str = "cpu", tensorboard: bool = False, progress: bool = True
    ) -> Any:
        """Train to the end of the budget. Everything in the folder is checked before anything is changed.

        Args:
            baselines: Policies, as for `compare`, that become lines in the learning curve.
            device: Where torch computes the updates.
            tensorboard: Also log for TensorBoard.
            progress: Show a progress bar and notices on standard error.

        Returns:
            The agent with the best validation score, as `load_agent` gives it.

        Raises:
            InputError: If the folder is taken, in use or damaged, or was trained with other settings.
            KeyboardInterrupt: On Ctrl-C, once the iteration is finished and saved.
        """
        self.check(device)
        self.fit(lambda: self.baseline_lines(baselines, progress), device, tensorboard, progress)
        return self.best_agent()

    def best_agent(self) -> Any:
        """The saved agent with the best validation score."""
        return agent_from(self.folder / BEST, *read_checkpoint(self.folder / BEST), algo=self.settings.algo)

    def check(self, device: str = "cpu") -> None:
        """Raise `InputError` if the device, the size of an iteration or the folder rules this run out."""
        try:
            torch.zeros(1, device=device).item()
        except (AssertionError, ImportError, RuntimeError) as error:
            raise InputError(
                f"torch cannot use the device {device!r}: {str(error).splitlines()[0]}"
            ) from None
        if (needed := self.iteration_bytes) > limits.MAX_BATCH_BYTES:
            raise InputError(
                f"an iteration of {self.settings.n_envs:,} episodes needs {needed / 2**30:,.0f} GiB, over the limit "
                f"of {limits.MAX_BATCH_BYTES / 2**30:.0f} GiB: lower n_envs, or the scenario's n_users or n_steps"
            )
        if not self.resumed:
            check_free(self.folder)

    def baseline_lines(self, baselines: Any, progress: bool = False) -> Lines:
        """Each baseline's score on the validation episodes."""
        scores = self._validate(baselines, None, progress) if baselines else {}
        return {label: score for label, (score, _) in scores.items()}

    def inspect(self) -> int:
        """Check the folder as `train` does, changing nothing, and return how many iterations are left."""
        with entered(code_behind(self.settings.algo)):
            trainer = self._trainer("cpu")
            saved = self._restore(trainer, self._record(trainer))
        return max(-(-self.settings.steps // trainer.steps_per_iteration) - saved.iteration, 0)

    def fit(
        self,
        lines: Callable[[], Lines],
        device: str,
        tensorboard: bool,
        progress: bool,
        stop: Callable[[], bool] = lambda: False,
    ) -> None:
        """The work of `train`. `lines` is called if a curve will be drawn, and `stop` acts like Ctrl-C."""
        writer = require("torch.utils.tensorboard", "tensorboard").SummaryWriter if tensorboard else None
        with ExitStack() as stack:
            stack.enter_context(entered(code_behind(self.settings.algo)))
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)  # as fast as two on these small layers, and the same on any core count
            usage = Usage()
            with usage.watching():
                trainer = self._trainer(device)
            untrained, record = trainer.agent(), self._record(trainer)
            levels = None if self.resumed else lines()  # a wrong baseline is named before a folder is made
            stack.enter_context(locked(self.folder))
            if not self.resumed:
                check_free(self.folder)
            saved, each = self._restore(trainer, record), trainer.steps_per_iteration
            usage = usage.after(saved.usage) if saved.usage else usage
            describe = functools.partial(self._describe, record, usage)
            loop = Loop(trainer, self.settings, record, self.first_seed, self._score, usage, describe)
            if more := saved.iteration * each < self.settings.steps:
                levels = lines() if levels is None else levels
                # From here on files change. An existing comparison is of the agent before this training.
                set_comparison_aside(self.folder, f"{COMPARISON}-at-{max(saved.iteration, 0) * each}")
                describe()  # This file comes first, since resuming needs it.
                self.resumed = True
            self.remember_code()
            if saved.budget not in (None, self.settings.steps):
                done = f"{saved.iteration * each:,} are done"
                notifier(progress)(
                    f"The budget was {saved.budget:,} steps and is {self.settings.steps:,}; {done}."
                )
            remove_scratch(self.folder)
            if not (self.folder / UNTRAINED).exists() or saved.iteration < 0:
                loop.save(self.folder / UNTRAINED, untrained, {}, steps=0)
            if (best := saved.best) and best.stale:
                loop.save(self.folder / BEST, best.agent, {}, steps=best.steps, validation_score=best.score)
            if more:
                log = Progress(self.folder, (*COLUMNS, *trainer.logged, *TIMES), saved.iteration, writer)
                with closing(log):
                    loop.run(saved, log, levels or {}, progress, stop)

    def _describe(self, record: Record, usage: Usage) -> None:
        facts = code_facts(self.settings.algo) | {"options": self.options}
        facts |= {"scoring_seeds": usage.scoring_seeds} if usage.scoring_seeds else {}
        write_description(self.folder / DESCRIPTION, record, self.commands, **facts)

    def remember_code(self) -> None:
        """Note for later commands where this run's own algorithm is."""
        if isinstance(algo := self.settings.algo, OwnAlgo):
            remember_code(self.folder, algo.identity.place, algo)

    def _trainer(self, device: str) -> Trainer:
        try:
            with entered(code_behind(self.settings.algo)):
                return self.settings.algorithm.trainer(self.scenario, self.settings, device)
        except MemoryError as error:
            raise InputError(
                f"{self.settings.algo} does not fit in memory with this scenario: {error}"
            ) from None

    def _record(self, trainer: Trainer) -> Record:
        """A trainer's `recipe` is recorded, or without one its algorithm's hyperparameters."""
        if (recipe := getattr(trainer, "recipe", None)) is None:
            recipe = dataclasses.asdict(self.settings.algorithm.configured(self.settings.overrides))
        return record_of(self.scenario, self.settings, recipe)

    def _restore(self, trainer: Trainer, record: Record) -> Saved:
        return restore(
            self.folder,
            trainer,
            record,
            self.commands,
            lambda agent: self._score(agent)[0],
            self.settings.algo,
        )

    def _score(self, agent: StoredAgent) -> tuple[float, float]:
        if code := code_behind(self.settings.algo):
            code.claim(agent)
        return self._validate({"agent": agent}, 1, False)["agent"]

    def _validate(self, policies: Any, workers: int | None, progress: bool) -> dict[str, tuple[float, float]]:
        """Each policy's score and share of users within budget on the validation episodes."""
        first = limits.FIRST_TRAINING_SEED
        seeds = range(first, first + self.settings.validation_episodes)
        result = compare(policies, seeds, scenario=self.scenario, workers=workers, progress=progress)
        if result.failures:
            raise InputError(str(result.failures[0]))
        return {
            label: (float(result.values(label).mean()), float(result.values(label, "within_budget").mean()))
            for label in result.policies
        }
