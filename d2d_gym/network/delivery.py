"""What a clustering delivers, and what it costs each phone, in a scenario that `needs_gains`."""

from d2d_gym.jit import formula, int64, loop
from d2d_gym.network import demand
from d2d_gym.network.interference import coupled, phone_limits
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.result import Result, find_roles
from d2d_gym.network.rows import HEAD, Cells, Users, clear, copy_row, copy_rows
from d2d_gym.network.state import Truth


@formula
def air_time(p: Params, downlink: float, uplink: float) -> float:
    """θ of Appendix A, from a phone's air time in each band. A full-duplex phone works both at once."""
    return downlink + uplink if p.half_duplex else larger(downlink, uplink)


@loop
def _scale_by_cell(users: Users, cells: Cells, result: Result) -> None:
    """Without `phone_limits`, only a full cell holds traffic back."""
    for i in range(len(result.head)):
        k = int64(users.serving[result.head[i]])
        share = demand.served_share(cells.prbs[k], result.load.dl_prbs[k], result.load.ul_prbs[k])
        result.users.sent_dl[i] = result.users.sent_ul[i] = share


@loop
def _serve(users: Users, result: Result) -> None:
    """The traffic served and the PRBs used. A link in outage takes its PRBs, and carries nothing."""
    out, links = result.users, result.links
    clear(result.used)
    for i in range(len(result.head)):
        j = result.head[i]
        k = int64(users.serving[j])
        for way in range(2):
            bps = users.rate_bps[way, i] * out.sent[way, i]
            out.served_bps[way, i] = bps * out.covered[way, j] * (1 - links.lost[way, i])
            result.used[way, k] += bps * out.phi[way, j]
            result.used[1, k] += bps * links.phi_each_way[way, i]


@loop
def spend_power(p: Params, users: Users, result: Result) -> None:
    """Air time and power, eqs. (15) to (17). Without `phone_limits`, traffic that is not sent costs them too."""
    out, links = result.users, result.links
    for i in range(len(result.head)):
        out.time_dl[i] = out.time_ul[i] = out.radiated_w[i] = 0.0
    for i in range(len(result.head)):
        j = result.head[i]
        is_head = out.role[j] == HEAD
        down, up = (out.sent_dl[i], out.sent_ul[i]) if p.phone_limits else (1.0, 1.0)
        dl_prbs = down * users.rate_dl_bps[i] * out.phi_dl[j]
        ul_prbs = up * users.rate_ul_bps[i] * out.phi_ul[j]
        ul_w = ul_prbs * users.ul_power_w[j]
        out.time_dl[j] += dl_prbs / (p.max_prbs_head_dl if is_head else p.max_prbs_dl)
        out.time_ul[j] += phone_limits.uplink_time(p, int64(phone_limits.TO_SITE), is_head, ul_prbs, ul_w)
        out.radiated_w[j] += ul_w
        if j != i:
            forward, collect = phone_limits.link_times(p, users, i, links, i)
            out.time_ul[i] = down * forward + up * collect
            out.time_ul[j] += out.time_ul[i]
            out.radiated_w[j] += down * links.head_radiated_w[i]
            out.radiated_w[i] = up * links.member_radiated_w[i]
    for i in range(len(result.head)):
        out.air_time[i] = air_time(p, out.time_dl[i], out.time_ul[i])
        out.power_w[i] = users.present[i] * (p.idle_w + p.active_w * out.air_time[i] + out.radiated_w[i])


@loop
def deliver(p: Params, truth: Truth, result: Result) -> float:
    """Fill `result` for its valid clustering, and return the fixed point's error."""
    find_roles(result.head, result.users.role)
    error = coupled.price_clusters(p, truth, result)
    demand.add_up_load(truth.users, result.users, result.head, result.links.phi_mean, result.load)
    if p.phone_limits:
        phone_limits.sent_shares(p, truth, result)
    else:
        _scale_by_cell(truth.users, truth.cells, result)
    _serve(truth.users, result)
    spend_power(p, truth.users, result)
    return error


@loop
def keep_as_direct(twin: Result, error: float, users: Users, cells: Cells) -> None:
    """Store the result without clusters, against which the reward is reckoned."""
    copy_row(twin.users.power_w, users.direct_power_w)
    copy_rows(twin.users.served_bps, users.direct_served_bps)
    copy_rows(twin.load.array, cells.direct_load)
    copy_rows(twin.used, cells.direct_used)
    for k in range(len(cells.prbs)):
        cells.direct_error[k] = error
