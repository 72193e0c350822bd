"""The observation's columns. Each is declared here once, and everything else finds it by name.

A quantity x is shown as x / (scale + |x|). A scale of None marks a column that is in [0, 1] as it stands.
Energies are divided by the episode's length, so they are in watts too.
"""

from collections import namedtuple
from typing import Any

import numpy as np

from d2d_gym.errors import InputError, suggest
from d2d_gym.network.params import observation_layout
from d2d_gym.scenario import Scenario

Scales = dict[str, float | None]

USER_FEATURES: Scales = {
    "x_m": 250.0,  # from the centre of the area
    "y_m": 250.0,
    "vx_mps": 1.0,
    "vy_mps": 1.0,
    "rate_dl_bps": 500e3,
    "rate_ul_bps": 500e3,
    "phi_dl": 5e-6,
    "phi_ul": 5e-6,
    "phi_dl_trend": 0.05,
    "sinr_dl": 4.0,
    "sinr_ul": 4.0,
    "ul_power_w": 0.002,
    "cell_load_dl": 1.0,
    "cell_load_ul": 1.0,
    "direct_power_w": 0.1,
    "direct_energy_w": 0.1,
    "allowance_w": 0.005,
    "present": None,
    "covered_dl": None,
    "covered_ul": None,
    "small_cell": None,
    "was_head": None,
    "was_member": None,
    "cell": None,  # (index + 1) / cells
}
CANDIDATE_FEATURES: Scales = {
    "gain_prbs": 2.0,
    "phi_d2d": 5e-6,
    "head_extra_w": 0.05,
    "member_saved_w": 0.05,
    "head_allowance_w": 0.005,
    "index": None,  # (index + 1) / users; 0 in an empty slot
}
CELL_FEATURES: Scales = {"load_dl": 1.0, "load_ul": 1.0, "prbs": 50.0, "small": None}
FEATURES = {"users": USER_FEATURES, "candidates": CANDIDATE_FEATURES, "cells": CELL_FEATURES}

# With observation="extended", these follow.
EXTENDED_FEATURES: dict[str, Scales] = {
    "users": {"direct_prbs": 4.0, "dl_spill": 0.5, "ul_spill": 0.5, "d2d_interference": 4.0, "indoor": None},
    "candidates": {"harm_prbs": 2.0, "relief_prbs": 2.0, "same_cell": None, "was_link": None},
    "cells": {"last_load_dl": 1.0, "last_load_ul": 1.0, "ul_interference": 4.0, "dl_spill": 0.5},
}
# With `phone_limits` too, these come next.
LIMIT_FEATURES: dict[str, Scales] = {
    "users": {"air_time_dl": 1.0, "air_time_ul": 1.0, "cell_used_dl": None},
    "candidates": {
        "head_air_time_dl": 1.0,
        "head_air_time_ul": 1.0,
        "service_loss": 0.2,
        "head_cell_used_dl": None,
    },
    "cells": {"used_dl": None, "used_ul": None},
}
# With `file_traffic`, these follow all of the above.
FILE_FEATURES: dict[str, Scales] = {
    "users": {
        "queued_dl_bits": 4e6,
        "queued_ul_bits": 4e6,
        "arrived_dl_bits": 4e6,
        "arrived_ul_bits": 4e6,
        "oldest_dl_s": 1.0,
        "file_s": 0.3,
        "link_age": 2.0,
        "cell_busy_share": None,
    },
    "candidates": {
        "file_saved_s": 0.2,
        "head_queued_bits": 4e6,
        "head_cell_busy_share": None,
        "head_was_head": None,
        "head_was_member": None,
    },
    "cells": {"busy_share": None},
}
# With `conflicts_per_user`, the array "conflicts" has a row for each choice that would disturb a candidate link.
CONFLICT_FEATURES: Scales = {
    "victim": None,  # (user · (K + 1) + choice + 1) / (N · (K + 1)); 0 in an empty row
    "source": None,
    "extra_prbs": 2.0,
    "interference": 0.1,
}
_EXTENDED = {key: FEATURES[key] | EXTENDED_FEATURES[key] for key in FEATURES}
_WITH_LIMITS = {key: _EXTENDED[key] | LIMIT_FEATURES[key] for key in FEATURES}
_ALL = {key: _WITH_LIMITS[key] | FILE_FEATURES[key] for key in FEATURES}
LAYOUTS = (FEATURES, _EXTENDED, _WITH_LIMITS, _ALL)
_NAMED = _ALL | {"conflicts": CONFLICT_FEATURES}


def _row(name: str, scales: Scales) -> Any:
    """A named tuple with a field for each column."""
    return namedtuple(name, scales)


# Compiled code fills a row by keyword, so a column that it forgets or misspells does not compile.
UserRow = _row("UserRow", USER_FEATURES)
CandidateRow = _row("CandidateRow", CANDIDATE_FEATURES)
CellRow = _row("CellRow", CELL_FEATURES)
UserExtra = _row("UserExtra", EXTENDED_FEATURES["users"])
CandidateExtra = _row("CandidateExtra", EXTENDED_FEATURES["candidates"])
CellExtra = _row("CellExtra", EXTENDED_FEATURES["cells"])
UserLimits = _row("UserLimits", LIMIT_FEATURES["users"])
CandidateLimits = _row("CandidateLimits", LIMIT_FEATURES["candidates"])
CellLimits = _row("CellLimits", LIMIT_FEATURES["cells"])
UserFiles = _row("UserFiles", FILE_FEATURES["users"])
CandidateFiles = _row("CandidateFiles", FILE_FEATURES["candidates"])
CellFiles = _row("CellFiles", FILE_FEATURES["cells"])
ConflictRow = _row("ConflictRow", CONFLICT_FEATURES)


def divisors(scales: Scales) -> np.ndarray:
    """(2, columns) float32: a and b, such that x / (a + b·|x|) shows x."""
    return np.array([(scale or 1, scale is not None) for scale in scales.values()], np.float32).T.copy()


def columns(scenario: Scenario) -> dict[str, tuple[str, ...]]:
    """The column names of "users", "candidates" and "cells" in this scenario's observation, in order."""
    return {key: tuple(scales) for key, scales in LAYOUTS[observation_layout(scenario)].items()}


def column_scale(key: str, name: str) -> float | None:
    """The scale by which a column is shown, or None if it is shown as it stands."""
    if key not in _NAMED or name not in _NAMED[key]:
        hint = suggest(name, _NAMED[key]) if key in _NAMED else suggest(key, _NAMED)
        raise UnknownColumn(f"the observation has no column {name!r} in {key!r}: {hint}")
    return _NAMED[key][name]


def column(key: str, name: str) -> int:
    """Where a column stands, such as `column("users", "phi_dl")`. It is the same in every scenario that has it."""
    column_scale(key, name)
    return list(_NAMED[key]).index(name)


class UnknownColumn(InputError, KeyError):
    """A name that is no column of the observation."""

    __str__ = InputError.__str__  # KeyError's would quote the message
