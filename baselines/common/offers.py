"""The links that a rule chooses from, each with what it is worth by the network's measurements."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.common.links import FEWER_PAIRS, MAX_BYTES
from d2d_gym.errors import InputError, suggest
from d2d_gym.fields import check_number
from d2d_gym.jit import formula, kernel
from d2d_gym.network.demand import route_prbs, service_charge
from d2d_gym.network.pairs import Pairs, scan_pairs
from d2d_gym.network.rows import Users, was_link
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario

_MOST_OFFERS = MAX_BYTES // 256  # An offer takes 256 bytes at the peak of a decision.
# This bonus keeps a member without traffic on its link, which spares the signalling when its next session starts.
_TIE_PRBS = 1e-6


class Margins(NamedTuple):
    """Corrections to a link's measured gain. The defaults only subtract a new link's signalling."""

    new_margin: float = 0.0  # subtracted for a new link, as a share of its member's direct PRBs
    kept_margin: float = 0.0  # the same for a link of the last step; the difference is the hysteresis
    crossing_margin: float = 0.0  # the same, on top of those, if the head is in another cell
    d2d_margin: float = 0.0  # subtracted as a share of the D2D link's own PRBs
    uplink_margin: float = 0.0  # the same for the uplink PRBs saved, where interference changes fastest
    setup: float = 1.0  # weight of a new link's signalling
    new_harm: float = 0.0  # weight of `harm_prbs` for a new link
    kept_harm: float = 0.0  # the same for a link of the last step
    relief: float = 0.0  # weight of `relief_prbs`
    # Harm and relief are first-order estimates, which can be a hundred times too large. So each saturates at
    # this multiple of the member's direct PRBs.
    harm_cap: float = 2.0
    relief_cap: float = 0.5
    # The rest acts under `phone_limits` alone.
    service: float = 0.0  # weight of the charge for the service that the two users would lose
    air_margin: float = 0.0  # PRBs subtracted, times the square of the head's air time in the uplink band
    download_margin: float = 0.0  # the same for the downlink
    crowding: float = 0.0  # subtracted for each PRB that the link brings into another cell, if that is full
    crowding_from: float = 0.5  # the share of that cell in use from which this margin rises

    def favour_kept(self, scenario: Scenario) -> bool:
        """Whether a link's worth depends on its having been there in the last step."""
        alike = self.new_margin == self.kept_margin and self.new_harm == self.kept_harm
        return not alike or scenario.link_setup_prb_s > 0


class Offers(NamedTuple):
    """Pairs ordered by member and then by head."""

    start: np.ndarray  # (users + 1,) member i's offers are start[i]:start[i + 1]
    member: np.ndarray  # (offers,)
    head: np.ndarray  # (offers,)
    phi: np.ndarray  # (offers,) the D2D link's cost, in PRBs for each bit/s
    prbs: np.ndarray  # (offers,) saved, after the margins
    relay: np.ndarray  # (offers, 3) power added to the head, as in `PairPower.relay_draw`
    member_w: np.ndarray  # (offers,) the member's whole power

    def among(self, candidates: np.ndarray) -> "Offers":
        """The offers whose head is one of its member's (users, K) candidates."""
        kept = (candidates[self.member] == self.head[:, None]).any(axis=1)
        start = np.searchsorted(self.member[kept], np.arange(len(self.start)))
        return Offers(start, *(column[kept] for column in self[1:]))


def checked_options(policy: str, options: Mapping[str, Any], *kinds: Any) -> list[dict[str, float]]:
    """Check a policy's options, and split them into one dict for each of the named tuples in `kinds`."""
    known = [name for kind in kinds for name in kind._fields]
    for name in options.keys() - known:
        raise InputError(f"policy {policy!r} has no option {name!r}: {suggest(name, known)}")
    numbers = {name: float(check_number(name, value, -100, 100)) for name, value in options.items()}
    return [{name: value for name, value in numbers.items() if name in kind._fields} for kind in kinds]


@formula
def _saturated(value: float, cap: float) -> float:
    return value * abs(cap) / (abs(value) + abs(cap) + 1e-12)


@kernel
def _net_prbs(
    setup_prbs: float, users: Users, pairs: Pairs, harm: np.ndarray, relief: np.ndarray, m: Margins
) -> np.ndarray:
    prbs = np.empty(len(harm))
    for e in range(len(prbs)):
        i, j = pairs.member[e], pairs.head[e]
        direct_dl, direct_ul = route_prbs(users, i, i, 0.0)
        direct, d2d = direct_dl + direct_ul, (users.rate_dl_bps[i] + users.rate_ul_bps[i]) * pairs.phi[e]
        net = pairs.gain[e] + m.relief * _saturated(relief[e], m.relief_cap * direct) - m.d2d_margin * d2d
        net -= m.uplink_margin * (direct_ul - users.rate_ul_bps[i] * users.phi_ul[j])
        net -= m.crossing_margin * direct * (users.serving[i] != users.serving[j])
        harmed = _saturated(harm[e], m.harm_cap * direct)
        if was_link(users, i, j):
            prbs[e] = net - m.kept_margin * direct - m.kept_harm * harmed + _TIE_PRBS * (setup_prbs > 0)
        else:
            prbs[e] = net - m.new_margin * direct - m.new_harm * harmed - m.setup * setup_prbs
    return prbs


@kernel
def _limit_prbs(
    params: np.ndarray, users: Users, direct_prbs: float, pairs: Pairs, effects: np.ndarray, m: Margins
) -> np.ndarray:
    """What each pair loses by coming near the limits of its head, and of its head's cell."""
    p, prbs = params[0], np.empty(len(pairs.head))
    per_loss = service_charge(p, users) * direct_prbs / (p.saving_weight or 1.0)
    for e in range(len(prbs)):
        i, j = pairs.member[e], pairs.head[e]
        time_dl, time_ul, loss, used = effects[0, e], effects[1, e], effects[2, e], effects[3, e]
        brought = users.rate_dl_bps[i] * users.phi_dl[j] * (users.serving[i] != users.serving[j])
        fullness = max(used - m.crowding_from, 0.0) / max(1 - m.crowding_from, 1e-9)
        prbs[e] = m.service * per_loss * loss + m.crowding * brought * fullness
        prbs[e] += m.air_margin * time_ul**2 + m.download_margin * time_dl**2
    return prbs


def list_pairs(snapshot: Snapshot, every: bool = False) -> Pairs:
    """The last step's links and the pairs that would gain if D2D were free; with `every`, all pairs in range."""
    min_gain = -math.inf if every else 0.0
    pairs = Pairs(*scan_pairs(*snapshot.model, snapshot.users, min_gain, not every, _MOST_OFFERS))
    if (count := int(pairs.start[-1])) > _MOST_OFFERS:
        raise InputError(
            f"this policy would need over {MAX_BYTES / 2**30:g} GiB for {count:,} pairs: {FEWER_PAIRS}"
        )
    return pairs


def find_offers(snapshot: Snapshot, margins: Margins, every: bool = False) -> Offers:
    """The pairs of `list_pairs`, with what each is worth."""
    pairs = list_pairs(snapshot, every)
    weighed = margins.new_harm or margins.kept_harm or margins.relief
    harm, relief = snapshot.side_effects(pairs) if weighed else np.zeros((2, len(pairs.head)))
    prbs = _net_prbs(float(snapshot.params["setup_prbs"][0]), snapshot.users, pairs, harm, relief, margins)
    limited = margins.service or margins.air_margin or margins.download_margin or margins.crowding
    if limited and snapshot.scenario.phone_limits:
        effects = snapshot.limit_effects(pairs)
        prbs -= _limit_prbs(snapshot.params, snapshot.users, snapshot.prb_direct, pairs, effects, margins)
    power = snapshot.pair_power(pairs)
    return Offers(pairs.start, pairs.member, pairs.head, pairs.phi, prbs, power.relay_draw, power.member_w)
