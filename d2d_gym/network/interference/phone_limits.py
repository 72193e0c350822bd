"""`phone_limits`: how much of each flow is sent, when phones and cells cannot carry all of it.

A phone's *air time* in a band is its PRBs there over its PRB limit. First each phone, and then each cell, scales down
what passes through it: the downlink band first, and then the uplink band. A member's download passes through both, and
what its head cannot forward is not sent to the head either. A member's air time is part of its head's, so only heads
and direct users need checking.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import Row, Table, boolean, formula, hot, int64, kernel, loop
from d2d_gym.network.interference import sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.result import Result
from d2d_gym.network.rows import Cells, Links, Users
from d2d_gym.network.state import Gains, Truth

# The kinds of flow. A cellular flow is listed under its phone, and a D2D flow under its member.
FROM_SITE, TO_SITE, TO_MEMBER, TO_HEAD, KINDS = range(5)


class Clusters(Table):
    """The traffic through each head or direct user."""

    own, forwarded, uploaded = (
        Row(),
        Row(),
        Row(),
    )  # shares sent: of its download, its members', and all uploads
    relayed = Row()  # the members' part of the cluster's download
    forward_prbs, upload_prbs = Row(), Row()  # needed in the uplink band
    forward_time, upload_time = Row(), Row()


class CellShares(Table):
    """What the phones of each cell would send, and how much of that the cell lets through."""

    down_prbs, forward_prbs, upload_prbs = Row(), Row(), Row()
    dl_share, ul_share = Row(), Row()


class Flows(NamedTuple):
    """The flows of one clustering. The caller fills `prbs`, and `share_out` then fills `sent` and `clusters`."""

    prbs: np.ndarray  # (KINDS, N) needed
    sent: np.ndarray  # (KINDS, N) the share of those that is sent
    time: np.ndarray  # (KINDS, N) the air time that one PRB takes
    clusters: Clusters
    heads: np.ndarray  # (2, heads) each head or direct user that has traffic, and its cell
    members: np.ndarray  # (2, members) each member, and its head
    cells: CellShares


_CLUSTER_ROWS, _SHARE_ROWS = Clusters.n_rows, CellShares.n_rows


@formula
def uplink_time(p: Params, kind: int, is_head: bool, prbs: float, radiated_w: float) -> float:
    """The air time of a flow in the uplink band, which takes these PRBs and radiates these watts on them.

    Under `phone_limits`, a phone whose power does not cover all PRBs of its limit gets fewer at a time.
    """
    if kind == TO_SITE:
        limit, full_w = p.max_prbs_head_ul if is_head else p.max_prbs_ul, p.ul_max_w
    else:
        limit, full_w = p.max_prbs_to_member if kind == TO_MEMBER else p.max_prbs_to_head, p.d2d_w
    return larger(prbs / limit, radiated_w / (full_w * p.max_prbs_ul)) if p.phone_limits else prbs / limit


@formula
def link_times(p: Params, users: Users, i: int, links: Links, e: int) -> tuple[float, float]:
    """The air time that all of member i's download, and all of its upload, need on link e."""
    down, up = users.rate_dl_bps[i] * links.phi_down[e], users.rate_ul_bps[i] * links.phi_up[e]
    return (
        uplink_time(p, int64(TO_MEMBER), boolean(True), down, links.head_radiated_w[e]),
        uplink_time(p, int64(TO_HEAD), boolean(True), up, links.member_radiated_w[e]),
    )


@formula
def phone_shares(p: Params, download: float, forward: float, upload: float) -> tuple[float, float, float]:
    """`own`, `forwarded` and `uploaded` of `Clusters`, from the air time that a head needs for these three uses."""
    if p.half_duplex:
        share = 1 / larger(download + forward + upload, 1.0)
        return share, share, share
    down = 1 / larger(download, 1.0)
    up = 1 / larger(down * forward + upload, 1.0)
    return down, down * up, up


@kernel
def flows_of(p: Params, users: Users, n_cells: int, gains: Gains, head: np.ndarray) -> Flows:
    """The flows of a valid clustering, with their PRBs still 0."""
    n = len(head)
    time = np.zeros((KINDS, n))
    clusters = Clusters(np.zeros((_CLUSTER_ROWS, n)))
    heads, members = np.empty((2, n), np.int64), np.empty((2, n), np.int64)
    is_head, carries = np.zeros(n, np.bool_), np.zeros(n, np.bool_)
    n_heads = n_members = 0
    for i in range(n):
        j = head[i]
        carries[j] |= users.rate_dl_bps[i] + users.rate_ul_bps[i] > 0
        if j != i:
            members[0, n_members], members[1, n_members] = i, j
            is_head[j] = True
            clusters.relayed[j] += users.rate_dl_bps[i]
            for kind, sender in ((int64(TO_MEMBER), j), (int64(TO_HEAD), i)):
                power_w = sidelink.power_w(p, users, sender, np.float64(gains.d2d_gain[i, j]))
                time[kind, i] = uplink_time(p, kind, is_head[j], 1.0, power_w)
            n_members += 1
    for j in range(n):
        if carries[j]:
            heads[0, n_heads], heads[1, n_heads] = j, users.serving[j]
            clusters.relayed[j] /= larger(clusters.relayed[j] + users.rate_dl_bps[j], 1e-300)
            time[FROM_SITE, j] = 1 / (p.max_prbs_head_dl if is_head[j] else p.max_prbs_dl)
            time[TO_SITE, j] = uplink_time(p, int64(TO_SITE), is_head[j], 1.0, users.ul_power_w[j])
            n_heads += 1
    return Flows(
        np.zeros((KINDS, n)),
        np.zeros((KINDS, n)),
        time,
        clusters,
        heads[:, :n_heads].copy(),
        members[:, :n_members].copy(),
        CellShares(np.empty((_SHARE_ROWS, n_cells))),
    )


@loop
@hot
def share_out(p: Params, flows: Flows, cell_prbs: np.ndarray) -> None:
    """Scale the flows down until every phone and every cell can carry them."""
    prbs, sent, time, c, heads, members, cells = flows
    for j in heads[0]:
        c.forward_prbs[j], c.forward_time[j] = 0.0, 0.0
        c.upload_prbs[j], c.upload_time[j] = prbs[TO_SITE, j], prbs[TO_SITE, j] * time[TO_SITE, j]
    for m in range(members.shape[1]):
        i, j = members[0, m], members[1, m]
        c.forward_prbs[j] += prbs[TO_MEMBER, i]
        c.forward_time[j] += prbs[TO_MEMBER, i] * time[TO_MEMBER, i]
        c.upload_prbs[j] += prbs[TO_HEAD, i]
        c.upload_time[j] += prbs[TO_HEAD, i] * time[TO_HEAD, i]
    for k in range(len(cell_prbs)):
        cells.down_prbs[k] = cells.forward_prbs[k] = cells.upload_prbs[k] = 0.0
    for h in range(heads.shape[1]):
        j, k = heads[0, h], heads[1, h]
        download = prbs[FROM_SITE, j] * time[FROM_SITE, j]
        own, forwarded, uploaded = phone_shares(p, download, c.forward_time[j], c.upload_time[j])
        c.own[j], c.forwarded[j], c.uploaded[j] = own, forwarded, uploaded
        cells.down_prbs[k] += prbs[FROM_SITE, j] * (own + c.relayed[j] * (forwarded - own))
        cells.forward_prbs[k] += c.forward_prbs[j] * forwarded
        cells.upload_prbs[k] += c.upload_prbs[j] * uploaded
    for k in range(len(cell_prbs)):
        cells.dl_share[k] = cell_prbs[k] / larger(cells.down_prbs[k], cell_prbs[k])
        uplink_prbs = cells.dl_share[k] * cells.forward_prbs[k] + cells.upload_prbs[k]
        cells.ul_share[k] = cell_prbs[k] / larger(uplink_prbs, cell_prbs[k])
    for h in range(heads.shape[1]):
        j, k = heads[0, h], heads[1, h]
        c.own[j] *= cells.dl_share[k]
        c.forwarded[j] = c.forwarded[j] * cells.dl_share[k] * cells.ul_share[k]
        c.uploaded[j] *= cells.ul_share[k]
        sent[FROM_SITE, j] = c.own[j] + c.relayed[j] * (c.forwarded[j] - c.own[j])
        sent[TO_SITE, j] = c.uploaded[j]
    for m in range(members.shape[1]):
        i, j = members[0, m], members[1, m]
        sent[TO_MEMBER, i], sent[TO_HEAD, i] = c.forwarded[j], c.uploaded[j]


@kernel
def sent_shares(p: Params, truth: Truth, result: Result) -> None:
    """Fill `result.users.sent`, given the links' costs."""
    flows = flows_of(p, truth.users, len(truth.cells.prbs), truth.gains, result.head)
    _ask_and_share(p, truth.users, truth.cells, result, flows)


@loop
def _ask_and_share(p: Params, users: Users, cells: Cells, result: Result, flows: Flows) -> None:
    head, out = result.head, result.users
    for i in range(len(head)):
        for way in range(2):
            flows.prbs[FROM_SITE + way, head[i]] += users.rate_bps[way, i] * out.phi[way, head[i]]
            flows.prbs[TO_MEMBER + way, i] = users.rate_bps[way, i] * result.links.phi_each_way[way, i]
    share_out(p, flows, cells.prbs)
    for i in range(len(head)):
        j = head[i]
        out.sent_dl[i] = flows.clusters.own[j] if j == i else flows.clusters.forwarded[j]
        out.sent_ul[i] = flows.clusters.uploaded[j]
