"""The state of a batch of networks, by name.

B networks have N users with K candidates each, and S sites of which the first C serve, over T steps. `rows.py` names
the rows of `user` and `cell`. W is N rounded up to a multiple of LANES, so that loops over the phones fill
the processor's vector registers.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import kernel

LANES = 16  # `float32` values in the widest vector
_NONE = np.zeros((0, 0, 0))  # lets the pickles of 0.2.0 load


class State(NamedTuple):
    """What every network has."""

    clock: np.ndarray  # (B,) steps taken
    sites: np.ndarray  # (B, S, 3) x, y, tier
    paths: np.ndarray  # (B, T + 1, N, 2) metres
    offered: np.ndarray  # (B, T + 1, N, 2) bit/s; (B, 0, N, 2) if no rate ever changes
    user: np.ndarray  # (B, USER_ROWS, N)
    cell: np.ndarray  # (B, CELL_ROWS, C)
    candidates: np.ndarray  # (B, N, K) heads, -1 for none


class Surroundings(NamedTuple):
    """What the channels are computed from, in a scenario that `needs_gains`.

    The first five are drawn once for each episode. The last three are filled before each step from a radio map or
    from own functions, and have no rows if the built-in channel is used.

    `surroundings_of` takes out one network, without the first axis.
    """

    antennas: np.ndarray  # (B, S, 3); see `layout.antennas`
    phone: np.ndarray  # (B, PHONE_ROWS, W) float32
    waves: np.ndarray  # (B, FIELDS, WAVES, 2) float32; see `spatial.py`
    amplitudes: np.ndarray  # (B, S, FIELDS · WAVES · 2) float32
    d2d_waves: np.ndarray  # (B, 2 · D2D_WAVES, 3) float32
    site_gain: np.ndarray = _NONE  # (B, S, W) float32, linear and without walls
    d2d_gain: np.ndarray = _NONE  # (B, N, W) likewise
    seen: np.ndarray = _NONE  # (B, N, W) uint8: 1 for a line of sight, in the lower triangle


class Air(NamedTuple):
    """The channel gains of this step and the transmissions of the last, in a scenario that `needs_gains`.

    All but `busy` are float32. `air_of` takes out one network, without the first axis.
    """

    site_gain: np.ndarray  # (B, S, W) linear, antenna included
    d2d_gain: np.ndarray  # (B, N, W) linear, the same both ways; 0 to oneself
    activity: np.ndarray  # (B, ACTIVITY_ROWS, W)
    busy: np.ndarray  # (B, BUSY_ROWS, S)
    heard: np.ndarray  # (B, C, W) watts of interference at each phone, on a link of each cell
    harm: np.ndarray  # (B, C, W) extra PRBs in other cells for each watt that a phone sends on such a link


# phone
HEIGHT, DEPTH = 0, 1  # metres above the ground, and inside the building
INDOOR = 2
WALL_DB, D2D_WALL_DB = 3, 4  # loss to the outdoors on cellular and D2D links
DRAW, DRAW_STEP = 5, 6  # DRAW + mast · DRAW_STEP, modulo 1, is a uniform number for each link
PHONE_ROWS = 7

# activity: each phone in the last step. A sensitivity is the extra PRBs that one more watt of interference would cost.
EMISSION = 0  # watts for each PRB of the uplink band, averaged over the band
LINK_CELL, LINK_TIER = 1, 2  # of the cell whose PRBs it used
DL_SENSITIVITY, D2D_SENSITIVITY = 3, 4
ACTIVITY_ROWS = 5

# busy: each site
DL_SHARE = 0  # of the band that it occupied in the last step
UL_SENSITIVITY = 1  # in the last step
UL_NOISE = 2  # watts of noise and interference, as measured
DL_SPILL = 3  # extra PRBs that other cells need for each of its downlink PRBs, as measured
TIER = 4
BUSY_ROWS = 5


def copy_into(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Copy an earlier release's array into today's, which may have more rows, and return today's."""
    new[tuple(map(slice, old.shape))] = old
    return new


@kernel
def surroundings_of(batch: Surroundings, b: int) -> Surroundings:
    """Network b's part."""
    return Surroundings(
        batch.antennas[b],
        batch.phone[b],
        batch.waves[b],
        batch.amplitudes[b],
        batch.d2d_waves[b],
        batch.site_gain[b],
        batch.d2d_gain[b],
        batch.seen[b],
    )


@kernel
def air_of(batch: Air, b: int) -> Air:
    """Network b's part."""
    return Air(
        batch.site_gain[b], batch.d2d_gain[b], batch.activity[b], batch.busy[b], batch.heard[b], batch.harm[b]
    )
