"""The PRBs that D2D links of different cells cost each other through interference, by measured channel gains."""

import math

import numpy as np

from d2d_gym.baselines.common.offers import Offers
from d2d_gym.jit import formula, int64, kernel, loop
from d2d_gym.network.interference.conflicts import unmeasured_w
from d2d_gym.network.interference.sidelink import power_w
from d2d_gym.network.params import Params
from d2d_gym.network.rows import Cells, Users, was_link
from d2d_gym.network.state import RadioState


@formula
def _direction(users: Users, offers: Offers, e: int, up: int) -> tuple[int, int, float]:
    """The sender, the receiver and the PRBs of link e, from head to member (`up` is 0) or back (`up` is 1)."""
    i, j = offers.member[e], offers.head[e]
    prbs = users.rate_bps[up, i] * offers.phi[e]
    return (i, j, prbs) if up else (j, i, prbs)


@formula
def _under(p: Params, phi: float, prbs: float, added_over_signal: float) -> float:
    """The additional PRBs that a flow of this cost needs, by eq. (1), under more interference."""
    bits = 1 / (phi * p.shannon_hz)
    sinr = 1 / (1 / (2**bits - 1) + added_over_signal)
    return prbs * (bits / math.log2(1 + max(sinr, p.sinr_outage)) - 1)


@loop
def _extra_prbs(
    p: Params, users: Users, band_prbs: float, gain: np.ndarray, offers: Offers, victim: int, source: int
) -> float:
    """The additional PRBs that link `victim` needs once link `source` is on the air."""
    extra = 0.0
    for up in range(2):
        sender, receiver, prbs = _direction(users, offers, victim, up)
        if prbs > 0:
            heard_w = 0.0
            for its_up in range(2):
                other, peer, its_prbs = _direction(users, offers, source, its_up)
                share = min(its_prbs / band_prbs, 1.0)
                heard_w += share * power_w(p, users, other, gain[other, peer]) * gain[other, receiver]
            signal_w = power_w(p, users, sender, gain[sender, receiver]) * gain[sender, receiver]
            extra += _under(p, offers.phi[victim], prbs, heard_w / signal_w)
    return extra


@loop
def conflict_prbs(
    p: Params,
    users: Users,
    cells: Cells,
    gain: np.ndarray,
    offers: Offers,
    e: int,
    granted: np.ndarray,
) -> float:
    """The PRBs that offer e and the `granted` ones would cost each other. `gain` is `Air.d2d_gain`.

    Two links that both existed in the last step are skipped: their measured costs already include each other.
    """
    k, total = int64(users.serving[offers.head[e]]), 0.0
    kept = was_link(users, offers.member[e], offers.head[e])
    for g in granted:
        q = int64(users.serving[offers.head[g]])
        measured = kept and was_link(users, offers.member[g], offers.head[g])
        if q != k and cells.tier[q] == cells.tier[k] and not measured:
            total += _extra_prbs(p, users, cells.prbs[q], gain, offers, e, g)
            total += _extra_prbs(p, users, cells.prbs[k], gain, offers, g, e)
    return total


@kernel
def exposure_prbs(
    params: np.ndarray, users: Users, cells: Cells, radio: RadioState, offers: Offers, former_members: float
) -> np.ndarray:
    """The PRBs that each offer loses to direct users' uplinks that the measurements do not hold yet.

    The uplink of a user who was a member counts with the weight `former_members`, since it may be one again.
    """
    p, prbs, emitted_w = params[0], np.zeros(len(offers.head)), np.empty(len(users.present))
    for i in range(len(emitted_w)):
        emitted_w[i] = unmeasured_w(p, users, cells, radio, i) * (
            former_members if users.last_link[i] else 1.0
        )
    loud = np.flatnonzero(emitted_w)
    for e in range(len(prbs)):
        k = int64(users.serving[offers.head[e]])
        for up in range(2):
            (sender, receiver, needed), heard_w = _direction(users, offers, e, up), 0.0
            for u in loud:
                q = int64(users.serving[u])
                if q != k and cells.tier[q] == cells.tier[k] and u != offers.member[e]:
                    heard_w += emitted_w[u] * radio.d2d_gain[receiver, u]
            gain = radio.d2d_gain[sender, receiver]
            prbs[e] += _under(p, offers.phi[e], needed, heard_w / (power_w(p, users, sender, gain) * gain))
    return prbs
