"""What a clustering delivers, and what it costs each phone, in a scenario that `needs_gains`.

The step, the reference without clusters, `search` and the learners' counterfactuals all go through `deliver`.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import formula, int64, kernel, loop
from d2d_gym.network import demand
from d2d_gym.network import rows as R
from d2d_gym.network.interference import coupled, phone_limits, sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.state import Air

# Rows of `Delivery.phone`. The first two are the share of the user's own traffic that is sent.
_SENT_DL, _SENT_UL, SERVED_DL, SERVED_UL, TIME_DL, TIME_UL, AIR_TIME, RADIATED_W, POWER_W, _ROWS = range(10)


class Delivery(NamedTuple):
    """The true outcome of one clustering."""

    link: np.ndarray  # (coupled.LINK_ROWS, N) each member's link
    load: np.ndarray  # (LOAD_ROWS, C) PRBs needed
    used: np.ndarray  # (2, C) PRBs used in the downlink and the uplink band
    phone: np.ndarray  # (_ROWS, N) bit/s served, air time in each band and in all, and watts


@kernel
def empty_delivery(n_users: int, n_cells: int) -> Delivery:
    """The arrays that `deliver` fills."""
    link, phone = np.empty((coupled.LINK_ROWS, n_users)), np.empty((_ROWS, n_users))
    return Delivery(link, np.empty((R.LOAD_ROWS, n_cells)), np.empty((2, n_cells)), phone)


@formula
def air_time(p: Params, downlink: float, uplink: float) -> float:
    """θ of Appendix A, from a phone's air time in each band. A full-duplex phone works both at once."""
    return downlink + uplink if p.half_duplex else larger(downlink, uplink)


@loop
def _serve(user: np.ndarray, head: np.ndarray, d: Delivery) -> None:
    """The traffic served and the PRBs used. A link in outage takes its PRBs, and carries nothing."""
    link, _, used, phone = d
    used[:] = 0.0
    for i in range(len(head)):
        j, k = head[i], int64(user[R.SERVING, head[i]])
        for way in range(2):
            bps = user[R.RATE_DL + way, i] * phone[_SENT_DL + way, i]
            phone[SERVED_DL + way, i] = (
                bps * user[R.COVERED_DL + way, j] * (1 - link[coupled.LOST_DOWN + way, i])
            )
            used[way, k] += bps * user[R.PHI_DL + way, j]
            used[1, k] += bps * link[sidelink.PHI_DOWN + way, i]


@loop
def spend_power(p: Params, user: np.ndarray, head: np.ndarray, d: Delivery) -> None:
    """Air time and power, eqs. (15) to (17). Without `phone_limits`, traffic that is not sent costs them too."""
    link, phone = d.link, d.phone
    phone[TIME_DL:] = 0.0
    is_head = phone[AIR_TIME]  # until the last loop
    for i in range(len(head)):
        is_head[head[i]] += head[i] != i
    for i in range(len(head)):
        j = head[i]
        down, up = (phone[_SENT_DL, i], phone[_SENT_UL, i]) if p.phone_limits else (1.0, 1.0)
        dl_bps, ul_bps = down * user[R.RATE_DL, i], up * user[R.RATE_UL, i]
        ul_prbs = ul_bps * user[R.PHI_UL, j]
        phone[TIME_DL, j] += (
            dl_bps * user[R.PHI_DL, j] / (p.max_prbs_head_dl if is_head[j] else p.max_prbs_dl)
        )
        ul_w = ul_prbs * user[R.UL_POWER, j]
        phone[TIME_UL, j] += phone_limits.uplink_time(
            p, int64(phone_limits.TO_SITE), is_head[j] > 0, ul_prbs, ul_w
        )
        phone[RADIATED_W, j] += ul_w
        if j != i:
            forward, collect = phone_limits.link_times(p, user, i, link, i)
            phone[TIME_UL, i] = down * forward + up * collect
            phone[TIME_UL, j] += phone[TIME_UL, i]
            phone[RADIATED_W, j] += down * link[sidelink.HEAD_W, i]
            phone[RADIATED_W, i] = up * link[sidelink.MEMBER_W, i]
    for i in range(len(head)):
        phone[AIR_TIME, i] = air_time(p, phone[TIME_DL, i], phone[TIME_UL, i])
        phone[POWER_W, i] = user[R.PRESENT, i] * (
            p.idle_w + p.active_w * phone[AIR_TIME, i] + phone[RADIATED_W, i]
        )


@kernel
def deliver(
    p: Params, user: np.ndarray, cell: np.ndarray, air: Air, head: np.ndarray, d: Delivery, record: bool
) -> float:
    """Fill `d` for a valid clustering, and return the fixed point's error. See `coupled.price_clusters`."""
    error = coupled.price_clusters(p, user, cell, air, head, d.link, record)
    demand.load_cells(user, head, d.link[sidelink.PHI], d.load)
    if p.phone_limits:
        phone_limits.sent_shares(p, user, cell, air, head, d.link, d.phone)
    else:
        for i in range(len(head)):
            k = int64(user[R.SERVING, head[i]])
            share = demand.served_share(cell[R.PRBS, k], d.load[R.LOAD_DL, k], d.load[R.LOAD_UL, k])
            d.phone[_SENT_DL, i] = d.phone[_SENT_UL, i] = share
    _serve(user, head, d)
    spend_power(p, user, head, d)
    return error


@loop
def keep_as_direct(d: Delivery, user: np.ndarray, cell: np.ndarray) -> None:
    """Store the outcome without clusters, against which the reward is reckoned."""
    for i in range(user.shape[1]):
        user[R.DIRECT_POWER, i] = d.phone[POWER_W, i]
        user[R.DIRECT_SERVED_DL, i], user[R.DIRECT_SERVED_UL, i] = (
            d.phone[SERVED_DL, i],
            d.phone[SERVED_UL, i],
        )
    for k in range(cell.shape[1]):
        for row in range(R.LOAD_ROWS):
            cell[R.DIRECT_DL + row, k] = d.load[row, k]
        cell[R.DIRECT_USED_DL, k], cell[R.DIRECT_USED_UL, k] = d.used[0, k], d.used[1, k]
