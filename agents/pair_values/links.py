"""The value networks' inputs for each pair: its terms, its link, its place in a draft, and who may disturb it."""

import math

import numpy as np

from d2d_gym.agents.pair_values.choice import Offers, Prices, added_excess, choose, gaining
from d2d_gym.agents.pair_values.inputs import PAIR, USER, View
from d2d_gym.jit import formula, int64, kernel
from d2d_gym.network.radio.geometry import wrapped_m2

# The terms of a pair's value, in PRBs, and the weight that each has before training: the first four make the
# measured gain less the signalling and the priced energy.
TERMS = {"gain": 1, "signalling": -1, "head": -1, "member": 1, "relief": 0, "harm": 0, "size": 0}
MEASURED = np.array(list(TERMS.values()), np.float32)
_LARGEST_PRBS = 50.0  # Harm and relief are first-order estimates, so they are clipped at a cell's whole band.
N_LINK, N_AROUND = 14, len(TERMS) + 10
N_CLASH_INPUTS = 2 * N_LINK + 7
_REACH_M = 250.0  # a link whose head is further than this from a member is taken not to disturb it
Wrap = tuple[float, float]

_X, _Y, _PRBS, _UL_POWER = USER["x_m"], USER["y_m"], USER["direct_prbs"], USER["ul_power_w"]
_DL, _UL = USER["rate_dl_bps"], USER["rate_ul_bps"]
_HEARD, _WAS_HEAD = USER["d2d_interference"], USER["was_head"]
_GAIN, _WAS_LINK, _PHI, _HARM = PAIR["gain_prbs"], PAIR["was_link"], PAIR["phi_d2d"], PAIR["harm_prbs"]
_RELIEF, _EXTRA, _SAVED = PAIR["relief_prbs"], PAIR["head_extra_w"], PAIR["member_saved_w"]
_N_TERMS = len(TERMS)


@kernel
def measure_terms(
    v: View, curves: np.ndarray, setup_prbs: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair: the slack that it takes from its head, what twice as much would cost in PRBs, and its `TERMS`."""
    count = len(v.member)
    who, spent = np.empty(3 * count, np.int64), np.empty(3 * count)
    for e in range(count):
        i, j = v.member[e], v.head[e]
        who[e], who[count + e], who[2 * count + e] = j, j, i
        spent[e] = v.pairs[e, _EXTRA] * v.per_watt[j]
        spent[count + e], spent[2 * count + e] = 2 * spent[e], -v.pairs[e, _SAVED] * v.per_watt[i]
    cost, terms = added_excess(curves, v.slack, who, spent), np.empty((count, _N_TERMS), np.float32)
    for e in range(len(cost)):
        cost[e] *= v.excess_prbs
    for e in range(count):
        pair, row, prbs = v.pairs[e], terms[e], v.users[v.member[e], _PRBS]
        limit = min(4 * prbs, _LARGEST_PRBS)
        row[0], row[1] = pair[_GAIN], setup_prbs * (1 - pair[_WAS_LINK])
        row[2], row[3] = cost[e], -cost[2 * count + e]
        row[4], row[5], row[6] = min(max(pair[_RELIEF], -limit), limit), min(pair[_HARM], limit), 0.25 * prbs
    return spent[:count], cost[count : 2 * count], terms


@formula
def _apart_m2(users: np.ndarray, a: int, b: int, wrap: Wrap) -> float:
    return wrapped_m2(users[a, _X] - users[b, _X], users[a, _Y] - users[b, _Y], wrap[0], wrap[1])


@formula
def _decades(value: float, usual: float) -> float:
    """log10 of a value over the usual one, with a floor of -3."""
    return math.log10(max(value, 0.0) / usual + 1e-3)


@kernel
def describe_links(v: View, wrap: Wrap) -> np.ndarray:
    """(P, N_LINK): what decides how much each pair's link disturbs others, and suffers from them."""
    out, users = np.empty((len(v.member), N_LINK), np.float32), v.users
    for e in range(len(out)):
        i, j, pair, row = v.member[e], v.head[e], v.pairs[e], out[e]
        row[0] = _decades(_apart_m2(users, i, j, wrap), 60.0**2)
        row[1], row[2] = _decades(users[j, _UL_POWER], 1e-4), _decades(users[i, _UL_POWER], 1e-4)
        row[3], row[4] = 2 * _decades(pair[_PHI], 1.5e-6), 0.5 * _decades(users[i, _DL], 5e5)
        row[5], row[6], row[7] = users[i, _UL] > 0, pair[_WAS_LINK], users[j, _WAS_HEAD]
        row[8], row[9] = 0.5 * _decades(users[i, _HEARD], 1.0), 0.5 * _decades(pair[_HARM], 1.0)
        row[10] = _decades(v.excess_prbs * v.per_watt[j], 100.0)
        row[11], row[12] = min(max(5 * v.slack[j], -1.0), 3.0), _decades(users[i, _PRBS], 4.0)
        row[13] = v.cell[i] == v.cell[j]
    return out


@kernel
def surroundings(
    v: View,
    curves: np.ndarray,
    terms: np.ndarray,
    measured: np.ndarray,
    spent: np.ndarray,
    of_two: np.ndarray,
) -> np.ndarray:
    """(P, N_AROUND): each pair's terms, and its relation to a draft that is granted by the `measured` values.

    After the terms come: 0, the measured value; 1, `of_two`, the cost of twice its head's energy; 2 and 3, the slack
    of its member and its head; 4, whether it is in the draft; 5 and 6, the PRBs that the draft's other pairs take off
    its member's cell and its head's; 7 to 9, the gains of those that share its head, use its head as their member,
    or use its member as their head.
    """
    out, cell, best = np.zeros((len(v.member), N_AROUND), np.float32), v.cell, gaining(measured)
    no_clash = np.empty((len(best), 0), np.float32)
    offers = Offers(v.member[best], v.head[best], measured[best], spent[best], no_clash)
    draft = best[choose(offers, Prices(curves, v.slack, v.excess_prbs), int64(0))]
    for e in range(len(out)):
        i, j, row = v.member[e], v.head[e], out[e, _N_TERMS:]
        for f in range(_N_TERMS):
            out[e, f] = terms[e, f]
        row[0], row[1], row[2], row[3] = measured[e], of_two[e], 5 * v.slack[i], 5 * v.slack[j]
        for d in draft:
            m, h = v.member[d], v.head[d]
            row[4] += d == e
            if m != i:
                prbs, gain = v.users[m, _PRBS], v.pairs[d, _GAIN]
                row[5] += 0.1 * (prbs * (cell[m] == cell[i]) - (prbs - gain) * (cell[h] == cell[i]))
                row[6] += 0.1 * (prbs * (cell[m] == cell[j]) - (prbs - gain) * (cell[h] == cell[j]))
                row[7] += gain * (h == j)
                row[8] += gain * (m == j)
                row[9] += gain * (h == i)
    return out


@kernel
def find_clashes(
    v: View, links: np.ndarray, victims: np.ndarray, sources: np.ndarray, wrap: Wrap
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each pair of `sources` that could form together with one of `victims` and interfere with it.

    Returns their places in those two arrays, and a row of N_CLASH_INPUTS for each. Links of one cell never interfere.
    """
    found, users = [(0, 0)][:0], v.users
    for a in range(len(victims)):
        i, j = v.member[victims[a]], v.head[victims[a]]
        for b in range(len(sources)):
            m, h = v.member[sources[b]], v.head[sources[b]]
            compatible = v.cell[h] != v.cell[j] and m != i and m != j and h != i
            if compatible and _apart_m2(users, h, i, wrap) < _REACH_M**2:
                found.append((a, b))
    places, rows = np.empty((2, len(found)), np.int64), np.zeros((len(found), N_CLASH_INPUTS), np.float32)
    for c in range(len(found)):
        places[0, c], places[1, c] = found[c]
        e, d, row = victims[places[0, c]], sources[places[1, c]], rows[c]
        i, j, m, h = v.member[e], v.head[e], v.member[d], v.head[d]
        for f in range(N_LINK):
            row[7 + f], row[7 + N_LINK + f] = links[e, f], links[d, f]
        row[0] = _decades(_apart_m2(users, h, i, wrap), 100.0**2)
        row[1] = _decades(_apart_m2(users, m, i, wrap), 100.0**2)
        row[2] = _decades(_apart_m2(users, m, j, wrap), 100.0**2)
        # If one user is a candidate of the other, their link's cost shows the channel between them.
        for k in range(v.listed.shape[1]):
            if v.listed[i, k] == h:
                row[3], row[4] = 1.0, 2 - 2 * v.listed_phi[i, k]
            if v.listed[h, k] == i:
                row[5], row[6] = 1.0, 2 - 2 * v.listed_phi[h, k]
    return places[0], places[1], rows
