"""The true costs of a clustering in a scenario that `needs_gains`: its flows in both bands, and their fixed points."""

import numpy as np

from d2d_gym.jit import float32, formula, int64, kernel, loop
from d2d_gym.network import links as cellular
from d2d_gym.network import state as S
from d2d_gym.network.interference import fixed_point as I
from d2d_gym.network.interference import measured, sidelink
from d2d_gym.network.interference import phone_limits as L
from d2d_gym.network.params import Params
from d2d_gym.network.radio import site_channel
from d2d_gym.network.radio.link_budget import larger, link_cost
from d2d_gym.network.result import Result, empty_links
from d2d_gym.network.rows import Cells, Links, Users, clear, copy_rows
from d2d_gym.network.state import Activity, Gains, RadioState, Truth


@kernel
def attach(
    p: Params,
    tables: np.ndarray,
    sites: np.ndarray,
    n_cells: int,
    field: np.ndarray,
    around: S.Surroundings,
    users: Users,
    gain: np.ndarray,
) -> None:
    """Fill `gain`, (S, W), associate each user as at full load, and set its links' φ under fixed interference."""
    site_channel.site_gains(p, tables, sites, field, around, users, gain)
    associate(p, sites, n_cells, gain, users)


@kernel
def associate(p: Params, sites: np.ndarray, n_cells: int, gain: np.ndarray, users: Users) -> None:
    """The same from gains that are given."""
    heard = np.empty((cellular.HEARD_ROWS, gain.shape[1]))
    cellular.clear(heard)
    for s in range(len(sites)):
        cellular.hear(gain[s], s, int64(sites[s, 2]), s < n_cells, heard)
    cellular.associate(p, heard, users)
    cellular.price_links(p, users)


@kernel
def _downlink(p: Params, users: Users, cells: Cells, gains: Gains, rate: np.ndarray) -> I.Band:
    """Each site is a source, and each user is a receiver if it has downlink traffic, its own or its members'."""
    n_cells, site_tier = len(cells.prbs), gains.site_tier
    receivers = np.empty(len(rate), np.int64)
    count = 0
    for j in range(len(rate)):
        receivers[count] = j
        count += rate[j] > 0
    band = I.empty_band(count, n_cells, count)
    for f in range(count):
        j = receivers[f]
        k = int64(users.serving[j])
        tier = site_tier[k]
        site_w, noise_w = p.site_w[int64(tier)], p.noise_dl_w
        for s in range(n_cells):
            band.gain[s, f] = gains.site_gain[s, j] if site_tier[s] == tier else float32(0)
        band.gain[k, f] = 0.0
        for s in range(n_cells, len(site_tier)):  # a site that serves nobody here is taken to be full
            noise_w += site_w * gains.site_gain[s, j] * (site_tier[s] == tier)
        I.add_flow(band, f, (k, f, k, int64(L.FROM_SITE), j), rate[j], site_w, users.gain[j], noise_w)
    return band


@loop
def _couple(
    cells: Cells,
    gains: Gains,
    cell_of: np.ndarray,
    senders: np.ndarray,
    listeners: np.ndarray,
    gain: np.ndarray,
) -> None:
    """The uplink band's gains, from the phones that send to the cells and then to the phones that listen."""
    n_cells, tiers = len(cells.prbs), cells.tier
    for s in range(len(senders)):
        u, out = np.uint64(senders[s]), gain[s]
        k, to_phones = np.uint64(cell_of[u]), gains.d2d_gain[u]
        for q in range(n_cells):
            out[q] = gains.site_gain[q, u] * float32(tiers[q] == tiers[k])
        out[k] = 0.0
        out = out[n_cells:]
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
    p: Params, users: Users, cells: Cells, gains: Gains, head: np.ndarray, rate: np.ndarray
) -> I.Band:
    """Phones are the sources. The receivers are the cells, and then the phones that a D2D link sends to."""
    n, n_cells = len(head), len(cells.prbs)
    work, pairs = np.empty((5, n), np.int64), np.empty((2, 2 * n), np.int64)
    cell_of, senders, listeners, as_sender, as_listener = work[0], work[1], work[2], work[3], work[4]
    work[3:] = -1
    n_senders = n_listeners = n_flows = int64(0)
    for i in range(n):  # list the flows as (sender, listener), with the listener -1 for a site
        j = head[i]
        cell_of[i] = users.serving[j]
        down = j != i and users.rate_dl_bps[i] > 0
        up = users.rate_ul_bps[i] > 0 if j != i else rate[i] > 0
        for exists, sender, listener in ((down, j, i), (up, i, j if j != i else int64(-1))):
            if exists:
                n_senders = _enlist(sender, as_sender, senders, n_senders)
                if listener >= 0:
                    n_listeners = _enlist(listener, as_listener, listeners, n_listeners)
                pairs[0, n_flows], pairs[1, n_flows] = sender, listener
                n_flows += 1
    band = I.empty_band(n_flows, n_senders, n_cells + n_listeners)
    _couple(cells, gains, cell_of, senders[:n_senders], listeners[:n_listeners], band.gain)
    for f in range(n_flows):
        u, v, k = pairs[0, f], pairs[1, f], cell_of[pairs[0, f]]
        if v < 0:
            ends = (as_sender[u], k, k, int64(L.TO_SITE), u)
            I.add_flow(band, f, ends, rate[u], users.ul_power_w[u], users.gain[u], p.noise_ul_w)
        else:
            gain = np.float64(gains.d2d_gain[u, v])
            way, i = (0, v) if head[v] == u else (1, u)
            ends = (as_sender[u], n_cells + as_listener[v], k, L.TO_MEMBER + way, i)
            power_w = sidelink.power_w(p, users, u, gain)
            I.add_flow(band, f, ends, users.rate_bps[way, i], power_w, gain, p.noise_d2d_w)
    return band


@loop
def _adopt(p: Params, band: I.Band, result: Result) -> None:
    """Give each link in use its settled cost."""
    for f in range(band.size):
        kind, i = band.ends.kind[f], band.ends.user[f]
        covered = band.flow.sinr[f] >= p.sinr_outage
        if kind < L.TO_MEMBER:
            result.users.phi[kind, i] = band.flow.phi[f]
            result.users.covered[kind, i] = covered
        else:
            result.links.phi_each_way[kind - L.TO_MEMBER, i] = band.flow.phi[f]
            result.links.lost[kind - L.TO_MEMBER, i] = not covered


@loop
def _record(
    p: Params, down: I.Band, up: I.Band, users: Users, cells: Cells, head: np.ndarray, activity: Activity
) -> None:
    """The settled bands as an activity, under which the next step can be measured."""
    phones = activity.phones
    clear(phones.array)
    for k in range(len(cells.prbs)):
        activity.cells.dl_share[k] = down.emission[k] / p.site_w[int64(cells.tier[k])]
        activity.cells.ul_sensitivity[k] = 0.0
    for f in range(down.size):
        phones.dl_sensitivity[down.ends.user[f]] = I.sensitivity(p, down, f)
    for f in range(up.size):
        kind, i = up.ends.kind[f], up.ends.user[f]
        phones.emission_w[head[i] if kind == L.TO_MEMBER else i] = up.emission[up.ends.source[f]]
        if kind == L.TO_SITE:
            activity.cells.ul_sensitivity[up.ends.cell[f]] += I.sensitivity(p, up, f)
        else:
            phones.d2d_sensitivity[i if kind == L.TO_MEMBER else head[i]] += I.sensitivity(p, up, f)
    for i in range(len(head)):
        k = int64(users.serving[head[i]])
        phones.link_cell[i], phones.link_tier[i] = k, cells.tier[k]


@loop
def _price_undisturbed(p: Params, users: Users, gains: Gains, head: np.ndarray, links: Links) -> None:
    """Each member's costs under fixed interference."""
    for i in range(len(head)):
        if head[i] != i:
            gain = gains.d2d_gain[i, head[i]]
            links.phi_down[i] = sidelink.power_w(p, users, head[i], gain) * gain / p.noise_d2d_w
            links.phi_up[i] = sidelink.power_w(p, users, i, gain) * gain / p.noise_d2d_w
    for way in range(2):
        link_cost(p, 1.0, links.phi_each_way[way])
        for i in range(len(head)):
            links.phi_each_way[way, i] *= head[i] != i


@kernel
def _settle(p: Params, truth: Truth, result: Result) -> float:
    users, cells, gains, _ = truth
    head = result.head
    carried = np.zeros((2, len(head)))  # over each user's cellular links
    for i in range(len(head)):
        carried[0, head[i]] += users.rate_dl_bps[i]
        carried[1, head[i]] += users.rate_ul_bps[i]
    down = _downlink(p, users, cells, gains, carried[0])
    up = _uplink(p, users, cells, gains, head, carried[1])
    if p.phone_limits:
        error = I.settle_limited(p, down, up, L.flows_of(p, users, len(cells.prbs), gains, head), cells.prbs)
    else:
        error = larger(I.settle(p, down, cells.prbs), I.settle(p, up, cells.prbs))
    _adopt(p, down, result)
    _adopt(p, up, result)
    if len(result.activity.phones.emission_w):
        _record(p, down, up, users, cells, head, result.activity)
    return error


@loop
def price_clusters(p: Params, truth: Truth, result: Result) -> float:
    """Give each link that the valid clustering `result.head` uses its true cost. Return the fixed points' error."""
    users, head = truth.users, result.head
    copy_rows(users.phi, result.users.phi)
    copy_rows(users.covered, result.users.covered)
    clear(result.links.array)
    error = 0.0
    if p.by_load:
        error = _settle(p, truth, result)
    else:
        _price_undisturbed(p, users, truth.gains, head, result.links)
    for i in range(len(head)):
        if head[i] != i:
            sidelink.weigh(p, users, i, head[i], truth.gains.d2d_gain[i, head[i]], result.links, i)
    return error


@formula
def timed_phi(p: Params, users: Users, i: int, links: Links, e: int) -> float:
    """The one cost for both directions of member i's link e with which `energy.py` gets its air time right."""
    down, up = users.rate_dl_bps[i] / p.max_prbs_to_member, users.rate_ul_bps[i] / p.max_prbs_to_head
    if p.max_prbs_to_member == p.max_prbs_to_head or down + up == 0:
        return links.phi_mean[e]
    return (down * links.phi_down[e] + up * links.phi_up[e]) / (down + up)


@formula
def spared_w(p: Params, users: Users, i: int, links: Links, e: int) -> tuple[float, float]:
    """The watts that power control saves the head and member i on link e. `energy.py` assumes the full D2D power."""
    full_w = p.d2d_w * timed_phi(p, users, i, links, e)
    of_head = full_w * users.rate_dl_bps[i] - links.head_radiated_w[e]
    return of_head, full_w * users.rate_ul_bps[i] - links.member_radiated_w[e]


@kernel
def pair_effects(
    params: np.ndarray, users: Users, cells: Cells, radio: RadioState, member: np.ndarray, head: np.ndarray
) -> np.ndarray:
    """(5, pairs), as measured: `spared_w` of the head and of the member, `harm_prbs`, `relief_prbs`, `timed_phi`."""
    p = params[0]
    link = empty_links(len(head))
    out = np.empty((5, len(head)))
    sidelink.price_pairs(p, users, cells, radio, member, head, link)
    for e in range(len(head)):
        i, j = member[e], head[e]
        out[0, e], out[1, e] = spared_w(p, users, i, link, e)
        out[2, e] = measured.harm_prbs(
            users, cells, radio, i, j, link.head_radiated_w[e], link.member_radiated_w[e]
        )
        out[3, e] = measured.relief_prbs(p, users, cells, radio, i, j)
        out[4, e] = timed_phi(p, users, i, link, e)
    return out
