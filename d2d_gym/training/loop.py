"""The training loop: iterate, validate, record and save, until the budget is spent."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from d2d_gym.agents.algorithm import StoredAgent, Trainer
from d2d_gym.agents.settings import Settings
from d2d_gym.agents.storage import BEST, LAST, Tensors, save_checkpoint
from d2d_gym.errors import InputWarning
from d2d_gym.progress import progress_bar
from d2d_gym.training.description import Record
from d2d_gym.training.interrupt import deferred_interrupt
from d2d_gym.training.progress import TIMES, Progress
from d2d_gym.training.resume import Saved
from d2d_gym.training.usage import Usage

COLUMNS = ("iteration", "steps", "seconds", "validation_score", "validation_within_budget")


@dataclass(frozen=True)
class Loop:
    """What stays the same from one iteration of a run to the next."""

    trainer: Trainer
    settings: Settings
    record: Record  # stored with each checkpoint
    first_seed: Callable[[int], int]  # of an iteration's episodes
    validate: Callable[[StoredAgent], tuple[float, float]]  # the score, and the share of users within budget
    usage: Usage = field(default_factory=Usage)
    describe: Callable[[], None] = lambda: None  # writes run.json

    def save(self, path: Path, agent: StoredAgent, more: Tensors, **facts: Any) -> None:
        """Write a checkpoint that also says how it was trained, wherever it is copied to."""
        facts |= {
            "scenario": self.record["scenario"],
            "trained_with": self.record,
            "used": asdict(self.usage),
        }
        save_checkpoint(path, agent, more, algo=self.settings.algo, **facts)

    def run(
        self, saved: Saved, log: Progress, lines: dict[str, float], progress: bool, stop: Callable[[], bool]
    ) -> None:
        """Go on from `saved`. On Ctrl-C or `stop()`, raise `KeyboardInterrupt` once the iteration is saved."""
        trainer, save = self.trainer, self.save
        noted: list[int] = []  # the scoring seeds that the user knows of
        best, times = saved.best.score if saved.best else -float("inf"), saved.times or {}
        began = time.perf_counter() - (log.rows[-1].get("seconds", 0) if log.rows else 0)
        each, checks = trainer.steps_per_iteration, self.settings.validations
        total = -(-self.settings.steps // each)
        with (
            deferred_interrupt() as interrupted,
            progress_bar(
                "train", total * each, progress, initial=max(saved.iteration, 0) * each, unit="step"
            ) as bar,
        ):
            for iteration in range(saved.iteration + 1, total + 1):  # 0 only validates the first weights
                row = {"iteration": float(iteration), "steps": iteration * each}
                if iteration:
                    wall, cpu = time.perf_counter(), time.process_time()
                    with self.usage.watching():
                        row |= trainer.iterate(self.first_seed(iteration), 1 - (iteration - 1) / total)
                    spent = dict(
                        zip(TIMES, (time.perf_counter() - wall, time.process_time() - cpu), strict=True)
                    )
                    times = {name: before + spent[name] for name, before in times.items()}
                    bar.update(each)
                agent = trainer.agent()
                validate = iteration * checks // total > (iteration - 1) * checks // total
                if validate:
                    score, within = self.validate(agent)
                    row |= {"validation_score": score, "validation_within_budget": within}
                    if score > best:
                        best = score
                        save(log.folder / BEST, agent, {}, steps=iteration * each, validation_score=best)
                    bar.set_postfix_str(f"validation {score:.4f}, best {best:.4f}", refresh=False)
                clocks = times | {"seconds": time.perf_counter() - began}
                log.add(row | {name: round(seconds, 2) for name, seconds in clocks.items()})
                facts = {"iteration": iteration, "steps": iteration * each, "times": times or None}
                save(log.folder / LAST, agent, trainer.state(), **facts)
                noted = self._note_scoring_seeds(noted)
                stopped = interrupted.is_set() or stop()
                if validate or stopped:
                    log.draw(lines)
                if stopped or interrupted.is_set():
                    raise KeyboardInterrupt

    def _note_scoring_seeds(self, noted: list[int]) -> list[int]:
        """Add new scoring seeds to run.json, warn of the first, and return them all."""
        if (seeds := self.usage.scoring_seeds) != noted:
            self.describe()
        if seeds and not noted:
            warnings.warn(
                f"{self.settings.algo} has reset an environment on seed {seeds[0]}, on which policies are scored. "
                "The run records this, and the benchmark marks it: take seeds from the first_seed of iterate",
                InputWarning,
                stacklevel=2,
            )
        return seeds
