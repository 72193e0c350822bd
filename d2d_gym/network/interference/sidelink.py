"""D2D links where a scenario `needs_gains`: which exist, their power, their measured cost, and the candidates."""

import math

import numpy as np

from d2d_gym.jit import boolean, float32, formula, hot, int64, kernel, loop, single, trailing_zeros
from d2d_gym.network.interference.measured import from_others
from d2d_gym.network.params import Params
from d2d_gym.network.radio.geometry import rough_m2, wrapped_m2
from d2d_gym.network.radio.link_budget import larger, link_cost, smaller
from d2d_gym.network.radio.math64 import bits_of, from_bits
from d2d_gym.network.result import empty_links
from d2d_gym.network.rows import Cells, Links, Users, was_link
from d2d_gym.network.state import Gains, RadioState

_BLOCK = 2048  # Pairs are costed this many at a time, so that memory does not grow with their number.
_INDEX = (1 << 15) - 1  # A sort key is a cost with the pair's place in these low bits, which avoids branches.


@formula
@hot
def _most_w(p: Params, users: Users, i: int) -> float:
    """User i's highest D2D power per PRB. Its uplink power caps it, so that it cannot drown others at its site."""
    return smaller(p.d2d_over_uplink * users.ul_power_w[i], p.d2d_w) if p.power_control else p.d2d_w


@formula
@hot
def power_w(p: Params, users: Users, i: int, gain: float) -> float:
    """Open-loop power control: the watts for each PRB with which user i sends over a D2D link of this gain."""
    most_w = _most_w(p, users, i)
    return smaller(p.d2d_target_w / gain, most_w) if p.power_control else most_w


@formula
def linked(p: Params, users: Users, radio: RadioState | Gains, i: int, j: int) -> bool:
    """Whether two users are in range and hear each other over the noise. No action changes that."""
    distance_m2 = wrapped_m2(users.x_m[i] - users.x_m[j], users.y_m[i] - users.y_m[j], p.wrap_x, p.wrap_y)
    signal_w = smaller(_most_w(p, users, i), _most_w(p, users, j)) * radio.d2d_gain[i, j]
    return (distance_m2 <= p.d2d_range_m2) & (signal_w >= p.sinr_outage * p.noise_d2d_w)


@loop
@single
def _flag_likely(p: Params, i: int, places: np.ndarray, gain: np.ndarray, flags: np.ndarray) -> None:
    """A quick `linked` from user i to all, in `float32`: 2 for a link, 0 for none, 1 if too close to call."""
    x, y, most_w, wrap_x, wrap_y = places[0], places[1], places[2], float32(p.wrap_x), float32(p.wrap_y)
    own_x, own_y, own_w, range_m = x[i], y[i], most_w[i], float32(math.sqrt(p.d2d_range_m2))
    slack_m = 0.001 * range_m + 1e-6 * (abs(own_x) + abs(own_y)) + 0.01
    slack_m2 = slack_m * (2.0 * range_m + slack_m) + 2e-6 * (wrap_x * wrap_x + wrap_y * wrap_y)
    outer_m2, inner_m2 = range_m * range_m + slack_m2, range_m * range_m - slack_m2
    least_w = float32(p.sinr_outage * p.noise_d2d_w)
    for j in range(len(gain)):
        distance_m2 = rough_m2(x[j] - own_x, y[j] - own_y, wrap_x, wrap_y)
        signal_w = gain[j] * smaller(most_w[j], own_w)
        likely = (distance_m2 <= outer_m2) & (signal_w >= 0.999 * least_w)
        sure = (distance_m2 < inner_m2) & (signal_w > 1.001 * least_w)
        flags[j] = np.uint8(likely) + np.uint8(sure)


@kernel
def _list_links(
    p: Params,
    users: Users,
    radio: RadioState,
    first: int,
    idle_too: bool,
    member: np.ndarray,
    head: np.ndarray,
) -> tuple[int, int]:
    """List the links of members from `first` on while they fit. Return the next member and the links' number.

    Unless `idle_too`, a user is skipped if it has no traffic and was no member, since it has nothing to gain or keep.
    """
    n, width = radio.d2d_gain.shape
    count = int64(0)
    places, words = np.zeros((3, width), np.float32), np.empty(width // 8, np.int64)
    for i in range(n):
        places[0, i], places[1, i] = users.x_m[i] - p.centre_x, users.y_m[i] - p.centre_y
        places[2, i] = _most_w(p, users, i)
    flags, gain = words.view(np.uint8), radio.d2d_gain
    for i in range(first, n):
        if count + n > len(head):
            return i, count
        if idle_too or users.rate_dl_bps[i] + users.rate_ul_bps[i] > 0 or users.last_link[i]:
            _flag_likely(p, i, places, gain[i], flags)
            count = _list_flagged(p, users, radio, i, words, member, head, count)
    return n, count


@loop
@hot
def _list_flagged(
    p: Params,
    users: Users,
    radio: RadioState,
    i: int,
    words: np.ndarray,
    member: np.ndarray,
    head: np.ndarray,
    count: int,
) -> int:
    """Append user i's flagged links and return the new count. Few are flagged, so eight are read as one word."""
    for w in range(len(words)):
        word = words[w]
        while word:
            bit, word = trailing_zeros(word), word & (word - 1)
            if bit & 1 or linked(p, users, radio, i, 8 * w + (bit >> 3)):
                member[count], head[count] = i, 8 * w + (bit >> 3)
                count += 1
    return count


@formula
@hot
def weigh(p: Params, users: Users, i: int, j: int, gain: float, links: Links, e: int) -> None:
    """Fill the other rows of link e, between member i and head j, from its cost φ in each direction."""
    dl_bps, ul_bps = users.rate_dl_bps[i], users.rate_ul_bps[i]
    down, up = dl_bps * links.phi_down[e], ul_bps * links.phi_up[e]
    links.phi_mean[e] = (down + up) / (dl_bps + ul_bps) if dl_bps + ul_bps > 0 else links.phi_down[e]
    links.head_radiated_w[e], links.member_radiated_w[e] = (
        down * power_w(p, users, j, gain),
        up * power_w(p, users, i, gain),
    )


@loop
@hot
def _cost_both_ways(
    p: Params,
    users: Users,
    cells: Cells,
    radio: RadioState,
    member: np.ndarray,
    head: np.ndarray,
    links: Links,
) -> None:
    for e in range(len(head)):
        i, j = member[e], head[e]
        k, gain = int64(users.serving[j]), radio.d2d_gain[i, j]
        at_member = from_others(
            radio.interference_w, radio.phone_activity.emission_w, radio, k, cells.tier[k], i, j, gain
        )
        at_head = from_others(
            radio.interference_w, radio.phone_activity.emission_w, radio, k, cells.tier[k], j, i, gain
        )
        links.phi_down[e] = power_w(p, users, j, gain) * gain / (p.noise_d2d_w + at_member)
        links.phi_up[e] = power_w(p, users, i, gain) * gain / (p.noise_d2d_w + at_head)
    link_cost(p, 1.0, links.phi_down[: len(head)])
    link_cost(p, 1.0, links.phi_up[: len(head)])


@loop
def price_pairs(
    p: Params,
    users: Users,
    cells: Cells,
    radio: RadioState,
    member: np.ndarray,
    head: np.ndarray,
    links: Links,
) -> None:
    """Fill `links` with the measured costs of these linked pairs. A link uses the PRBs of its head's cell."""
    _cost_both_ways(p, users, cells, radio, member, head, links)
    for e in range(len(head)):
        weigh(p, users, member[e], head[e], radio.d2d_gain[member[e], head[e]], links, e)


@kernel
def phi_matrix(params: np.ndarray, users: Users, cells: Cells, radio: RadioState) -> np.ndarray:
    """(N, N): the measured φ from each member to each head; inf where there is no link."""
    p, n = params[0], len(users.present)
    first = int64(0)
    member, head = np.empty(_BLOCK + n, np.int64), np.empty(_BLOCK + n, np.int64)
    link = empty_links(_BLOCK + n)
    phi = np.full((n, n), math.inf)
    while first < n:
        first, count = _list_links(p, users, radio, first, boolean(True), member, head)
        price_pairs(p, users, cells, radio, member[:count], head[:count], link)
        for e in range(count):
            phi[member[e], head[e]] = link.phi_mean[e]
    return phi


@kernel
def find_candidates(
    p: Params, users: Users, cells: Cells, radio: RadioState, index: np.ndarray, best: Links
) -> None:
    """Fill `index`, (N, K), with each user's heads from the largest measured gain down, and -1 after the last.

    `best`, of length N · K, gets their links. Every link is tried, since the nearest phone need not be the best.
    With `gaining_candidates`, only links that gain or were in use in the last step are listed.
    """
    n, n_candidates = index.shape
    first = int64(0)
    member, head = np.empty(_BLOCK + n, np.int64), np.empty(_BLOCK + n, np.int64)
    link = empty_links(_BLOCK + n)
    keys = np.empty(n_candidates)
    index[:] = -1
    while first < n:
        first, count = _list_links(p, users, radio, first, p.gaining == 0, member, head)
        _cost_both_ways(p, users, cells, radio, member[:count], head[:count], link)
        e = 0
        while e < count:
            i, start = member[e], e
            offered = users.rate_dl_bps[i] + users.rate_ul_bps[i]
            down = users.rate_dl_bps[i] / offered if offered > 0 else 1.0
            keys[:] = math.inf
            listed = 0
            own = math.inf  # the cost under which a link is listed
            if p.gaining:
                own = down * users.phi_dl[i] + (1 - down) * users.phi_ul[i] if offered > 0 else 0.0
            if p.gaining and p.file_traffic:
                own = users.phi_dl[i]
            while e < count and member[e] == i:
                j = head[e]
                cost = down * (link.phi_down[e] + users.phi_dl[j]) + (1 - down) * (
                    link.phi_up[e] + users.phi_ul[j]
                )
                if p.file_traffic:  # A file goes at the slower hop. The link in use comes first.
                    cost = 0.0 if was_link(users, i, j) else larger(link.phi_down[e], users.phi_dl[j])
                if cost < own or was_link(users, i, j):
                    key = from_bits(bits_of(cost) & ~_INDEX | e - start)
                    listed += 1
                    for k in range(n_candidates):
                        keys[k], key = smaller(keys[k], key), larger(keys[k], key)
                e += 1
            for k in range(smaller(n_candidates, listed)):
                chosen, slot = start + (bits_of(keys[k]) & _INDEX), i * n_candidates + k
                j = index[i, k] = head[chosen]
                best.phi_down[slot], best.phi_up[slot] = link.phi_down[chosen], link.phi_up[chosen]
                weigh(p, users, i, j, radio.d2d_gain[i, j], best, slot)
