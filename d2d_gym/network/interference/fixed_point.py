"""Interference that follows the load: the fixed point of one band (Siomina and Yuan, arXiv 1201.4116).

A flow is the traffic over one link in one direction. It needs more PRBs the more interference it meets, and
interferes by the share of the band that it occupies. Links of one cell are orthogonal.
An overloaded cell fills its band, and its flows share it in proportion. Under `phone_limits` what a flow occupies
depends on both bands, and `settle_limited` solves them together.
"""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.jit import Row, Table, formula, hot, int64, kernel, loop
from d2d_gym.network.interference.phone_limits import Flows, share_out
from d2d_gym.network.params import Params
from d2d_gym.network.radio.link_budget import larger, link_cost, smaller
from d2d_gym.network.radio.math64 import log2
from d2d_gym.network.state import LANES

TOLERANCE = 1e-5  # the iteration ends when no flow's PRBs change by more than this share
MAX_ITERATIONS = 2000
_PATIENCE = 40  # iterations after which a flow that still swings is damped
_LN_2 = 0.6931471805599453


class Ends(Table, dtype=np.int64):
    """Where each flow of a band comes from and goes to."""

    source, receiver, cell = Row(), Row(), Row()
    kind, user = Row(), Row()  # under which `phone_limits.Flows` lists it


class FlowRadio(Table):
    """Each flow's traffic and link budget. `settle` fills the SINR and φ."""

    rate_bps = Row()
    power_w, signal_w, noise_w = Row(), Row(), Row()  # on each PRB: sent, received, and of noise
    sinr, phi = Row(), Row()
    next_phi = Row()  # of the iteration under way


class Band(NamedTuple):
    """F flows from some sources to some receivers."""

    size: int  # F, without the padding
    ends: Ends
    flow: FlowRadio
    gain: np.ndarray  # (sources, receivers) float32; 0 inside a cell and between tiers
    emission: np.ndarray  # (sources,) watts for each PRB, averaged over the band; `settle` fills it


_END_ROWS, _FLOW_ROWS = Ends.n_rows, FlowRadio.n_rows


@kernel
def empty_band(n_flows: int, n_sources: int, n_receivers: int) -> Band:
    """A band to fill in. Flows and receivers are padded to a multiple of LANES with silent ones."""
    width = -(-n_flows // LANES) * LANES
    band = Band(
        n_flows,
        Ends(np.zeros((_END_ROWS, width), np.int64)),
        FlowRadio(np.zeros((_FLOW_ROWS, width))),
        np.zeros((n_sources, -(-larger(n_receivers, int64(1)) // LANES) * LANES), np.float32),
        np.zeros(n_sources),
    )
    band.flow.noise_w[:] = 1.0
    return band


@formula
def add_flow(
    band: Band,
    f: int,
    ends: tuple[int, int, int, int, int],
    rate_bps: float,
    power_w: float,
    gain: float,
    noise_w: float,
) -> None:
    """Describe flow f. `ends` are its source, receiver, cell, kind and user."""
    for row in range(len(ends)):
        band.ends.array[row, f] = ends[row]
    band.flow.rate_bps[f] = rate_bps
    band.flow.power_w[f], band.flow.signal_w[f], band.flow.noise_w[f] = power_w, power_w * gain, noise_w


@loop
def _occupy(band: Band, prbs: np.ndarray, load: np.ndarray) -> None:
    """Each source's emission, from the PRBs that its flows need."""
    source, cell = band.ends.source, band.ends.cell
    rate, power, phi = band.flow.rate_bps, band.flow.power_w, band.flow.phi
    load[:], band.emission[:] = 0.0, 0.0
    for f in range(len(rate)):
        load[np.uint64(cell[f])] += rate[f] * phi[f]
    for k in range(len(load)):
        load[k] = 1 / larger(load[k], prbs[k])
    for f in range(len(rate)):
        band.emission[np.uint64(source[f])] += power[f] * rate[f] * phi[f] * load[np.uint64(cell[f])]


@loop
def _interfere(band: Band, interference_w: np.ndarray) -> None:
    """The interference at each receiver. Four sources at a time keep the sum in registers."""
    interference_w[:] = 0.0
    gain, emission, last = band.gain, band.emission, len(band.emission) - 1
    for s in range(0, last + 1, 4):
        s1, s2, s3 = smaller(s + 1, last), smaller(s + 2, last), smaller(s + 3, last)
        g0, g1, g2, g3 = gain[s], gain[s1], gain[s2], gain[s3]
        e0, e1 = np.float32(emission[s]), np.float32(emission[s1] * (s1 > s))
        e2, e3 = np.float32(emission[s2] * (s2 > s1)), np.float32(emission[s3] * (s3 > s2))
        for r in range(len(interference_w)):
            interference_w[r] += (e0 * g0[r] + e1 * g1[r]) + (e2 * g2[r] + e3 * g3[r])


@loop
def _respond(p: Params, band: Band, interference_w: np.ndarray, iteration: int) -> float:
    """Set each flow's SINR and φ under this interference. Return the largest relative change, or inf.

    Until a cell overloads, loads only rise and reach the least fixed point. Beyond that a flow can swing, and is then
    damped. The CQI table's steps may leave no fixed point at all: there a swinging flow keeps its more robust level.
    """
    receiver, signal, noise = band.ends.receiver, band.flow.signal_w, band.flow.noise_w
    sinr, phi, new = band.flow.sinr, band.flow.phi, band.flow.next_phi
    for f in range(len(phi)):
        new[f] = interference_w[np.uint64(receiver[f])]
    for f in range(len(phi)):
        new[f] = sinr[f] = signal[f] / (noise[f] + new[f])
    link_cost(p, 1.0, new)
    unsettled = falling = 0
    for f in range(len(phi)):
        unsettled += abs(new[f] - phi[f]) > TOLERANCE * new[f]
        falling += phi[f] - new[f] > TOLERANCE * new[f]
    if iteration >= _PATIENCE and falling:
        for f in range(len(phi)):
            new[f] = larger(new[f], phi[f]) if p.cqi else 0.5 * (new[f] + phi[f])
        unsettled -= falling if p.cqi else 0
    done = unsettled == 0 or iteration == MAX_ITERATIONS - 1
    change = 0.0
    for f in range(len(phi) if done else 0):
        change = larger(abs(1 - phi[f] / new[f]), change)
    for f in range(len(phi)):
        phi[f] = new[f]
    return change if done else math.inf


@kernel
def settle(p: Params, band: Band, prbs: np.ndarray) -> float:
    """Iterate from silence to the fixed point; return the last relative change. `prbs` is each cell's capacity.

    Starting from silence makes the result a function of this step alone.
    """
    interference_w = np.zeros(band.gain.shape[1], np.float32)
    load = np.empty(len(prbs))
    for iteration in range(MAX_ITERATIONS):
        change = _respond(p, band, interference_w, iteration)
        _occupy(band, prbs, load)
        if change < math.inf:
            break
        _interfere(band, interference_w)
    return change


@loop
@hot
def _ask(band: Band, flows: Flows) -> None:
    for f in range(band.size):
        flows.prbs[band.ends.kind[f], band.ends.user[f]] = band.flow.rate_bps[f] * band.flow.phi[f]


@loop
@hot
def _send(band: Band, flows: Flows, prbs: np.ndarray) -> None:
    """Each source's emission, from the PRBs that its flows get."""
    band.emission[:] = 0.0
    for f in range(band.size):
        kind, i = band.ends.kind[f], band.ends.user[f]
        share_of_band = flows.prbs[kind, i] * flows.sent[kind, i] / prbs[band.ends.cell[f]]
        band.emission[band.ends.source[f]] += band.flow.power_w[f] * share_of_band


@kernel
def settle_limited(p: Params, down: Band, up: Band, flows: Flows, prbs: np.ndarray) -> float:
    """`settle` for both bands at once, where a flow occupies only what its phone and its cell let through."""
    at_users_w, in_uplink_w = np.zeros(down.gain.shape[1], np.float32), np.zeros(up.gain.shape[1], np.float32)
    for iteration in range(MAX_ITERATIONS):
        change = larger(_respond(p, down, at_users_w, iteration), _respond(p, up, in_uplink_w, iteration))
        _ask(down, flows)
        _ask(up, flows)
        share_out(p, flows, prbs)
        _send(down, flows, prbs)
        _send(up, flows, prbs)
        if change < math.inf:
            break
        _interfere(down, at_users_w)
        _interfere(up, in_uplink_w)
    return change


@formula
def sensitivity(p: Params, band: Band, f: int) -> float:
    """The extra PRBs that a settled flow needs for each watt of interference: the slope of eq. (1)."""
    sinr, prbs = band.flow.sinr[f], band.flow.rate_bps[f] * band.flow.phi[f]
    if not p.sinr_outage < sinr < p.sinr_cap:
        return 0.0
    return prbs * sinr * sinr / (band.flow.signal_w[f] * (1 + sinr) * _LN_2 * log2(1 + sinr))
