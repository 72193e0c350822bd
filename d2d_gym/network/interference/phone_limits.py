"""`phone_limits`: how much of each flow is sent, when phones and cells cannot carry all of it.

A phone's *air time* in a band is its PRBs there over its PRB limit. First each phone, and then each cell, scales down
what passes through it: the downlink band first, and then the uplink band. A member's download passes through both, and
what its head cannot forward is not sent to the head either. A member's air time is part of its head's, so only heads
and direct users need checking.
"""

from typing import NamedTuple

import numpy as np

from d2d_gym.jit import boolean, formula, hot, int64, kernel, loop
from d2d_gym.network import rows as R
from d2d_gym.network.interference import sidelink
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.network.state import Air

# The kinds of flow. A cellular flow is listed under its phone, and a D2D flow under its member.
FROM_SITE, TO_SITE, TO_MEMBER, TO_HEAD, KINDS = range(5)
# Rows of `Flows.cluster`, under the head. The first three are the shares that are sent of the head's own download, of
# its members' downloads, and of all uploads. RELAYED is the members' part of the cluster's download.
OWN, FORWARDED, UPLOADED, _RELAYED, _FORWARD_PRBS, _UPLOAD_PRBS, _FORWARD_TIME, _UPLOAD_TIME, _ROWS = range(9)


class Flows(NamedTuple):
    """The flows of one clustering. The caller fills `prbs`, and `share_out` then fills `sent` and `cluster`."""

    prbs: np.ndarray  # (KINDS, N) needed
    sent: np.ndarray  # (KINDS, N) the share of those that is sent
    time: np.ndarray  # (KINDS, N) the air time that one PRB takes
    cluster: np.ndarray  # (_ROWS, N)
    heads: np.ndarray  # (2, heads) each head or direct user that has traffic, and its cell
    members: np.ndarray  # (2, members) each member, and its head
    load: np.ndarray  # (3, C) scratch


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
def link_times(p: Params, user: np.ndarray, i: int, link: np.ndarray, e: int) -> tuple[float, float]:
    """The air time that all of member i's download, and all of its upload, need on link e."""
    down, up = user[R.RATE_DL, i] * link[sidelink.PHI_DOWN, e], user[R.RATE_UL, i] * link[sidelink.PHI_UP, e]
    return (
        uplink_time(p, int64(TO_MEMBER), boolean(True), down, link[sidelink.HEAD_W, e]),
        uplink_time(p, int64(TO_HEAD), boolean(True), up, link[sidelink.MEMBER_W, e]),
    )


@formula
def phone_shares(p: Params, download: float, forward: float, upload: float) -> tuple[float, float, float]:
    """OWN, FORWARDED and UPLOADED, from the air time that a head needs in the downlink and for those two uses."""
    if p.half_duplex:
        share = 1 / larger(download + forward + upload, 1.0)
        return share, share, share
    down = 1 / larger(download, 1.0)
    up = 1 / larger(down * forward + upload, 1.0)
    return down, down * up, up


@kernel
def flows_of(p: Params, user: np.ndarray, n_cells: int, air: Air, head: np.ndarray) -> Flows:
    """The flows of a valid clustering, with their PRBs still 0."""
    n = len(head)
    time, cluster, listed = np.zeros((KINDS, n)), np.zeros((_ROWS, n)), np.empty((4, n), np.int64)
    is_head, carries, n_heads, n_members = np.zeros(n, np.bool_), np.zeros(n, np.bool_), 0, 0
    for i in range(n):
        j = head[i]
        carries[j] |= user[R.RATE_DL, i] + user[R.RATE_UL, i] > 0
        if j != i:
            listed[2, n_members], listed[3, n_members], is_head[j] = i, j, True
            cluster[_RELAYED, j] += user[R.RATE_DL, i]
            for kind, sender in ((int64(TO_MEMBER), j), (int64(TO_HEAD), i)):
                power_w = sidelink.power_w(p, user, sender, np.float64(air.d2d_gain[i, j]))
                time[kind, i] = uplink_time(p, kind, is_head[j], 1.0, power_w)
            n_members += 1
    for j in range(n):
        if carries[j]:
            listed[0, n_heads], listed[1, n_heads] = j, user[R.SERVING, j]
            cluster[_RELAYED, j] /= larger(cluster[_RELAYED, j] + user[R.RATE_DL, j], 1e-300)
            time[FROM_SITE, j] = 1 / (p.max_prbs_head_dl if is_head[j] else p.max_prbs_dl)
            time[TO_SITE, j] = uplink_time(p, int64(TO_SITE), is_head[j], 1.0, user[R.UL_POWER, j])
            n_heads += 1
    heads, members = listed[:2, :n_heads].copy(), listed[2:, :n_members].copy()
    return Flows(
        np.zeros((KINDS, n)), np.zeros((KINDS, n)), time, cluster, heads, members, np.empty((3, n_cells))
    )


@loop
@hot
def share_out(p: Params, flows: Flows, cell_prbs: np.ndarray) -> None:
    """Scale the flows down until every phone and every cell can carry them."""
    prbs, sent, time, c, heads, members, load = flows
    for j in heads[0]:
        c[_FORWARD_PRBS, j], c[_FORWARD_TIME, j] = 0.0, 0.0
        c[_UPLOAD_PRBS, j], c[_UPLOAD_TIME, j] = prbs[TO_SITE, j], prbs[TO_SITE, j] * time[TO_SITE, j]
    for m in range(members.shape[1]):
        i, j = members[0, m], members[1, m]
        c[_FORWARD_PRBS, j] += prbs[TO_MEMBER, i]
        c[_FORWARD_TIME, j] += prbs[TO_MEMBER, i] * time[TO_MEMBER, i]
        c[_UPLOAD_PRBS, j] += prbs[TO_HEAD, i]
        c[_UPLOAD_TIME, j] += prbs[TO_HEAD, i] * time[TO_HEAD, i]
    down, forward, upload = load[0], load[1], load[2]
    for k in range(len(cell_prbs)):
        down[k] = forward[k] = upload[k] = 0.0
    for h in range(heads.shape[1]):
        j, k = heads[0, h], heads[1, h]
        download = prbs[FROM_SITE, j] * time[FROM_SITE, j]
        own, forwarded, uploaded = phone_shares(p, download, c[_FORWARD_TIME, j], c[_UPLOAD_TIME, j])
        c[OWN, j], c[FORWARDED, j], c[UPLOADED, j] = own, forwarded, uploaded
        down[k] += prbs[FROM_SITE, j] * (own + c[_RELAYED, j] * (forwarded - own))
        forward[k] += c[_FORWARD_PRBS, j] * forwarded
        upload[k] += c[_UPLOAD_PRBS, j] * uploaded
    for k in range(
        len(cell_prbs)
    ):  # From here on, `down` and `upload` are the shares that a cell lets through.
        down[k] = cell_prbs[k] / larger(down[k], cell_prbs[k])
        upload[k] = cell_prbs[k] / larger(down[k] * forward[k] + upload[k], cell_prbs[k])
    for h in range(heads.shape[1]):
        j, k = heads[0, h], heads[1, h]
        own, forwarded = c[OWN, j] * down[k], c[FORWARDED, j] * down[k] * upload[k]
        c[OWN, j], c[FORWARDED, j], c[UPLOADED, j] = own, forwarded, c[UPLOADED, j] * upload[k]
        sent[FROM_SITE, j], sent[TO_SITE, j] = own + c[_RELAYED, j] * (forwarded - own), c[UPLOADED, j]
    for m in range(members.shape[1]):
        i, j = members[0, m], members[1, m]
        sent[TO_MEMBER, i], sent[TO_HEAD, i] = c[FORWARDED, j], c[UPLOADED, j]


@kernel
def sent_shares(
    p: Params,
    user: np.ndarray,
    cell: np.ndarray,
    air: Air,
    head: np.ndarray,
    link: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out`, (2, N), with the share of each user's download and upload that is sent, given the links' costs."""
    flows = flows_of(p, user, cell.shape[1], air, head)
    for i in range(len(head)):
        for way in range(2):
            flows.prbs[FROM_SITE + way, head[i]] += user[R.RATE_DL + way, i] * user[R.PHI_DL + way, head[i]]
            flows.prbs[TO_MEMBER + way, i] = user[R.RATE_DL + way, i] * link[sidelink.PHI_DOWN + way, i]
    share_out(p, flows, cell[R.PRBS])
    for i in range(len(head)):
        out[0, i] = flows.cluster[OWN if head[i] == i else FORWARDED, head[i]]
        out[1, i] = flows.cluster[UPLOADED, head[i]]
