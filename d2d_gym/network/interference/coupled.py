"""The true costs of a clustering in a scenario that `needs_gains`: its flows in both bands, and their fixed points."""

import numpy as np

from d2d_gym.jit import float32, formula, int64, kernel, loop
from d2d_gym.network import links
from d2d_gym.network import rows as R
from d2d_gym.network import state as S
from d2d_gym.network.interference import fixed_point as I
from d2d_gym.network.interference import measured, sidelink
from d2d_gym.network.interference import phone_limits as L
from d2d_gym.network.params import Params
from d2d_gym.network.radio import site_channel
from d2d_gym.network.radio.link_budget import larger

# `link`, (LINK_ROWS, N), has the rows of `sidelink.py` for each member, 0 for other users, and then these.
LOST_DOWN, LOST_UP, LINK_ROWS = range(sidelink.LINK_ROWS, sidelink.LINK_ROWS + 3)  # 1 in outage


@kernel
def attach(
    p: Params,
    tables: np.ndarray,
    sites: np.ndarray,
    n_cells: int,
    field: np.ndarray,
    around: S.Surroundings,
    user: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Fill `gain`, (S, W), associate each user as at full load, and set its links' φ under fixed interference."""
    site_channel.site_gains(p, tables, sites, field, around, user, gain)
    heard = np.empty((links.HEARD_ROWS, gain.shape[1]))
    links.clear(heard)
    for s in range(len(sites)):
        links.hear(gain[s], s, int64(sites[s, 2]), s < n_cells, heard)
    links.associate(p, heard, user)
    links.price_links(p, user)


@kernel
def _downlink(p: Params, user: np.ndarray, cell: np.ndarray, air: S.Air, rate: np.ndarray) -> I.Band:
    """Each site is a source, and each user is a receiver if it has downlink traffic, its own or its members'."""
    site_tiers = air.busy[S.TIER]
    n_cells, users, count = cell.shape[1], np.empty(len(rate), np.int64), 0
    for j in range(len(rate)):
        users[count] = j
        count += rate[j] > 0
    band = I.empty_band(count, n_cells, count)
    for f in range(count):
        j = users[f]
        k = int64(user[R.SERVING, j])
        tier, noise_w = site_tiers[k], p.noise_dl_w
        site_w = p.site_w[int64(tier)]
        for s in range(n_cells):
            band.gain[s, f] = air.site_gain[s, j] if site_tiers[s] == tier else float32(0)
        band.gain[k, f] = 0.0
        for s in range(n_cells, len(site_tiers)):  # a site that serves nobody here is taken to be full
            noise_w += site_w * air.site_gain[s, j] * (site_tiers[s] == tier)
        I.add_flow(band, f, (k, f, k, int64(L.FROM_SITE), j), rate[j], site_w, user[R.GAIN, j], noise_w)
    return band


@loop
def _couple(
    cell: np.ndarray,
    air: S.Air,
    cell_of: np.ndarray,
    senders: np.ndarray,
    listeners: np.ndarray,
    gain: np.ndarray,
) -> None:
    """The uplink band's gains, from the phones that send to the cells and then to the phones that listen."""
    n_cells, tiers = cell.shape[1], cell[R.TIER]
    for s in range(len(senders)):
        u, out = np.uint64(senders[s]), gain[s]
        k, to_phones = np.uint64(cell_of[u]), air.d2d_gain[u]
        for q in range(n_cells):
            out[q] = air.site_gain[q, u] * float32(tiers[q] == tiers[k])
        out[k], out = 0.0, out[n_cells:]
        for r in range(len(listeners)):
            v = np.uint64(listeners[r])
            other = np.uint64(cell_of[v])
            out[r] = to_phones[v] * float32((other != k) & (tiers[other] == tiers[k]))


@formula
def _enlist(u: int, place: np.ndarray, listed: np.ndarray, count: int) -> int:
    """Add phone u to `listed` unless it has a place there; return how many are listed."""
    if place[u] < 0:
        place[u], listed[count] = count, u
        count += 1
    return count


@kernel
def _uplink(
    p: Params, user: np.ndarray, cell: np.ndarray, air: S.Air, head: np.ndarray, rate: np.ndarray
) -> I.Band:
    """Phones are the sources. The receivers are the cells, and then the phones that a D2D link sends to."""
    n, n_cells = len(head), cell.shape[1]
    work, pairs = np.empty((5, n), np.int64), np.empty((2, 2 * n), np.int64)
    cell_of, senders, listeners, as_sender, as_listener = work[0], work[1], work[2], work[3], work[4]
    work[3:] = -1
    n_senders = n_listeners = n_flows = int64(0)
    for i in range(n):  # list the flows as (sender, listener), with the listener -1 for a site
        j = head[i]
        cell_of[i] = user[R.SERVING, j]
        down = j != i and user[R.RATE_DL, i] > 0
        up = user[R.RATE_UL, i] > 0 if j != i else rate[i] > 0
        for exists, sender, listener in ((down, j, i), (up, i, j if j != i else int64(-1))):
            if exists:
                n_senders = _enlist(sender, as_sender, senders, n_senders)
                if listener >= 0:
                    n_listeners = _enlist(listener, as_listener, listeners, n_listeners)
                pairs[0, n_flows], pairs[1, n_flows] = sender, listener
                n_flows += 1
    band = I.empty_band(n_flows, n_senders, n_cells + n_listeners)
    _couple(cell, air, cell_of, senders[:n_senders], listeners[:n_listeners], band.gain)
    for f in range(n_flows):
        u, v, k = pairs[0, f], pairs[1, f], cell_of[pairs[0, f]]
        if v < 0:
            ends = (as_sender[u], k, k, int64(L.TO_SITE), u)
            I.add_flow(band, f, ends, rate[u], user[R.UL_POWER, u], user[R.GAIN, u], p.noise_ul_w)
        else:
            gain, (way, i) = np.float64(air.d2d_gain[u, v]), (0, v) if head[v] == u else (1, u)
            ends = (as_sender[u], n_cells + as_listener[v], k, L.TO_MEMBER + way, i)
            power_w = sidelink.power_w(p, user, u, gain)
            I.add_flow(band, f, ends, user[R.RATE_DL + way, i], power_w, gain, p.noise_d2d_w)
    return band


@loop
def _adopt(p: Params, band: I.Band, user: np.ndarray, link: np.ndarray) -> None:
    """Give each link in use its settled cost."""
    for f in range(band.size):
        kind, i, sinr, phi = (
            band.ends[I.KIND, f],
            band.ends[I.USER, f],
            band.flow[I.SINR, f],
            band.flow[I.PHI, f],
        )
        if kind < L.TO_MEMBER:
            user[R.SINR_DL + kind, i], user[R.PHI_DL + kind, i] = sinr, phi
            user[R.COVERED_DL + kind, i] = sinr >= p.sinr_outage
        else:
            link[sidelink.PHI_DOWN + kind - L.TO_MEMBER, i] = phi
            link[LOST_DOWN + kind - L.TO_MEMBER, i] = sinr < p.sinr_outage


@loop
def _record(
    p: Params, down: I.Band, up: I.Band, user: np.ndarray, cell: np.ndarray, head: np.ndarray, air: S.Air
) -> None:
    """Keep the settled bands as the activity under which the next step is measured."""
    air.activity[:], air.busy[S.UL_SENSITIVITY] = 0.0, 0.0
    for k in range(cell.shape[1]):
        air.busy[S.DL_SHARE, k] = down.emission[k] / p.site_w[int64(cell[R.TIER, k])]
    for f in range(down.size):
        air.activity[S.DL_SENSITIVITY, down.ends[I.USER, f]] = I.sensitivity(p, down, f)
    for f in range(up.size):
        kind, i = up.ends[I.KIND, f], up.ends[I.USER, f]
        air.activity[S.EMISSION, head[i] if kind == L.TO_MEMBER else i] = up.emission[up.ends[I.SOURCE, f]]
        if kind == L.TO_SITE:
            air.busy[S.UL_SENSITIVITY, up.ends[I.CELL, f]] += I.sensitivity(p, up, f)
        else:
            air.activity[S.D2D_SENSITIVITY, i if kind == L.TO_MEMBER else head[i]] += I.sensitivity(p, up, f)
    for i in range(len(head)):
        k = int64(user[R.SERVING, head[i]])
        air.activity[S.LINK_CELL, i], air.activity[S.LINK_TIER, i] = k, cell[R.TIER, k]


@kernel
def price_members(
    p: Params, user: np.ndarray, cell: np.ndarray, air: S.Air, head: np.ndarray, link: np.ndarray
) -> None:
    """Fill `link` with each member's measured costs."""
    members, heads, count = np.empty(len(head), np.int64), np.empty(len(head), np.int64), 0
    for i in range(len(head)):
        members[count], heads[count] = i, head[i]
        count += head[i] != i
    priced = np.empty((sidelink.LINK_ROWS, count))
    sidelink.price_pairs(p, user, cell, air, members[:count], heads[:count], priced)
    link[:] = 0.0
    for e in range(count):
        for row in range(sidelink.LINK_ROWS):
            link[row, members[e]] = priced[row, e]


@kernel
def price_clusters(
    p: Params,
    user: np.ndarray,
    cell: np.ndarray,
    air: S.Air,
    head: np.ndarray,
    link: np.ndarray,
    record: bool,
) -> float:
    """Fill `link`, and give each cellular link in use its true SINR and φ. Return the fixed points' error.

    `head` is a valid clustering. With `record` it becomes the activity under which the next step is measured;
    without, `air` is only read.
    """
    if not p.by_load:
        price_members(p, user, cell, air, head, link)
        return 0.0
    carried = np.zeros((2, len(head)))  # over each user's cellular links
    for i in range(len(head)):
        carried[0, head[i]] += user[R.RATE_DL, i]
        carried[1, head[i]] += user[R.RATE_UL, i]
    down, up = _downlink(p, user, cell, air, carried[0]), _uplink(p, user, cell, air, head, carried[1])
    if p.phone_limits:
        error = I.settle_limited(p, down, up, L.flows_of(p, user, cell.shape[1], air, head), cell[R.PRBS])
    else:
        error = larger(I.settle(p, down, cell[R.PRBS]), I.settle(p, up, cell[R.PRBS]))
    link[:] = 0.0
    _adopt(p, down, user, link)
    _adopt(p, up, user, link)
    if record:
        _record(p, down, up, user, cell, head, air)
    for i in range(len(head)):
        if head[i] != i:
            sidelink.weigh(p, user, i, head[i], air.d2d_gain[i, head[i]], link, i)
    return error


@formula
def timed_phi(p: Params, user: np.ndarray, i: int, link: np.ndarray, e: int) -> float:
    """The one cost for both directions of member i's link e with which `energy.py` gets its air time right."""
    down, up = user[R.RATE_DL, i] / p.max_prbs_to_member, user[R.RATE_UL, i] / p.max_prbs_to_head
    if p.max_prbs_to_member == p.max_prbs_to_head or down + up == 0:
        return link[sidelink.PHI, e]
    return (down * link[sidelink.PHI_DOWN, e] + up * link[sidelink.PHI_UP, e]) / (down + up)


@formula
def spared_w(p: Params, user: np.ndarray, i: int, link: np.ndarray, e: int) -> tuple[float, float]:
    """The watts that power control saves the head and member i on link e. `energy.py` assumes the full D2D power."""
    full_w = p.d2d_w * timed_phi(p, user, i, link, e)
    of_head = full_w * user[R.RATE_DL, i] - link[sidelink.HEAD_W, e]
    return of_head, full_w * user[R.RATE_UL, i] - link[sidelink.MEMBER_W, e]


@kernel
def pair_effects(
    params: np.ndarray, user: np.ndarray, cell: np.ndarray, air: S.Air, member: np.ndarray, head: np.ndarray
) -> np.ndarray:
    """(5, pairs), as measured: `spared_w` of the head and of the member, `harm_prbs`, `relief_prbs`, `timed_phi`."""
    p, link, out = params[0], np.empty((sidelink.LINK_ROWS, len(head))), np.empty((5, len(head)))
    sidelink.price_pairs(p, user, cell, air, member, head, link)
    for e in range(len(head)):
        i, j = member[e], head[e]
        out[0, e], out[1, e] = spared_w(p, user, i, link, e)
        out[2, e] = measured.harm_prbs(
            user, cell, air, i, j, link[sidelink.HEAD_W, e], link[sidelink.MEMBER_W, e]
        )
        out[3, e] = measured.relief_prbs(p, user, cell, air, i, j)
        out[4, e] = timed_phi(p, user, i, link, e)
    return out
