"""What `phone_limits` would do to one new pair, by the measured costs. Other members and full cells are left out."""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import boolean, formula, int64, kernel
from d2d_gym.network import rows as R
from d2d_gym.network.delivery import air_time
from d2d_gym.network.interference import phone_limits as L
from d2d_gym.network.interference import sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.network.state import Air


class LimitedPair(NamedTuple):
    """A head with one member."""

    time_dl: float  # the air time that the head needs in each band, which may exceed 1
    time_ul: float
    head_w: float  # the power that each then draws
    member_w: float
    service_loss: float  # the sum of both users' losses, as `service_weight` charges them


@formula
def direct_times(p: Params, user: np.ndarray, i: int) -> tuple[float, float]:
    """The air time that user i needs in each band if it stays direct."""
    dl_prbs, ul_prbs = user[R.RATE_DL, i] * user[R.PHI_DL, i], user[R.RATE_UL, i] * user[R.PHI_UL, i]
    return dl_prbs / p.max_prbs_dl, ul_prbs / p.max_prbs_ul


@formula
def _loss(p: Params, user: np.ndarray, i: int, down: float, up: float) -> float:
    time_dl, time_ul = direct_times(p, user, i)
    own, _, uploaded = L.phone_shares(p, time_dl, 0.0, time_ul)
    lost_dl = (own * user[R.COVERED_DL, i] - down) * (user[R.RATE_DL, i] > 0)
    lost_ul = (uploaded * user[R.COVERED_UL, i] - up) * (user[R.RATE_UL, i] > 0)
    return larger(larger(lost_dl, lost_ul), 0.0)


@formula
def limited_pair(p: Params, user: np.ndarray, i: int, j: int, link: np.ndarray, e: int) -> LimitedPair:
    """Member i with head j, over link e."""
    own_prbs, relayed_prbs = user[R.RATE_DL, j] * user[R.PHI_DL, j], user[R.RATE_DL, i] * user[R.PHI_DL, j]
    site_prbs = (user[R.RATE_UL, i] + user[R.RATE_UL, j]) * user[R.PHI_UL, j]
    site_w = site_prbs * user[R.UL_POWER, j]
    forward, collect = L.link_times(p, user, i, link, e)
    download = (own_prbs + relayed_prbs) / p.max_prbs_head_dl
    upload = collect + L.uplink_time(p, int64(L.TO_SITE), boolean(True), site_prbs, site_w)
    own, forwarded, uploaded = L.phone_shares(p, download, forward, upload)

    time_dl = (own * own_prbs + forwarded * relayed_prbs) / p.max_prbs_head_dl
    head_w = p.idle_w + p.active_w * air_time(p, time_dl, forwarded * forward + uploaded * upload)
    head_w += forwarded * link[sidelink.HEAD_W, e] + uploaded * site_w
    member_w = p.idle_w + p.active_w * (forwarded * forward + uploaded * collect)
    member_w += uploaded * link[sidelink.MEMBER_W, e]
    heard_dl, up = user[R.COVERED_DL, j], uploaded * user[R.COVERED_UL, j]
    loss = _loss(p, user, j, own * heard_dl, up) + _loss(p, user, i, forwarded * heard_dl, up)
    return LimitedPair(download, forward + upload, head_w, member_w, loss)


@formula
def used_share(cell: np.ndarray, band: int, k: int) -> float:
    """The share of cell k's PRBs in one band that are used without clusters."""
    return smaller(cell[R.DIRECT_USED_DL + band, k] / cell[R.PRBS, k], 1.0)


@kernel
def limit_effects(
    params: np.ndarray, user: np.ndarray, cell: np.ndarray, air: Air, member: np.ndarray, head: np.ndarray
) -> np.ndarray:
    """(4, pairs): the air time that the head needs in each band, the service loss, and `used_share` of its downlink."""
    p, link, out = params[0], np.empty((sidelink.LINK_ROWS, len(head))), np.empty((4, len(head)))
    sidelink.price_pairs(p, user, cell, air, member, head, link)
    for e in range(len(head)):
        pair = limited_pair(p, user, member[e], head[e], link, e)
        out[0, e], out[1, e], out[2, e] = pair.time_dl, pair.time_ul, pair.service_loss
        out[3, e] = used_share(cell, int64(0), int64(user[R.SERVING, head[e]]))
    return out
