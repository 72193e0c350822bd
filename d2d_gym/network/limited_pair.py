"""What `phone_limits` would do to one new pair, by the measured costs. Other members and full cells are left out."""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import boolean, formula, int64, kernel
from d2d_gym.network.delivery import air_time
from d2d_gym.network.interference import phone_limits as L
from d2d_gym.network.interference import sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger, smaller
from d2d_gym.network.result import empty_links
from d2d_gym.network.rows import Cells, Links, Users
from d2d_gym.network.state import RadioState


class LimitedPair(NamedTuple):
    """A head with one member."""

    time_dl: float  # the air time that the head needs in each band, which may exceed 1
    time_ul: float
    head_w: float  # the power that each then draws
    member_w: float
    service_loss: float  # the sum of both users' losses, as `service_weight` charges them


@formula
def direct_times(p: Params, users: Users, i: int) -> tuple[float, float]:
    """The air time that user i needs in each band if it stays direct."""
    dl_prbs, ul_prbs = users.rate_dl_bps[i] * users.phi_dl[i], users.rate_ul_bps[i] * users.phi_ul[i]
    return dl_prbs / p.max_prbs_dl, ul_prbs / p.max_prbs_ul


@formula
def _loss(p: Params, users: Users, i: int, down: float, up: float) -> float:
    time_dl, time_ul = direct_times(p, users, i)
    own, _, uploaded = L.phone_shares(p, time_dl, 0.0, time_ul)
    lost_dl = (own * users.covered_dl[i] - down) * (users.rate_dl_bps[i] > 0)
    lost_ul = (uploaded * users.covered_ul[i] - up) * (users.rate_ul_bps[i] > 0)
    return larger(larger(lost_dl, lost_ul), 0.0)


@formula
def limited_pair(p: Params, users: Users, i: int, j: int, links: Links, e: int) -> LimitedPair:
    """Member i with head j, over link e."""
    own_prbs, relayed_prbs = users.rate_dl_bps[j] * users.phi_dl[j], users.rate_dl_bps[i] * users.phi_dl[j]
    site_prbs = (users.rate_ul_bps[i] + users.rate_ul_bps[j]) * users.phi_ul[j]
    site_w = site_prbs * users.ul_power_w[j]
    forward, collect = L.link_times(p, users, i, links, e)
    download = (own_prbs + relayed_prbs) / p.max_prbs_head_dl
    upload = collect + L.uplink_time(p, int64(L.TO_SITE), boolean(True), site_prbs, site_w)
    own, forwarded, uploaded = L.phone_shares(p, download, forward, upload)

    time_dl = (own * own_prbs + forwarded * relayed_prbs) / p.max_prbs_head_dl
    head_w = p.idle_w + p.active_w * air_time(p, time_dl, forwarded * forward + uploaded * upload)
    head_w += forwarded * links.head_radiated_w[e] + uploaded * site_w
    member_w = p.idle_w + p.active_w * (forwarded * forward + uploaded * collect)
    member_w += uploaded * links.member_radiated_w[e]
    heard_dl, up = users.covered_dl[j], uploaded * users.covered_ul[j]
    loss = _loss(p, users, j, own * heard_dl, up) + _loss(p, users, i, forwarded * heard_dl, up)
    return LimitedPair(download, forward + upload, head_w, member_w, loss)


@formula
def used_share(cells: Cells, band: int, k: int) -> float:
    """The share of cell k's PRBs in one band that are used without clusters."""
    return smaller(cells.direct_used[band, k] / cells.prbs[k], 1.0)


@kernel
def limit_effects(
    params: np.ndarray, users: Users, cells: Cells, radio: RadioState, member: np.ndarray, head: np.ndarray
) -> np.ndarray:
    """(4, pairs): the air time that the head needs in each band, the service loss, and `used_share` of its downlink."""
    p = params[0]
    link = empty_links(len(head))
    out = np.empty((4, len(head)))
    sidelink.price_pairs(p, users, cells, radio, member, head, link)
    for e in range(len(head)):
        pair = limited_pair(p, users, member[e], head[e], link, e)
        out[0, e], out[1, e], out[2, e] = pair.time_dl, pair.time_ul, pair.service_loss
        out[3, e] = used_share(cells, int64(0), int64(users.serving[head[e]]))
    return out
