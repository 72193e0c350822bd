"""Which observation columns a set of weights reads. Checkpoints record them, and loading checks them by name."""

from collections.abc import Collection
from typing import Any

import numpy as np

from d2d_gym.env.observation import column, column_scale, columns
from d2d_gym.errors import InputError
from d2d_gym.scenario import Scenario

# For each array of the observation, its columns in order, each with its scale (None if shown as it stands).
Layout = dict[str, dict[str, float | None]]

# The columns that `Agent` reads. Checkpoints of format 1 record no columns, and were all trained on these. This copy
# must not change with the environment: `Selection` brings any later observation into this layout.
RELEASED: Layout = {
    "users": {
        "x_m": 250.0,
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
        "cell": None,
    },
    "candidates": {
        "gain_prbs": 2.0,
        "phi_d2d": 5e-6,
        "head_extra_w": 0.05,
        "member_saved_w": 0.05,
        "head_allowance_w": 0.005,
        "index": None,
    },
    "cells": {"load_dl": 1.0, "load_ul": 1.0, "prbs": 50.0, "small": None},
}


def layout_of(scenario: Scenario) -> Layout:
    """The columns of this scenario's observation."""
    return {
        key: {name: column_scale(key, name) for name in names} for key, names in columns(scenario).items()
    }


def checked_layout(stored: Any) -> Layout:
    """Check the form of a layout that was read from a checkpoint's JSON, and return it."""
    whole = isinstance(stored, dict) and stored.keys() == RELEASED.keys()
    if not whole or not all(isinstance(scales, dict) for scales in stored.values()):
        raise InputError(f"its columns must name those of {', '.join(RELEASED)}")
    return stored


def _locate(key: str, name: str) -> tuple[int, float | None]:
    try:
        return column(key, name), column_scale(key, name)
    except (KeyError, ValueError):
        raise InputError(
            f"the weights read the column {name!r} of {key}, which the observation lacks"
        ) from None


def check_unmoved(layout: Layout) -> None:
    """Refuse weights unless each of their columns still has its place and its scale. Columns may follow them."""
    for key, scales in layout.items():
        for place, (name, scale) in enumerate(scales.items()):
            if (now := _locate(key, name)) != (place, scale):
                raise InputError(
                    f"the weights read {name!r} as column {place} of {key} with the scale {scale}, but it is now "
                    f"column {now[0]} with the scale {now[1]}: train again, or add new columns after the others"
                )


def check_same(stored: Layout, read: Layout) -> None:
    """Refuse weights that were trained on another layout than the one they would now be given."""
    for key in read:
        if list(stored[key].items()) != list(read[key].items()):
            odd: Collection[str] = {name for name, _ in stored[key].items() ^ read[key].items()}
            raise InputError(
                f"the weights were trained on other columns of {key} than this agent reads: "
                f"they differ in {', '.join(sorted(odd)) or 'their order'}"
            )


class Selection:
    """Brings one array of today's observation into a stored layout, by name, undoing any change of scale.

    Attributes:
        width: The fewest columns that an array must have.
    """

    def __init__(self, key: str, scales: dict[str, float | None]) -> None:
        found = [_locate(key, name) for name in scales]
        self._places = [place for place, _ in found]
        self._ratios: dict[int, float] = {}
        for k, ((name, stored), (_, now)) in enumerate(zip(scales.items(), found, strict=True)):
            if stored and now and stored != now:
                self._ratios[k] = stored / now
            elif stored != now:
                raise InputError(f"the column {name!r} of {key} had the scale {stored}, and now has {now}")
        self._in_place = self._places == list(range(len(found)))
        self.width = max(self._places) + 1

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A new C-ordered float32 array whose last axis holds the stored columns."""
        chosen = values[..., : self.width] if self._in_place else values[..., self._places]
        chosen = np.array(chosen, np.float32, order="C")
        for k, ratio in self._ratios.items():
            shown = chosen[..., k]  # A value x is shown as x / (scale + |x|).
            chosen[..., k] = shown / (ratio * (1 - np.abs(shown)) + np.abs(shown))
        return chosen
