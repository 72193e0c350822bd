"""What users offer: the rates of their traffic class, in sessions or all the time, or those of an own model.

Traffic that changes is drawn with the network, as `offered`: (steps + 1, users, 2) bit/s, downlink then uplink.
"""

import math

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.jit import kernel, loop
from d2d_gym.network import draws
from d2d_gym.network.rows import Users
from d2d_gym.scenario import Scenario
from d2d_gym.scenario.parts import MOST_BPS


@kernel
def _silence(seed: int, busy_share: float, memory: float, offered: np.ndarray) -> None:
    """Zero the rates between sessions. Sessions and gaps last exponentially long, and are read at each step.

    Such a process keeps its state over a step with probability `memory`, and is otherwise drawn anew.
    """
    for i in range(offered.shape[1]):
        state, busy = draws.stream(seed, draws.SESSIONS + ((i + 1) << 8)), False
        for t in range(len(offered)):
            chance = busy_share if t == 0 else memory * busy + (1 - memory) * busy_share
            busy = draws.uniform(state) < chance
            offered[t, i, 0] *= busy
            offered[t, i, 1] *= busy


@loop
def offer(offered: np.ndarray, t: int, users: Users) -> None:
    """Set the rates of step t. An absent user offers nothing."""
    for i in range(len(users.present)):
        for band in range(2):
            rate = offered[t, i, band] if len(offered) else users.class_bps[band, i]
            users.rate_bps[band, i] = users.present[i] * rate


class TrafficModel:
    """Draws a scenario's traffic. `n_times` is the length of `offered`: 0 if no rate ever changes."""

    def __init__(self, scenario: Scenario) -> None:
        s = self._scenario = scenario
        classes = s.traffic if isinstance(s.traffic, tuple) else ()
        self._shares = np.array([profile.share for profile in classes])
        self._shares /= self._shares.sum()
        self._rates_bps = np.array([(profile.dl_bps, profile.ul_bps) for profile in classes])
        self._in_sessions = s.session_s > 0 and s.session_gap_s > 0 and bool(classes) and not s.file_traffic
        self.n_times = s.n_steps + 1 if self._in_sessions or not classes else 0

    def draw(self, seed: int, user: np.ndarray, offered: np.ndarray) -> None:
        """Fill `offered`, and the classes in `user`, the array of a `Users` table, for the episode `seed`."""
        s = self._scenario
        if s.file_traffic:  # Files are drawn step by step.
            return
        if not isinstance(s.traffic, tuple):
            offered[:] = self._checked(s.traffic.rates(np.random.default_rng([seed, draws.TRAFFIC]), s))
            return
        classes = draws.dealt(seed, draws.TRAFFIC, self._shares, s.n_users)
        class_bps = self._rates_bps.take(classes, axis=0)
        Users(user).class_bps[:] = class_bps.T
        if self._in_sessions:
            offered[:] = class_bps
            memory = math.exp(-s.step_s / s.session_s - s.step_s / s.session_gap_s)
            _silence(seed, s.session_s / (s.session_s + s.session_gap_s), memory, offered)

    def _checked(self, given: np.ndarray) -> np.ndarray:
        name, shape = type(self._scenario.traffic).__name__, (self.n_times, self._scenario.n_users, 2)
        rates = np.asarray(given)
        if rates.shape != shape or rates.dtype.kind not in "biuf":
            raise InputError(
                f"{name}.rates must return numbers of shape (n_steps + 1, n_users, 2) = {shape}, "
                f"got {rates.dtype} of shape {rates.shape}"
            )
        if not ((rates >= 0) & (rates <= MOST_BPS)).all():
            raise InputError(f"{name}.rates must return bit/s from 0 to {MOST_BPS:,}, never NaN")
        return rates
