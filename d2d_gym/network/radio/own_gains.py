"""A user's functions `site_gains` and `d2d_gains`: a copy for each episode, and checks on what they return."""

import copy
from typing import Any

import numpy as np

from d2d_gym.errors import InputError
from d2d_gym.network import layout
from d2d_gym.network.shared_state import watched
from d2d_gym.scenario import Scenario
from d2d_gym.scenario.decibels import check_gains_db, real_array

NAMES = ("site_gains", "d2d_gains")
_FAINTEST_DB = -240.0  # as for the built-in channels
_BOTH_WAYS_DB = 0.01  # allows for rounding


def for_episode(scenario: Scenario, name: str, seed: int) -> Any:
    """A copy of the scenario's function, reset with a generator of its own if it has a method `reset`."""
    try:
        function = copy.deepcopy(getattr(scenario, name))
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"{name} is copied for each episode, which failed ({error}): wrap it in a plain function"
        ) from None
    if callable(reset := getattr(function, "reset", None)):
        with watched(name, getattr(scenario, name)):
            reset(np.random.default_rng([seed, 0x6A1, NAMES.index(name)]), scenario)
    return function


def _result(name: str, function: Any, position_m: np.ndarray, rows: str, n_rows: int) -> np.ndarray:
    shape = n_rows, len(position_m)
    gain_db = real_array(f"the result of {name}", function(position_m.copy()), -np.inf)
    if gain_db.shape != shape:
        hint = ": transpose it" if gain_db.shape == shape[::-1] else ""
        raise InputError(f"{name} must return the shape ({rows}, users) = {shape}, got {gain_db.shape}{hint}")
    return gain_db


def _checked(name: str, gain_db: np.ndarray, needed: np.ndarray, rows: str) -> np.ndarray:
    """The gains that are `needed`, with the faintest in the place of the others."""
    if np.isnan(values := gain_db[needed]).any():
        row, user = np.argwhere(np.isnan(gain_db) & needed)[0]
        raise InputError(
            f"{name} gave NaN between {rows} {row} and user {user}, who is present: give -inf for no signal"
        )
    check_gains_db(name, values)
    return np.maximum(np.where(needed, gain_db, _FAINTEST_DB), _FAINTEST_DB)


def site_gains(function: Any, scenario: Scenario, n_sites: int, position_m: np.ndarray) -> np.ndarray:
    """(sites, N) linear gains, the serving sites first."""
    gain_db = _result("site_gains", function, position_m, "sites", n_sites)
    gain_db = _checked(
        "site_gains", gain_db, np.broadcast_to(np.isfinite(position_m[:, 0]), gain_db.shape), "site"
    )
    return 10 ** (gain_db[layout.serving_order(scenario.sites) if scenario.sites else slice(None)] / 10)


def d2d_gains(function: Any, position_m: np.ndarray) -> np.ndarray:
    """(N, N) linear gains. The diagonal of the function's result is not read."""
    present, n = np.isfinite(position_m[:, 0]), len(position_m)
    needed = present & present[:, None] & ~np.eye(n, dtype=bool)
    gain_db = _checked("d2d_gains", _result("d2d_gains", function, position_m, "users", n), needed, "user")
    if (uneven := gain_db - gain_db.T).max() > _BOTH_WAYS_DB:
        i, j = divmod(int(uneven.argmax()), n)
        raise InputError(
            f"d2d_gains must be the same both ways, but gave {gain_db[i, j]:.2f} dB from user {i} to user {j} and "
            f"{gain_db[j, i]:.2f} dB back: draw any random part once for each pair"
        )
    return np.exp(gain_db.astype(np.float32) * np.float32(np.log(10) / 10))
