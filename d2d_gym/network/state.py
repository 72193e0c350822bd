"""The state of a network, in three kinds that are kept apart. `rows.py` names the rows of their tables.

    truth     the network as it is in the coming step    written by `move`       read by `grant`, `carry` and `score`
    history   what the steps so far have left behind     written by `commit`     read by all
    reports   what a policy may know                     written by `measure`    read by `observe` and the snapshot

A network has N users with K candidates each, and S sites of which the first C serve, over T steps. W is N rounded up
to a multiple of LANES, so that loops over the phones fill the processor's vector registers. In a batch every array has
a leading axis for its B networks, and `of_network` takes one out. What only a scenario that `needs_gains` has is None
in the others.
"""

from typing import Any, NamedTuple

import numpy as np

from d2d_gym.network.rows import (
    CellActivity,
    CellHistory,
    Cells,
    PhoneActivity,
    SiteReports,
    UserHistory,
    Users,
)

LANES = 16  # `float32` values in the widest vector
_NONE = np.zeros((0, 0, 0))  # lets the pickles of 0.2.0 load


class Surroundings(NamedTuple):
    """What the channels are computed from.

    The first five are drawn once for each episode. The last three are filled before each step from a radio map or
    from own functions, and have no rows if the built-in channel is used.
    """

    antennas: np.ndarray  # (S, 3); see `layout.antennas`
    phone: np.ndarray  # (PHONE_ROWS, W) float32
    waves: np.ndarray  # (FIELDS, WAVES, 2) float32; see `spatial.py`
    amplitudes: np.ndarray  # (S, FIELDS · WAVES · 2) float32
    d2d_waves: np.ndarray  # (2 · D2D_WAVES, 3) float32
    site_gain: np.ndarray = _NONE  # (S, W) float32, linear and without walls
    d2d_gain: np.ndarray = _NONE  # (N, W) likewise
    seen: np.ndarray = _NONE  # (N, W) uint8: 1 for a line of sight, in the lower triangle


# The rows of `Surroundings.phone`. They are numbers because the channels' loops reach them by constant offsets.
HEIGHT, DEPTH = 0, 1  # metres above the ground, and inside the building
INDOOR = 2
WALL_DB, D2D_WALL_DB = 3, 4  # loss to the outdoors on cellular and D2D links
DRAW, DRAW_STEP = 5, 6  # DRAW + mast · DRAW_STEP, modulo 1, is a uniform number for each link
PHONE_ROWS = 7


class Episode(NamedTuple):
    """What the seed fixes, and no action changes."""

    sites: np.ndarray  # (S, 3) x, y, tier
    paths: np.ndarray  # (T + 1, N, 2) metres
    offered: np.ndarray  # (T + 1, N, 2) bit/s; (0, N, 2) if no rate ever changes
    shadowing: Any  # of the paper's channel; see `shadowing.py`. None where its code is not needed.
    surroundings: Any  # Surroundings
    seed: Any = None  # (1,), in a scenario that `has_delays`, which draws as it steps


class Gains(NamedTuple):
    """The linear gain of every link."""

    site_gain: np.ndarray  # (S, W) float32, antenna included
    d2d_gain: np.ndarray  # (N, W) float32, the same both ways; 0 to oneself
    site_tier: np.ndarray  # (S,)


class Truth(NamedTuple):
    """The network as it is in the coming step, with what its twin without clusters does in that step."""

    users: Users
    cells: Cells
    gains: Any  # Gains
    files: Any = None  # `files.state.FileTruth`


class Activity(NamedTuple):
    """Who sent how much in one step, and whom more interference would have hurt."""

    phones: PhoneActivity  # of length W
    cells: CellActivity


class PastGains(NamedTuple):
    """The gains of the last `report_delay_steps` steps, on their way into the reports."""

    site_gain: np.ndarray  # (delay, S, W)
    d2d_gain: np.ndarray  # (delay, N, W)


class History(NamedTuple):
    """What the steps so far have left behind."""

    users: UserHistory
    cells: CellHistory
    activity: Any  # the Activity of the last step
    gains: Any = None  # PastGains, in a scenario that `has_delays`
    files: Any = None  # `files.state.FileHistory`


class RadioState(NamedTuple):
    """The radio as it is reported: the gains, and the interference that the last step's activity causes over them."""

    site_gain: np.ndarray  # as in `Gains`. Unless it `has_delays`, a network shares these two with its truth.
    d2d_gain: np.ndarray
    phone_activity: PhoneActivity
    site_activity: SiteReports
    interference_w: np.ndarray  # (C, W) float32: at each phone, on a link of each cell
    harm: (
        np.ndarray
    )  # (C, W) float32: the extra PRBs in other cells for each watt that a phone sends on such a link

    @property
    def activity(self) -> np.ndarray:
        """The array of `phone_activity`, under its name in earlier releases."""
        return self.phone_activity.array

    @property
    def busy(self) -> np.ndarray:
        """The array of `site_activity`, likewise."""
        return self.site_activity.array

    @property
    def heard(self) -> np.ndarray:
        """`interference_w`, likewise."""
        return self.interference_w


class Reports(NamedTuple):
    """All that a policy may know. The observation and the snapshot are made from this alone."""

    users: Users
    cells: Cells
    candidates: np.ndarray  # (N, K) heads, -1 for none
    radio: Any  # RadioState
    files: Any = None  # `files.state.FileReports`


class Network(NamedTuple):
    """One network, or a batch."""

    episode: Episode
    truth: Truth
    history: History
    reports: Reports


def padded(n_users: int) -> int:
    """W."""
    return -(-n_users // LANES) * LANES


def copy_into(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Copy an earlier release's array into today's, which may have more rows, and return today's."""
    new[tuple(map(slice, old.shape))] = old
    return new
