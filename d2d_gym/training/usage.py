"""What a trainer takes from the simulator. A trainer makes its own environments, so their classes are watched."""

import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from d2d_gym import limits
from d2d_gym.env import preview
from d2d_gym.env.simulator import Simulator
from d2d_gym.wrappers.credit import Credit


@dataclass
class Usage:
    """What a run has used so far, in this process. Its checkpoints hold the fields under "used".

    Attributes:
        steps: Network steps, without those on the seeds that are kept for validation.
        simulator: Whether it took a snapshot, called `what_if` or learned from difference credit.
        shaped: Whether the reward was split among the users, or its charges were deferred.
        scoring_seeds: The benchmark's seeds on which it began an episode.
        from_start: Whether all of the run was watched, which it was not if 0.3.0 or earlier began it.
    """

    steps: int = 0
    simulator: bool = False
    shaped: bool = False
    scoring_seeds: list[int] = field(default_factory=list)
    from_start: bool = True

    def after(self, stored: "Usage") -> "Usage":
        """That of a resumed run, given this of building its trainer again. Those steps are counted already."""
        seeds = sorted({*stored.scoring_seeds, *self.scoring_seeds})
        simulator, shaped = stored.simulator or self.simulator, stored.shaped or self.shaped
        return Usage(stored.steps, simulator, shaped, seeds, stored.from_start)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Add whatever any environment is asked for in this block."""
        watched: list[tuple[Any, str, Callable[..., None]]] = [
            (Simulator, "reset", self._reset),
            (Simulator, "step", self._step),
            (Simulator, "snapshot", self._snapshot),
            (preview, "_outcome", self._what_if),  # `what_if` itself may have been imported by name
            (Credit, "rewards", self._rewards),
        ]
        with ExitStack() as stack:
            for owner, name, note in watched:
                original = getattr(owner, name)
                setattr(owner, name, _followed_by(original, note))
                stack.callback(setattr, owner, name, original)
            yield

    def _reset(self, simulator: Simulator, seeds: dict[int, int | None], scenario: Any = None) -> None:
        begun = simulator.worlds.seeds[list(seeds)].tolist()
        self.scoring_seeds = sorted({*self.scoring_seeds, *(s for s in begun if s in limits.SCORING_SEEDS)})

    def _step(self, simulator: Simulator, *_arguments: Any, **_options: Any) -> None:
        seeds, first = simulator.worlds.seeds, limits.FIRST_TRAINING_SEED
        validating = (first <= seeds) & (seeds < first + limits.MAX_ENVS)
        self.steps += int(np.count_nonzero(simulator.worlds.clock[~validating]))  # a restart is no step

    def _snapshot(self, simulator: Simulator, b: int = 0, truth: bool = False) -> None:
        self.simulator |= truth or simulator.scenario.reward is None  # each step takes one for an own reward

    def _what_if(self, *_arguments: Any) -> None:
        self.simulator = True

    def _rewards(self, credit: Credit, results: Any, step: Any, scenario: Any) -> None:
        self.simulator |= credit.credit == "difference"
        defers_nothing = credit.credit == "own" and credit.defer_charges and not scenario.energy_weight
        self.shaped |= not defers_nothing


def _followed_by(function: Callable[..., Any], note: Callable[..., None]) -> Callable[..., Any]:
    @functools.wraps(function)
    def noted(*arguments: Any, **options: Any) -> Any:
        result = function(*arguments, **options)
        note(*arguments, **options)
        return result

    return noted
