"""Reading a run's folder in order to go on with it. Nothing here changes a file."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from d2d_gym.agents.algorithm import StoredAgent, Trainer
from d2d_gym.agents.storage import BEST, LAST, agent_from, read_checkpoint
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.training.description import Record, differences, record_of_format_1
from d2d_gym.training.folder import DESCRIPTION
from d2d_gym.training.progress import CSV, TIMES, Row, read_rows
from d2d_gym.training.usage import Usage

# Another kind of processor rounds differently, and so flips a few decisions; a changed task moves a score further.
_SAME_SCORE = 1e-3


class Best(NamedTuple):
    """The agent with the best validation score so far."""

    agent: StoredAgent
    steps: int
    score: float
    stale: bool  # whether its file must be written again, with these steps and this score


class Saved(NamedTuple):
    """Where a run stands. The defaults are those of a new one."""

    iteration: int = -1
    times: Row | None = None  # spent in training; None if the format did not record them
    best: Best | None = None
    budget: int | None = None  # the steps that it was heading for
    usage: Usage | None = None  # None for a new run


def restore(
    folder: Path,
    trainer: Trainer,
    record: Record,
    commands: tuple[str, ...],
    validate: Callable[[StoredAgent], float],
    algo: str | None = None,
) -> Saved:
    """Check everything in the folder against `record`, and bring `trainer` to the last saved iteration.

    Raises:
        InputError: If a file is damaged, or the run was trained with other settings or another scenario.
    """
    path = folder / LAST
    if not path.exists():
        if (folder / BEST).exists() and read_checkpoint(folder / BEST)[1].get("steps", True):
            raise InputError(f"{folder} cannot be resumed without its {LAST}")
        return Saved(times=dict.fromkeys(TIMES, 0.0))
    tensors, facts = read_checkpoint(path)
    iteration = facts.get("iteration")
    if not isinstance(iteration, int) or iteration < 0:
        raise InputError(
            f"{path} holds an agent, but not the state of its training: was {BEST} copied over it?"
        )
    rows = read_rows(folder / CSV, iteration)
    try:
        changes = [*differences(facts.get("trained_with") or record_of_format_1(commands), record)]
        times = facts.get("times") and {name: float(facts["times"][name]) for name in TIMES}
        budget = facts["trained_with"]["settings"]["steps"] if "trained_with" in facts else None
        usage = Usage(**facts.get("used", {"from_start": False}))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
    stored, each = agent_from(path, tensors, facts, algo=algo), trainer.steps_per_iteration
    if not changes and stored.config != trainer.agent().config:
        changes.append("another network, energy budget or energy penalty")
    if not changes and budget is None and rows and rows[-1]["steps"] != rows[-1]["iteration"] * each:
        changes.append(f"another n_envs or n_steps, as the steps in {CSV} show")
    if changes:
        raise InputError(
            f"{folder} was trained with {'; '.join(changes)}. Only steps may change in a run: "
            f"undo the change (in {DESCRIPTION}, if it was edited), or start a new run"
        )
    try:
        trainer.restore(tensors)
    except (KeyError, RuntimeError):
        raise InputError(f"{path} does not belong to the run in {DESCRIPTION}") from None
    best = _best(folder, stored, iteration * each, each, validate, algo)
    return Saved(iteration, times, best, budget, usage)


def _best(
    folder: Path,
    last: StoredAgent,
    steps: int,
    each: int,
    validate: Callable[[StoredAgent], float],
    algo: str | None,
) -> Best:
    """The best agent, validated again: later scores must be measured against one of the same task."""
    path = folder / BEST
    if not path.exists():
        warnings.warn(f"{path} is missing: the last agent takes its place", InputWarning, stacklevel=2)
        return Best(last, steps, validate(last), True)
    try:
        tensors, facts = read_checkpoint(path)
        agent = agent_from(path, tensors, facts, algo=algo)
        if agent.config != last.config:
            raise InputError(f"{path} is from another run")
    except InputError as error:
        raise InputError(f"{error}. Move it away, and the last agent takes its place") from None
    score, stored = validate(agent), facts.get("validation_score")
    if isinstance(facts.get("steps"), int):
        steps = facts["steps"]
    elif isinstance(facts.get("iteration"), int):
        steps = facts["iteration"] * each
    if not isinstance(stored, int | float):
        message = f"{path} has no validation score, like a copy of {LAST}: it is kept, and scores {score:.4f}"
    elif math.isclose(score, stored, rel_tol=_SAME_SCORE, abs_tol=1e-6):
        return Best(agent, steps, stored, False)
    else:
        message = (
            f"{path} scored {stored:.4f} in validation and now scores {score:.4f}: the file, the scenario in "
            f"{DESCRIPTION} or the code has changed. Earlier rows of {CSV} are not comparable with later ones"
        )
    warnings.warn(message, InputWarning, stacklevel=2)
    return Best(agent, steps, score, True)
