"""`Simulator`: the batch of networks behind every environment. A single environment is a batch of one."""

import copy
import itertools
import warnings
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from d2d_gym import limits
from d2d_gym.env import accounts
from d2d_gym.env import actions as A
from d2d_gym.env.actions import ACTION_MODES
from d2d_gym.env.observation import Observation, observation_space
from d2d_gym.env.observe import Seen, observe_conflicts
from d2d_gym.env.outcome import Outcome
from d2d_gym.env.own_reward import apply_own_reward
from d2d_gym.env.parts import parts_of
from d2d_gym.env.threads import available_cores, run_split
from d2d_gym.env.transition import ACT, BEGIN, LOOK, Job, advance_of
from d2d_gym.errors import InputError, InputWarning
from d2d_gym.fields import check_choice, check_number
from d2d_gym.jit import of_network
from d2d_gym.network import doubts
from d2d_gym.network.snapshot import Snapshot, last_heads, memory_for
from d2d_gym.network.worlds import Worlds
from d2d_gym.pickles import Versioned
from d2d_gym.scenario import Scenario

_USERS_PER_THREAD = 400  # waking a thread for fewer users takes longer than their work
_EPISODES_CHECKED = 3  # only the first three episodes are checked for doubtful settings
_named: Any = tuple.__new__  # makes a named tuple from an iterable, in a third of its constructor's time


def check_seed(seed: Any) -> int:
    """The seed as an int, or an InputError."""
    return check_number("seed", seed, 0, limits.MAX_SEED, whole=True)


def next_seed(previous: int) -> int:
    """The seed of the episode that follows one without being given its own. Never an evaluation seed."""
    mixed = (previous * 0x9E3779B97F4A7C15 + 0xD1B54A32D192ED03) % 2**64
    mixed = ((mixed ^ (mixed >> 32)) * 0xBF58476D1CE4E5B9) % 2**64
    # Below 2^53, a seed survives a trip through a float, as in JSON or a data frame.
    return limits.FIRST_TRAINING_SEED + (mixed ^ (mixed >> 29)) % (2**53 - limits.FIRST_TRAINING_SEED)


class Simulator(Versioned):
    """`size` networks that step together. Every array it returns is new, so callers may keep or change them.

    With `masks=False` the observation has no "action_mask", which in the assignment mode grows with N².
    """

    def __init__(
        self,
        scenario: Scenario,
        size: int = 1,
        action_mode: str = "candidates",
        n_threads: int | None = None,
        masks: bool = True,
    ) -> None:
        check_choice("action_mode", action_mode, ACTION_MODES)
        size = check_number("num_envs", size, 1, limits.MAX_ENVS, whole=True)
        n = scenario.n_users
        if n_threads is None:
            n_threads = max(1, min(available_cores(), size * n // _USERS_PER_THREAD))
        self.n_threads = min(size, check_number("n_threads", n_threads, 1, whole=True))
        self.scenario, self.size, self.action_mode, self.masks = scenario, size, action_mode, masks
        self.n_choices = A.n_choices(scenario, action_mode)
        # The mask's space holds four arrays of its shape, and each step makes one more.
        if masks and 5 * size * n * self.n_choices > limits.MAX_BATCH_BYTES // 4:
            raise InputError(
                f"{size:,} action masks of {n:,} × {self.n_choices:,} are too large: lower num_envs or n_users"
                + (', or use action_mode="candidates"' if action_mode == "assignment" else "")
            )
        with memory_for(f"{size:,} environment(s)", n):
            self.worlds = Worlds(scenario, size)
            self.action_space: Any = A.action_space(scenario, action_mode)
            self.observation_space = observation_space(scenario, self.n_choices * masks)
        self.started = np.zeros(size, bool)
        spaces: Any = {"action_mask": np.empty((n, 0), np.int8), **self.observation_space}
        self._layout = [((size, *spaces[key].shape), spaces[key].dtype) for key in Seen._fields]
        self._empty_outcome = parts_of(scenario).outcome_maker(scenario, size)
        self._all_act = np.full(size, ACT)
        self._no_action = np.zeros((size, n), np.int64)
        self._rewards = [scenario.reward] * size
        self._running = False  # every network has started
        self._checks_left = _EPISODES_CHECKED
        self._mask = np.empty(0, np.int8)
        self._kernel: Any = None
        self._conflict_kernel: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kernel": None, "_conflict_kernel": None}

    def _upgrade(self, from_format: int) -> None:
        if from_format > 2:
            return
        old, w = vars(self), self.worlds
        if "last_head" in old:  # 0.1.0 kept the last step beside the networks' state
            head, load = old.pop("last_head"), old.pop("last_load")
            past, last, cells = w.history.users, w.history.cells, w.reports.cells
            past.last_link[:] = np.where(head == np.arange(head.shape[1]), 0, head + 1)
            last.load[:] = load
            last.direct_dl[:], last.direct_ul[:] = cells.direct_dl, cells.direct_ul
            for b in range(self.size):
                accounts.copy_state(*of_network(w.batch, b)[1:])
        if "_doubts_left" in old:
            old["_checks_left"] = old.pop("_doubts_left")
        new = Simulator(self.scenario, self.size, self.action_mode, self.n_threads, old.get("masks", True))
        self.__dict__ = vars(new) | old | {"_layout": new._layout}

    def reset(self, seeds: dict[int, int | None], scenario: Scenario | None = None) -> Observation:
        """Begin an episode in each network named, and observe all of them. A seed may be None.

        A `scenario` replaces the simulator's from these episodes on; if it is refused, nothing changes.
        """
        if scenario is not None:
            return self._reset_as(scenario, seeds)
        if not self._running and len(seeds) < self.size:
            raise ResetNeeded("reset every environment before resetting some")
        todo = np.full(self.size, LOOK)
        seeds = {b: seed if seed is None else check_seed(seed) for b, seed in seeds.items()}
        self._running = False  # If a part of the scenario fails now, no network may go on half drawn.
        self._begin(seeds, todo)
        observation = self._advance(todo, self._no_action)[0]
        self._running = True
        if self._checks_left and seeds:
            found = doubts.all_warnings(self.worlds, min(seeds))
            self._checks_left = 0 if found else self._checks_left - 1
            for message in found:
                warnings.warn(message, InputWarning, stacklevel=1)  # from one place, so that it is shown once
        return observation

    def _reset_as(self, scenario: Scenario, seeds: dict[int, int | None]) -> Observation:
        if len(seeds) < self.size:
            raise InputError(
                "the environments of a batch share their scenario: reset all of them to change it"
            )
        new = Simulator(scenario, self.size, self.action_mode, self.n_threads, self.masks)
        for key, space in self.observation_space.items():
            if (shape := new.observation_space[key].shape) != space.shape:
                raise InputError(
                    f"a scenario given to reset may not change the spaces, but {key!r} would go from {space.shape} "
                    f"to {shape}: make a new environment for other numbers of users, candidates or cells"
                )
        new.action_space, new.observation_space = self.action_space, self.observation_space
        new.started[:], new.worlds.seeds[:] = self.started, self.worlds.seeds
        observation = new.reset(seeds)
        vars(self).update(vars(new))
        return observation

    def step(self, actions: Any, restart: np.ndarray | None = None) -> tuple[Observation, Outcome]:
        """Apply a batch of actions. The networks marked in `restart` ignore theirs and begin their next episode."""
        self._need_reset()
        w, todo = self.worlds, self._all_act
        if self.action_mode == "scores":
            actions = A.choices_of(actions, self.scenario, self.action_mode, w.candidates)
        else:
            actions = A.checked_choices(actions, self._no_action.shape, self.n_choices, self.action_mode)
        clocks = w.clock if restart is None else w.clock[~restart]
        if self.scenario.n_steps in clocks.tolist():
            raise ResetNeeded("the episode has ended: call reset() before the next step")
        if len(clocks) < self.size:
            todo = todo.copy()
            self._begin(dict.fromkeys(np.flatnonzero(restart).tolist()), todo)  # type: ignore[arg-type]
        before = {}
        if self.scenario.reward is not None:
            before = {b: self.snapshot(b) for b in range(self.size) if todo[b] == ACT}
        observation, outcome = self._advance(todo, actions)
        if self.scenario.interference == "load":
            outcome.warn_if_unsettled()
        if todo is not self._all_act:
            outcome.head[todo != ACT] = np.arange(self.scenario.n_users)
            outcome.load[todo != ACT] = w.reports.cells.direct_load[todo != ACT]
        for b, snapshot in before.items():
            apply_own_reward(self._rewards[b], snapshot, outcome, b)  # type: ignore[arg-type]
        return observation, outcome

    def snapshot(self, b: int = 0, truth: bool = False) -> Snapshot:
        """Network b as it is reported, or with `truth` as it would be if reports were exact and at once."""
        self._need_reset()
        snapshot = self._true_snapshot(b) if truth and self.scenario.has_delays else self.worlds.snapshot(b)
        snapshot.action_mode = self.action_mode
        return snapshot

    def _true_snapshot(self, b: int) -> Snapshot:
        w = self.worlds
        episode, truth, history, _ = of_network(w.batch, b)
        params, reports = w.model.params.copy(), w.reports_of(b)
        params["report_delay_steps"] = params["report_noise_db"] = 0
        exact = w.model._replace(params=params)
        parts_of(self.scenario).measure(exact, episode, int(w.clock[b]), truth, history, reports)
        reports.users.phi_dl_trend[:] = 0  # No exact report of the last step is kept.
        snapshot = w.snapshot(b, reports)
        if self.scenario.file_traffic:
            snapshot.in_session = truth.files.in_session > 0
        return snapshot

    def action_masks(self) -> np.ndarray:
        """(B, N · choices) booleans, each row laid out as sb3-contrib expects."""
        self._need_reset()
        if not self.masks:
            raise InputError("this environment was made with masks=False")
        return self._mask.reshape(self.size, -1).astype(bool)

    @property
    def last_head(self) -> np.ndarray:
        """(B, N): the assignment as applied in each network's last step."""
        return last_heads(self.worlds.reports.users.array)

    @property
    def last_load(self) -> np.ndarray:
        """(B, 3, C): each cell's downlink and uplink PRBs in that step, and its downlink bit/s outside outage."""
        return self.worlds.history.cells.load.copy()

    def _need_reset(self) -> None:
        if not self._running:
            raise ResetNeeded("call reset() first")

    def _begin(self, seeds: dict[int, int | None], todo: np.ndarray) -> None:
        """Draw networks. A seed of None continues from the network's last seed, or starts at random."""
        for b, seed in seeds.items():
            if seed is None:
                fresh = not self.started[b]
                seed = next_seed(
                    int(np.random.default_rng().integers(2**63) if fresh else self.worlds.seeds[b])
                )
            self.worlds.draw(b, seed)
            self.started[b], todo[b] = True, BEGIN
            if self.scenario.reward is not None:
                self._rewards[b] = copy.deepcopy(self.scenario.reward)  # so that it may keep state

    def _advance(self, todo: np.ndarray, actions: np.ndarray) -> tuple[Observation, Outcome]:
        w, size = self.worlds, self.size
        for b in np.flatnonzero(todo != LOOK).tolist() if w.channels.given else ():
            t = w.clock[b] + (todo[b] == ACT)
            w.channels.look_up(b, t, w.paths[b, t])
        seen = _named(Seen, itertools.starmap(np.empty, self._layout))
        outcome = self._empty_outcome()
        job = _named(Job, (todo, actions, self.action_mode == "assignment", w.clock, w.batch, outcome, seen))
        if self._kernel is None:  # the types are the same in every call
            self._kernel = advance_of(parts_of(self.scenario)).specialised(0, self._no_action, w.model, job)
        run_split(self._kernel, size, self.n_threads, (w.model, job))
        observation = {
            "action_mask": seen.action_mask,
            "candidates": seen.candidates,
            "cells": seen.cells,
        }
        if self.scenario.conflicts_per_user:
            observation["conflicts"] = self._conflicts()
        observation["time"], observation["users"] = seen.time, seen.users  # in the order of the space's keys
        if self.masks:
            self._mask = seen.action_mask.copy()
        else:
            del observation["action_mask"]
        return observation, outcome

    def _conflicts(self) -> np.ndarray:
        w, shape = self.worlds, self.observation_space["conflicts"].shape or ()
        conflicts = np.zeros((self.size, *shape), np.float32)
        if self.scenario.interference == "load":  # otherwise no link disturbs another
            arguments = w.model.params, w.reports, conflicts
            if self._conflict_kernel is None:
                self._conflict_kernel = observe_conflicts.specialised(*arguments)  # type: ignore[attr-defined]
            self._conflict_kernel(*arguments)
        return conflicts
