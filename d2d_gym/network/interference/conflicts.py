"""Conflicts: which choices of other users would disturb a candidate link, by what the network can measure.

A choice is named by its place in the action mask, user · (K + 1) + choice. The *victim* is a link. The *source* is
another link, or a user who stays direct and whose uplink the last step's measurements hardly hold: its session has
just begun, or it was a member. Choices within one cell never conflict, since they get different PRBs.
"""

import math

import numpy as np

from d2d_gym.jit import float32, formula, hot, int64, kernel, loop
from d2d_gym.network.demand import clustering_gain
from d2d_gym.network.interference import phone_limits, sidelink
from d2d_gym.network.interference.measured import from_others
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger, link_cost, smaller
from d2d_gym.network.radio.math64 import exp2, log2
from d2d_gym.network.result import empty_links
from d2d_gym.network.rows import Cells, Users, was_link
from d2d_gym.network.state import RadioState

LEAST_PRBS = 0.05  # A conflict that costs its victim fewer PRBs is never listed.
VICTIM, SOURCE, EXTRA_PRBS, INTERFERENCE, COLUMNS = range(5)  # the last is interference over signal
_CHOICE, _MEMBER, _HEAD, _CELL, _TIER = range(5)  # rows of `ends`


@formula
def _uplink_w(p: Params, users: Users, j: int, rate_bps: float, cell_prbs: float) -> float:
    """The watts for each PRB, averaged over the band, with which user j would send this rate to its site."""
    most = smaller(p.max_prbs_ul, cell_prbs) if p.phone_limits else cell_prbs
    return users.ul_power_w[j] * smaller(rate_bps * users.phi_ul[j], most) / cell_prbs


@formula
def unmeasured_w(p: Params, users: Users, cells: Cells, radio: RadioState, u: int) -> float:
    """How much more user u emits if it stays direct than in the last step; 0 unless that at least doubles it."""
    if users.rate_ul_bps[u] == 0:
        return 0.0
    k = int64(users.serving[u])
    now_w = _uplink_w(p, users, u, users.rate_ul_bps[u], cells.prbs[k])
    last_w = radio.phone_activity.emission_w[u] * (radio.phone_activity.link_cell[u] == k)
    return now_w - last_w if now_w >= 2 * last_w else 0.0


@kernel
def _list_sources(
    p: Params, users: Users, cells: Cells, radio: RadioState, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The `ends` of all sources, the watts that each adds at its head and its member, and how many are links.

    The links come first: those candidates that gain or were in use, as they would send on their own.
    """
    (n, n_slots), count = index.shape, 0
    ends = np.empty((5, index.size + n), np.int64)
    for i in range(n):
        for k in range(n_slots if users.rate_dl_bps[i] + users.rate_ul_bps[i] > 0 else 0):
            ends[_CHOICE, count], ends[_MEMBER, count] = i * (n_slots + 1) + k + 1, i
            ends[_HEAD, count] = index[i, k]
            count += index[i, k] >= 0
    link, watts, kept = empty_links(count), np.zeros((2, count + n)), 0
    sidelink.price_pairs(p, users, cells, radio, ends[_MEMBER, :count], ends[_HEAD, :count], link)
    for e in range(count):
        i, j, phi = ends[_MEMBER, e], ends[_HEAD, e], link.phi_mean[e]
        if p.gaining or was_link(users, i, j) or clustering_gain(users, i, j, phi) > 0:
            cell_prbs = cells.prbs[int64(users.serving[j])]
            forward, collect = phone_limits.link_times(p, users, i, link, e)
            needed = (users.rate_dl_bps[i] + users.rate_ul_bps[i]) * phi / cell_prbs
            per_prb = 1 / (cell_prbs * larger(larger(needed, p.phone_limits * (forward + collect)), 1.0))
            relayed_w = _uplink_w(p, users, j, users.rate_ul_bps[i], cell_prbs)
            watts[0, kept] = per_prb * link.head_radiated_w[e] + relayed_w
            watts[1, kept] = per_prb * link.member_radiated_w[e]
            ends[_CHOICE, kept], ends[_MEMBER, kept], ends[_HEAD, kept] = ends[_CHOICE, e], i, j
            kept += 1
    count = kept
    for u in range(n):
        ends[_CHOICE, count], ends[_MEMBER, count], ends[_HEAD, count] = u * (n_slots + 1), u, u
        watts[0, count] = unmeasured_w(p, users, cells, radio, u)
        count += watts[0, count] > 0
    for s in range(count):
        ends[_CELL, s] = users.serving[ends[_HEAD, s]]
        ends[_TIER, s] = cells.tier[ends[_CELL, s]]
    return ends, watts[:, :count].copy(), kept


@formula
def _tolerated_w(p: Params, rate_bps: float, signal_w: float, noise_w: float) -> float:
    """The added interference up to which a flow needs at most half of LEAST_PRBS more: eq. (1), inverted."""
    if p.cqi or rate_bps == 0:
        return 0.0 if rate_bps else math.inf
    bits = log2(1 + smaller(signal_w / noise_w, p.sinr_cap))
    return signal_w / (exp2(1 / (1 / bits + 0.5 * LEAST_PRBS * p.shannon_hz / rate_bps)) - 1) - noise_w


@formula
def _budget(
    p: Params, users: Users, radio: RadioState, ends: np.ndarray, e: int, way: int
) -> tuple[float, float]:
    """The signal and the measured noise of link e, at its member (`way` is 0) or at its head (`way` is 1)."""
    sender, receiver = ends[_HEAD - way, e], ends[_MEMBER + way, e]
    gain, tier = radio.d2d_gain[sender, receiver], float32(ends[_TIER, e])
    others_w = from_others(
        radio.interference_w,
        radio.phone_activity.emission_w,
        radio,
        ends[_CELL, e],
        tier,
        receiver,
        sender,
        gain,
    )
    return sidelink.power_w(p, users, sender, gain) * gain, p.noise_d2d_w + others_w


@loop
@hot
def _disturb(
    p: Params,
    users: Users,
    radio: RadioState,
    ends: np.ndarray,
    watts: np.ndarray,
    e: int,
    sources: np.ndarray,
    work: np.ndarray,
) -> int:
    """List the `sources` that may matter to link e, and return their number.

    `work[0]` gets the PRBs that each would cost it, and `work[1]` its interference over the signal.
    """
    members, heads, k = ends[_MEMBER], ends[_HEAD], ends[_CELL, e]
    i, j, count = members[e], heads[e], 0
    (down_w, down_noise_w), (up_w, up_noise_w) = (
        _budget(p, users, radio, ends, e, int64(0)),
        _budget(p, users, radio, ends, e, int64(1)),
    )
    down_bps, up_bps, to_member, to_head = (
        users.rate_dl_bps[i],
        users.rate_ul_bps[i],
        radio.d2d_gain[i],
        radio.d2d_gain[j],
    )
    most_down_w = _tolerated_w(p, down_bps, down_w, down_noise_w)
    most_up_w = _tolerated_w(p, up_bps, up_w, up_noise_w)
    extra, worst, down, up = work[0], work[1], work[2], work[3]
    for s in range(watts.shape[1]):
        m, h = np.uint64(members[s]), np.uint64(heads[s])
        at_member = watts[0, s] * to_member[h] + watts[1, s] * to_member[m]
        at_head = watts[0, s] * to_head[h] + watts[1, s] * to_head[m]
        if (at_member > most_down_w) | (at_head > most_up_w):
            together = members[s] != i and members[s] != j and heads[s] != i
            if together and ends[_CELL, s] != k and ends[_TIER, s] == ends[_TIER, e]:
                down[count], up[count] = down_w / (down_noise_w + at_member), up_w / (up_noise_w + at_head)
                worst[count] = larger((down_bps > 0) * at_member / down_w, (up_bps > 0) * at_head / up_w)
                sources[count] = s
                count += 1
    down[count], up[count] = down_w / down_noise_w, up_w / up_noise_w  # the link alone
    link_cost(p, 1.0, down[: count + 1])
    link_cost(p, 1.0, up[: count + 1])
    for c in range(count):
        extra[c] = down_bps * (down[c] - down[count]) + up_bps * (up[c] - up[count])
    return count


@loop
def _drop_under(least_prbs: float, out: np.ndarray) -> int:
    """Move the conflicts that cost more than this to the front of `out`, and return their number."""
    count = 0
    for row in range(len(out)):
        for column in range(COLUMNS):
            out[count, column] = out[row, column]
        count += out[row, EXTRA_PRBS] > least_prbs
    return count


@kernel
def find_conflicts(
    p: Params, users: Users, cells: Cells, radio: RadioState, index: np.ndarray, out: np.ndarray
) -> int:
    """List the conflicts among the (N, K) candidates in `out`, (rows, COLUMNS), and return their number.

    They are ordered by victim, and then as the sources are. If they do not fit, LEAST_PRBS is doubled until they do.
    """
    ends, watts, n_links = _list_sources(p, users, cells, radio, index)
    sources, work = np.empty(watts.shape[1], np.int64), np.empty((4, watts.shape[1]))
    least_prbs, count = LEAST_PRBS, 0
    for e in range(n_links):
        for s in range(_disturb(p, users, radio, ends, watts, e, sources, work)):
            while work[0, s] > least_prbs and count == len(out):
                least_prbs *= 2
                count = _drop_under(least_prbs, out)
            if work[0, s] > least_prbs:
                out[count, VICTIM], out[count, SOURCE] = ends[_CHOICE, e], ends[_CHOICE, sources[s]]
                out[count, EXTRA_PRBS], out[count, INTERFERENCE] = work[0, s], work[1, s]
                count += 1
    return count
