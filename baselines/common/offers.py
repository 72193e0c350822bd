"""The links that a rule chooses from, each with what it is worth by the network's measurements."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from d2d_gym.baselines.common.links import MAX_BYTES, row_buffers
from d2d_gym.errors import InputError, suggest
from d2d_gym.fields import check_number
from d2d_gym.jit import formula, kernel
from d2d_gym.network import rows as R
from d2d_gym.network.demand import clustering_gain, route_prbs
from d2d_gym.network.pairs import Pairs, d2d_row
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario

_USUAL_HEADS = 16  # for each user; a denser network has its pairs listed again, once counted
_OFFER_BYTES = 256  # at the peak of a decision
_TIE_PRBS = (
    1e-6  # keeps a silent member on its link, which spares the signalling when its next session starts
)


class Margins(NamedTuple):
    """How a link's measured gain is corrected. The defaults take it at its word, less the link's signalling."""

    new_margin: float = 0.0  # taken off a new link, as a share of the PRBs that its member needs directly
    kept_margin: float = 0.0  # the same for a link of the last step; the difference is the hysteresis
    crossing_margin: float = 0.0  # the same, added where the head is in another cell
    d2d_margin: float = 0.0  # taken off as a share of the D2D link's own PRBs
    uplink_margin: float = 0.0  # and as a share of the uplink PRBs saved, whose interference changes fastest
    setup: float = 1.0  # weight of a new link's signalling
    new_harm: float = 0.0  # weight of `harm_prbs` for a new link
    kept_harm: float = 0.0  # and for a link of the last step
    relief: float = 0.0  # weight of `relief_prbs`
    # A first-order estimate can be a hundred times too large, so each levels off, at a multiple of the direct PRBs.
    harm_cap: float = 2.0
    relief_cap: float = 0.5

    def favour_kept(self, scenario: Scenario) -> bool:
        """Whether a link's worth depends on its having been there in the last step."""
        alike = self.new_margin == self.kept_margin and self.new_harm == self.kept_harm
        return not alike or scenario.link_setup_prb_s > 0


class Offers(NamedTuple):
    """Pairs ordered by member and then by head."""

    start: np.ndarray  # (users + 1,) member i's offers are start[i]:start[i + 1]
    member: np.ndarray  # (offers,)
    head: np.ndarray  # (offers,)
    phi: np.ndarray  # (offers,) of the D2D link
    prbs: np.ndarray  # (offers,) saved, after the margins
    relay: np.ndarray  # (offers, 3) draw added to the head
    member_w: np.ndarray  # (offers,) the member's whole power


def checked_options(policy: str, options: Mapping[str, Any], *kinds: Any) -> list[dict[str, float]]:
    """Sort a policy's options by the named tuples, `kinds`, whose fields they replace."""
    known = [name for kind in kinds for name in kind._fields]
    for name in options.keys() - known:
        raise InputError(f"policy {policy!r} has no option {name!r}: {suggest(name, known)}")
    numbers = {name: float(check_number(name, value, -100, 100)) for name, value in options.items()}
    return [{name: value for name, value in numbers.items() if name in kind._fields} for kind in kinds]


@kernel
def _list(
    params: np.ndarray, tables: np.ndarray, user: np.ndarray, every: bool, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Pairs`. Those beyond the first `size` are only counted, in `start`."""
    n, count = user.shape[1], 0
    start, (spare, row) = np.zeros(n + 1, np.int64), row_buffers(n)
    member, head = np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    gain, phi = np.empty(size + 1), np.empty(size + 1)
    for i in range(n):
        offered = user[R.RATE_DL, i] + user[R.RATE_UL, i]
        if every or offered > 0 or user[R.LAST_HEAD, i] > 0:
            d2d_row(params[0], tables, user, i, spare, row)
            for j in range(n):
                if row[j] < math.inf:
                    e = min(count, size)
                    member[e], head[e], gain[e], phi[e] = i, j, clustering_gain(user, i, j, row[j]), row[j]
                    count += every or gain[e] + offered * row[j] > 0 or user[R.LAST_HEAD, i] == j + 1
        start[i + 1] = count
    return start, member[:count], head[:count], gain[:count], phi[:count]


@formula
def _levelled(value: float, cap: float) -> float:
    return value * abs(cap) / (abs(value) + abs(cap) + 1e-12)


@kernel
def _net_prbs(
    setup_prbs: float, user: np.ndarray, pairs: Pairs, harm: np.ndarray, relief: np.ndarray, m: Margins
) -> np.ndarray:
    prbs = np.empty(len(harm))
    for e in range(len(prbs)):
        i, j = pairs.member[e], pairs.head[e]
        direct_dl, direct_ul = route_prbs(user, i, i, 0.0)
        direct, d2d = direct_dl + direct_ul, (user[R.RATE_DL, i] + user[R.RATE_UL, i]) * pairs.phi[e]
        net = pairs.gain[e] + m.relief * _levelled(relief[e], m.relief_cap * direct) - m.d2d_margin * d2d
        net -= m.uplink_margin * (direct_ul - user[R.RATE_UL, i] * user[R.PHI_UL, j])
        net -= m.crossing_margin * direct * (user[R.SERVING, i] != user[R.SERVING, j])
        harmed = _levelled(harm[e], m.harm_cap * direct)
        if user[R.LAST_HEAD, i] == j + 1:
            prbs[e] = net - m.kept_margin * direct - m.kept_harm * harmed + _TIE_PRBS * (setup_prbs > 0)
        else:
            prbs[e] = net - m.new_margin * direct - m.new_harm * harmed - m.setup * setup_prbs
    return prbs


def list_pairs(snapshot: Snapshot, every: bool = False) -> Pairs:
    """The links of the last step and those to a head with cheaper cellular links; with `every`, all in range."""
    room = snapshot.n_users * _USUAL_HEADS
    pairs = Pairs(*_list(*snapshot.model, snapshot.user, every, room))
    if (count := int(pairs.start[-1])) > room:
        if count * _OFFER_BYTES > MAX_BYTES:
            raise InputError(
                f"this policy would need over {MAX_BYTES / 2**30:g} GiB for {count:,} pairs: "
                "use fewer users, a larger area or a shorter d2d_range_m"
            )
        pairs = Pairs(*_list(*snapshot.model, snapshot.user, every, count))
    return pairs


def find_offers(snapshot: Snapshot, margins: Margins, every: bool = False) -> Offers:
    """The pairs of `list_pairs`, with what each is worth."""
    pairs = list_pairs(snapshot, every)
    weighed = margins.new_harm or margins.kept_harm or margins.relief
    harm, relief = snapshot.side_effects(pairs) if weighed else np.zeros((2, len(pairs.head)))
    prbs = _net_prbs(float(snapshot.params["setup_prbs"][0]), snapshot.user, pairs, harm, relief, margins)
    power = snapshot.pair_power(pairs)
    return Offers(pairs.start, pairs.member, pairs.head, pairs.phi, prbs, power.relay_draw, power.member_w)
