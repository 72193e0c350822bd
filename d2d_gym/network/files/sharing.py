"""The rate of each flow at one moment, when the cells share their bands equally among the hops that are sending.

A direct flow has one hop, over its user's cellular link. A relayed flow has one over its head's, and a D2D hop in the
uplink band of the head's cell. Each hop interferes with other cells on all the PRBs that it is given. A relayed flow
runs at its slower hop, and all flows through a phone slow down together if they need more than its air time.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import Row, Span, Table, formula, hot, int64, kernel, loop
from d2d_gym.network.interference import phone_limits as L
from d2d_gym.network.interference import sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import link_cost, smaller
from d2d_gym.network.rows import HEAD, Cells, Users
from d2d_gym.network.state import Gains

CELLULAR, SIDELINK = range(2)  # the hops of a flow


class Routes(Table, dtype=np.int64):
    """The way that each flow takes."""

    flow, user, uplink = Row(), Row(), Row()
    carrier, cell = Row(), Row()  # the phone whose cellular link it takes, and that phone's cell


class Hops(Table):
    """What stays the same about the two hops of each route. Powers are on each PRB."""

    cellular_w, sidelink_w = Row(), Row()  # that a phone sends; 0 from a site
    cellular_signal_w, sidelink_signal_w = Row(), Row()
    cellular_time, sidelink_time = Row(), Row()  # the air time that one PRB takes
    noise_w = Row()  # on the cellular hop, with the interference of the sites that are not being served

    power_w = Span(cellular_w, sidelink_w)
    signal_w = Span(cellular_signal_w, sidelink_signal_w)
    time = Span(cellular_time, sidelink_time)


class Rates(Table):
    """Each sending flow at this moment."""

    cellular_prbs, sidelink_prbs = Row(), Row()  # given
    cellular_phi, sidelink_phi = Row(), Row()
    sent_bps = Row()
    covered = Row()  # 0 if a hop is in outage: the flow then takes its PRBs, and delivers nothing

    prbs = Span(cellular_prbs, sidelink_prbs)
    phi = Span(cellular_phi, sidelink_phi)


class Bands(Table):
    """Each cell at this moment."""

    dl_hops, ul_hops = Row(), Row()
    dl_share = Row()  # of the downlink band that is given out

    hops = Span(dl_hops, ul_hops)


class Carriers(Table):
    """The air time of each phone that carries a sending flow."""

    download, forward, upload = Row(), Row(), Row()  # needed; see `phone_limits.phone_shares`
    time_dl, time_ul = Row(), Row()  # taken in each band


class Sharing(NamedTuple):
    """The arrays of this file. Routes and hops have a column for each route, and rates one for each of `sending`."""

    routes: Routes
    hops: Hops
    sending: np.ndarray  # routes
    rates: Rates
    bands: Bands
    carriers: Carriers
    busy_cells: np.ndarray  # those that send in the downlink
    senders: np.ndarray  # (2, hops) the phone and the cell of each hop in the uplink band
    emission_w: np.ndarray  # (hops,) its watts for each PRB, averaged over the band


_ROWS = Routes.n_rows, Hops.n_rows, Rates.n_rows, Bands.n_rows, Carriers.n_rows


@kernel
def empty_sharing(n_users: int, n_cells: int) -> Sharing:
    """Room for every flow."""
    n_flows = 2 * n_users
    return Sharing(
        Routes(np.empty((_ROWS[0], n_flows), np.int64)),
        Hops(np.empty((_ROWS[1], n_flows))),
        np.empty(n_flows, np.int64),
        Rates(np.empty((_ROWS[2], n_flows))),
        Bands(np.zeros((_ROWS[3], n_cells))),
        Carriers(np.zeros((_ROWS[4], n_users))),
        np.empty(n_cells, np.int64),
        np.empty((2, 2 * n_flows), np.int64),
        np.empty(2 * n_flows),
    )


@loop
def add_route(
    p: Params,
    users: Users,
    gains: Gains,
    flow: int,
    j: int,
    role: np.ndarray,
    background: np.ndarray,
    s: Sharing,
    r: int,
) -> None:
    """Make route r that of a flow through phone j. Each site sends on its `background` share of the band besides."""
    n, hops = len(users.present), s.hops
    uplink, i = (int64(0), flow) if flow < n else (int64(1), flow - n)
    k = int64(users.serving[j])
    s.routes.flow[r], s.routes.user[r], s.routes.uplink[r] = flow, i, uplink
    s.routes.carrier[r], s.routes.cell[r] = j, k
    if k < 0:  # an absent user
        return
    is_head, tier = role[j] == HEAD, gains.site_tier[k]
    if uplink:
        hops.cellular_w[r] = users.ul_power_w[j]
        hops.cellular_signal_w[r] = users.ul_power_w[j] * users.gain[j]
        hops.cellular_time[r] = L.uplink_time(p, int64(L.TO_SITE), is_head, 1.0, users.ul_power_w[j])
        hops.noise_w[r] = p.noise_ul_w
    else:
        site_w = p.site_w[int64(tier)]
        hops.cellular_w[r] = 0.0
        hops.cellular_signal_w[r] = site_w * users.gain[j]
        hops.cellular_time[r] = 1 / (p.max_prbs_head_dl if is_head else p.max_prbs_dl)
        hops.noise_w[r] = p.noise_dl_w
        for q in range(len(background)):
            if background[q] > 0 and q != k and gains.site_tier[q] == tier:
                hops.noise_w[r] += site_w * background[q] * gains.site_gain[q, j]
    hops.sidelink_w[r] = hops.sidelink_time[r] = 0.0
    if j != i:
        gain = np.float64(gains.d2d_gain[i, j])
        hops.sidelink_w[r] = sidelink.power_w(p, users, i if uplink else j, gain)
        hops.sidelink_signal_w[r] = hops.sidelink_w[r] * gain
        hops.sidelink_time[r] = L.uplink_time(p, L.TO_MEMBER + uplink, is_head, 1.0, hops.sidelink_w[r])


@loop
@hot
def _give_prbs(cells: Cells, s: Sharing, count: int) -> tuple[int, int]:
    """Share out the bands. Return how many cells send in the downlink, and how many hops in the uplink band."""
    routes, bands = s.routes, s.bands
    for k in range(len(cells.prbs)):
        bands.dl_hops[k] = bands.ul_hops[k] = bands.dl_share[k] = 0.0
    for a in range(count):
        r = s.sending[a]
        bands.hops[routes.uplink[r], routes.cell[r]] += 1
        bands.ul_hops[routes.cell[r]] += routes.carrier[r] != routes.user[r]
    n_busy = n_senders = 0
    for a in range(count):
        r = s.sending[a]
        i, j, k, uplink = routes.user[r], routes.carrier[r], routes.cell[r], routes.uplink[r]
        for hop in range(1 + (i != j)):
            band = 1 if hop == SIDELINK else uplink
            prbs = s.rates.prbs[hop, a] = smaller(
                cells.prbs[k] / bands.hops[band, k], 1 / s.hops.time[hop, r]
            )
            if band:
                s.senders[0, n_senders] = i if hop == SIDELINK and uplink else j
                s.senders[1, n_senders] = k
                s.emission_w[n_senders] = s.hops.power_w[hop, r] * prbs / cells.prbs[k]
                n_senders += 1
            else:
                if bands.dl_share[k] == 0:
                    s.busy_cells[n_busy] = k
                    n_busy += 1
                bands.dl_share[k] += prbs / cells.prbs[k]
    return n_busy, n_senders


@formula
@hot
def _from_phones(cells: Cells, s: Sharing, n_senders: int, k: int, gain: np.ndarray) -> float:
    """The interference in cell k's uplink band at a receiver to which the phones have these gains."""
    watts = 0.0
    for h in range(n_senders):
        other = s.senders[1, h]
        watts += (
            s.emission_w[h] * gain[s.senders[0, h]] * ((other != k) & (cells.tier[other] == cells.tier[k]))
        )
    return watts


@loop
@hot
def _find_costs(
    p: Params, cells: Cells, gains: Gains, s: Sharing, count: int, n_busy: int, n_senders: int
) -> None:
    routes, rates = s.routes, s.rates
    for a in range(count):
        r = s.sending[a]
        i, j, k, uplink = routes.user[r], routes.carrier[r], routes.cell[r], routes.uplink[r]
        if uplink:
            interference_w = _from_phones(cells, s, n_senders, k, gains.site_gain[k])
        else:
            interference_w = 0.0
            for c in range(n_busy):
                q = s.busy_cells[c]
                foreign = (q != k) & (cells.tier[q] == cells.tier[k])
                interference_w += s.bands.dl_share[q] * gains.site_gain[q, j] * foreign
            interference_w *= p.site_w[int64(cells.tier[k])]
        cellular = s.hops.cellular_signal_w[r] / (s.hops.noise_w[r] + interference_w)
        d2d = p.sinr_cap
        if j != i:
            interference_w = _from_phones(cells, s, n_senders, k, gains.d2d_gain[j if uplink else i])
            d2d = s.hops.sidelink_signal_w[r] / (p.noise_d2d_w + interference_w)
        rates.covered[a] = smaller(cellular, d2d) >= p.sinr_outage
        rates.cellular_phi[a], rates.sidelink_phi[a] = cellular, d2d  # which `link_cost` turns into φ
    link_cost(p, 1.0, rates.cellular_phi[:count])
    link_cost(p, 1.0, rates.sidelink_phi[:count])


@loop
@hot
def _limit_phones(p: Params, s: Sharing, count: int) -> None:
    routes, hops, rates, carriers = s.routes, s.hops, s.rates, s.carriers
    for a in range(count):
        j = routes.carrier[s.sending[a]]
        carriers.download[j] = carriers.forward[j] = carriers.upload[j] = 0.0
        carriers.time_dl[j] = carriers.time_ul[j] = 0.0
    for a in range(count):
        r = s.sending[a]
        j = routes.carrier[r]
        bps = rates.cellular_prbs[a] / rates.cellular_phi[a]
        if j != routes.user[r]:
            bps = smaller(bps, rates.sidelink_prbs[a] / rates.sidelink_phi[a])
        rates.sent_bps[a] = bps
        cellular = bps * rates.cellular_phi[a] * hops.cellular_time[r]
        d2d = bps * rates.sidelink_phi[a] * hops.sidelink_time[r]
        if routes.uplink[r]:
            carriers.upload[j] += cellular + d2d
        else:
            carriers.download[j] += cellular
            carriers.forward[j] += d2d
    for a in range(count):
        r = s.sending[a]
        j = routes.carrier[r]
        own, forwarded, uploaded = L.phone_shares(
            p, carriers.download[j], carriers.forward[j], carriers.upload[j]
        )
        rates.sent_bps[a] *= uploaded if routes.uplink[r] else own if j == routes.user[r] else forwarded
        cellular = rates.sent_bps[a] * rates.cellular_phi[a] * hops.cellular_time[r]
        carriers.time_dl[j] += cellular * (1 - routes.uplink[r])
        carriers.time_ul[j] += cellular * routes.uplink[r]
        carriers.time_ul[j] += rates.sent_bps[a] * rates.sidelink_phi[a] * hops.sidelink_time[r]


@formula
def share(p: Params, cells: Cells, gains: Gains, s: Sharing, count: int) -> tuple[int, int]:
    """Fill the rates of the first `count` of `s.sending`. Return the lengths of `s.busy_cells` and `s.senders`."""
    n_busy, n_senders = _give_prbs(cells, s, count)
    _find_costs(p, cells, gains, s, count, n_busy, n_senders)
    _limit_phones(p, s, count)
    return n_busy, n_senders
