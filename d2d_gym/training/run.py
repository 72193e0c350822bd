"""`Run`: a training run and its folder."""

import dataclasses
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Self

import filelock
import torch
from tqdm import tqdm

from d2d_gym import limits
from d2d_gym.agents.agent import Agent
from d2d_gym.agents.ppo import LOGGED, UserPPO
from d2d_gym.agents.settings import Settings
from d2d_gym.agents.storage import (
    BEST,
    FORMAT_VERSION,
    LAST,
    check_version,
    load_agent,
    read_checkpoint,
    save_checkpoint,
)
from d2d_gym.env.simulator import next_seed
from d2d_gym.errors import InputError, require
from d2d_gym.evaluation import compare
from d2d_gym.io.files import write_text
from d2d_gym.io.scenario_file import scenario_from_dict, scenario_to_dict
from d2d_gym.scenario import Scenario
from d2d_gym.training import progress as record
from d2d_gym.version import __version__

DESCRIPTION, COMPARISON = "run.json", "comparison"
_OURS = (DESCRIPTION, BEST, LAST, COMPARISON, record.CSV, record.CURVE, record.EVENTS)
_COLUMNS = ("iteration", "steps", "seconds", "validation_score", "validation_within_budget", *LOGGED)


@dataclasses.dataclass
class Run:
    """`Run("runs/mine", Scenario(), Settings(seed=1)).train()` returns the best agent; see docs/training.md."""

    folder: Path
    scenario: Scenario
    settings: Settings = Settings()
    commands: tuple[str, ...] = ()  # that started and resumed it
    resumed: bool = False

    def __post_init__(self) -> None:
        self.folder = Path(self.folder).expanduser()

    @classmethod
    def resume(cls, folder: str | os.PathLike, scenario: Scenario | None = None) -> Self:
        """The run in `folder`. A scenario with own Python objects cannot be stored, and must be given again."""
        path = Path(folder).expanduser() / DESCRIPTION
        if not path.is_file():
            raise InputError(f"there is no run to resume in {folder}: it has no {DESCRIPTION}")
        try:
            facts = json.loads(path.read_bytes())
            check_version(facts, path)
            scenario = scenario or scenario_from_dict(facts["scenario"])
            return cls(path.parent, scenario, Settings(**facts["settings"]), tuple(facts["commands"]), True)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from None

    @property
    def steps_per_iteration(self) -> int:
        return self.settings.n_envs * self.scenario.n_steps

    @property
    def iterations(self) -> int:
        return -(-self.settings.steps // self.steps_per_iteration)

    def first_seed(self, iteration: int) -> int:
        """Of an iteration's episodes. Validation takes the lowest training seeds, which these stay above."""
        return limits.MAX_ENVS + next_seed(next_seed(self.settings.seed) + iteration)

    def train(
        self, baselines: Any = (), device: str = "cpu", tensorboard: bool = False, progress: bool = True
    ) -> Agent:
        """Train to the end of the budget. `baselines`, as for `compare`, become lines in the learning curve.

        On Ctrl-C the iteration is finished and saved before `KeyboardInterrupt` is raised.
        """
        self._check(device)
        writer = require("torch.utils.tensorboard", "tensorboard").SummaryWriter if tensorboard else None
        with ExitStack() as stack:
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)  # as fast as two on these small layers, and the same on any core count
            model = UserPPO(self.scenario, self.settings, device)
            lines = self._validate(baselines, None, progress) if baselines else {}
            stack.enter_context(self._locked())
            done = self._restore(model)
            log = stack.enter_context(closing(record.Progress(self.folder, _COLUMNS, done, writer)))
            if done < self.iterations:
                self._describe(done)
                self._iterate(model, done, log, {label: line[0] for label, line in lines.items()}, progress)
        return load_agent(self.folder)

    def _iterate(
        self, model: UserPPO, done: int, log: record.Progress, lines: dict[str, float], progress: bool
    ) -> None:
        best = read_checkpoint(self.folder / BEST)[1]["validation_score"] if done >= 0 else -float("inf")
        began = time.perf_counter() - (log.rows[-1]["seconds"] if log.rows else 0)
        total, each, checks = self.iterations, self.steps_per_iteration, self.settings.validations
        interval_s = 0.5 if sys.stderr.isatty() else 15  # keep logs short
        with (
            _deferred_interrupt() as interrupted,
            tqdm(
                desc="train",
                total=total * each,
                initial=max(done, 0) * each,
                unit="step",
                disable=not progress,
                mininterval=interval_s,
            ) as bar,
        ):
            for iteration in range(done + 1, total + 1):  # iteration 0 only validates the first weights
                row = {"iteration": float(iteration), "steps": iteration * each}
                if iteration:
                    row |= model.iterate(self.first_seed(iteration), 1 - (iteration - 1) / total)
                    bar.update(each)
                agent = model.policy.networks.agent()
                validate = iteration * checks // total > (iteration - 1) * checks // total
                if validate:
                    score, within = self._validate({"agent": agent}, 1, False)["agent"]
                    row |= {"validation_score": score, "validation_within_budget": within}
                    if score > best:
                        best = score
                        save_checkpoint(
                            self.folder / BEST, agent, {}, steps=iteration * each, validation_score=best
                        )
                    bar.set_postfix_str(f"validation {score:.4f}, best {best:.4f}", refresh=False)
                log.add(row | {"seconds": round(time.perf_counter() - began, 2)})
                save_checkpoint(self.folder / LAST, agent, model.state(), iteration=iteration)
                if validate or interrupted.is_set():
                    log.draw(lines)
                if interrupted.is_set():
                    raise KeyboardInterrupt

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

    def _check(self, device: str) -> None:
        try:
            torch.zeros(1, device=device).item()
        except (AssertionError, ImportError, RuntimeError) as error:
            raise InputError(
                f"torch cannot use the device {device!r}: {str(error).splitlines()[0]}"
            ) from None
        needed = self.steps_per_iteration * self.scenario.n_users * (800 + 150 * self.scenario.n_candidates)
        if needed > limits.MAX_BATCH_BYTES:
            raise InputError(
                f"an iteration of {self.settings.n_envs:,} episodes needs {needed / 2**30:,.0f} GiB, over the limit "
                f"of {limits.MAX_BATCH_BYTES / 2**30:.0f} GiB: lower n_envs, or the scenario's n_users or n_steps"
            )
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file, not a folder for the run")
        self._check_free()

    def _check_free(self) -> None:
        if not self.resumed and (taken := [name for name in _OURS if (self.folder / name).exists()]):
            hint = "go on with --resume, or " if DESCRIPTION in taken else ""
            raise InputError(f"{self.folder} already holds {taken[0]}: {hint}choose another folder")

    @contextmanager
    def _locked(self) -> Iterator[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            held = filelock.FileLock(self.folder / ".train.lock").acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"another process is training in {self.folder}") from None
        with held:
            self._check_free()
            yield

    def _restore(self, model: UserPPO) -> int:
        """The last iteration that was saved, or -1."""
        if not (self.folder / LAST).exists():
            if (self.folder / BEST).exists() and read_checkpoint(self.folder / BEST)[1]["steps"]:
                raise InputError(f"{self.folder} cannot be resumed without its {LAST}")
            return -1
        tensors, facts = read_checkpoint(self.folder / LAST)
        try:
            model.restore(tensors)
            return facts["iteration"]
        except (KeyError, RuntimeError):
            raise InputError(f"{self.folder / LAST} does not belong to the run in {DESCRIPTION}") from None

    def _describe(self, done: int) -> None:
        facts = {
            "format_version": FORMAT_VERSION,
            "versions": {"d2d-gym": __version__, "torch": torch.__version__},
            "commands": self.commands,
            "settings": dataclasses.asdict(self.settings),
            "scenario": scenario_to_dict(self.scenario),
        }
        write_text(self.folder / DESCRIPTION, json.dumps(facts, indent=1) + "\n")
        self.resumed = True
        if (earlier := self.folder / COMPARISON).exists():  # it describes the agent as it was
            earlier.rename(f"{earlier}-at-{done * self.steps_per_iteration}")


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C sets the event; a second one interrupts at once."""
    event = threading.Event()
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield event
        return

    def note(*_frame: Any) -> None:
        event.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield event
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
