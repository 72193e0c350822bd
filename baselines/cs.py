"""CS, the paper's outside benchmark: a reconstruction from the two sentences that describe it."""

import numpy as np

from d2d_gym.baselines.common.greedy import largest_first
from d2d_gym.baselines.common.links import check_room, link_phi
from d2d_gym.baselines.common.observed import USE_ASSIGN
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.errors import InputError
from d2d_gym.fields import check_number
from d2d_gym.network.grants import assignment
from d2d_gym.network.interference import sidelink
from d2d_gym.network.pairs import Pairs
from d2d_gym.network.result import empty_links
from d2d_gym.network.snapshot import Snapshot

THRESHOLDS_DB = (4.73, 2.84)  # the two that the paper tries
_BLOCK = 2**18  # pairs judged at once, which keeps the temporary arrays to some tens of megabytes


def _weaker_hop_sinr(snapshot: Snapshot, pairs: Pairs) -> np.ndarray:
    """The lower of the head's downlink SINR and the D2D link's SINR, for each pair.

    The latter follows from the link's cost φ by eq. (1), with the SINR cap and the CQI table switched off. Of the
    link's two directions, the weaker one that carries traffic counts.
    """
    params = snapshot.model.params.copy()
    params["cqi"], params["sinr_cap"] = 0, 1e30
    if not snapshot.scenario.needs_gains:
        phi = link_phi(params, snapshot.model.tables, snapshot.users, pairs.member, pairs.head)
    elif snapshot.radio is None:
        raise InputError(f"an observation lacks the SINR of this scenario's D2D links: {USE_ASSIGN}")
    else:
        params["sinr_outage"] = 1e-12
        link = empty_links(len(pairs.head))
        sidelink.price_pairs(
            params[0], snapshot.users, snapshot.cells, snapshot.radio, pairs.member, pairs.head, link
        )
        used = snapshot.users.rate_bps[:, pairs.member] > 0
        phi = (link.phi_each_way * used).max(axis=0)
    return np.minimum(snapshot.sinr_dl[pairs.head], 2 ** (1 / (phi * params["shannon_hz"])) - 1)


def _extra_radiated_w(snapshot: Snapshot, pairs: Pairs) -> np.ndarray:
    """What each pair inside one cell adds to the power radiated by its base station and both phones."""
    p, power, i, j = snapshot.model.params[0], snapshot.pair_power(pairs), pairs.member, pairs.head
    site_w = p["site_w"][snapshot.cells.tier.astype(int)[snapshot.serving_bs[i]]]
    by_site = site_w * snapshot.rate_dl_bps[i] * (snapshot.phi_dl[j] - snapshot.phi_dl[i])
    per_phi_w = p["to_member_prb_w"] * snapshot.rate_dl_bps + p["to_head_prb_w"] * snapshot.rate_ul_bps
    connected_w = p["idle_w"] + per_phi_w[i] * pairs.phi
    by_member = power.member_w - connected_w - power.own_draw[i, 2]
    return by_site + by_member + power.relay_draw[:, 2]


class CS(Policy):
    """A reconstruction, not the original authors' algorithm: relaying for throughput at no loss in efficiency.

    Two users of one cell may cooperate if both hops reach `snr_db` (the paper tries 4.73 and 2.84) and no more
    power is radiated; as in the original, a phone that is not sending costs nothing. The pairs that free the
    most PRBs form first.

    Args:
        snr_db: The least SINR of the head's downlink and of the D2D link.
    """

    def __init__(self, snr_db: float = THRESHOLDS_DB[0]) -> None:
        self.snr_db = check_number("snr_db", snr_db, -100, 100)

    def _allowed(self, snapshot: Snapshot, pairs: Pairs) -> np.ndarray:
        allowed = snapshot.serving_bs[pairs.member] == snapshot.serving_bs[pairs.head]
        allowed &= _weaker_hop_sinr(snapshot, pairs) >= 10 ** (self.snr_db / 10)
        return allowed & (_extra_radiated_w(snapshot, pairs) <= 0)

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head."""
        check_room(self, snapshot)
        pairs, n = snapshot.pairs(), snapshot.n_users
        allowed = np.concatenate([self._allowed(snapshot, block) for block in pairs.blocks(_BLOCK)])
        chosen = largest_first(pairs, np.flatnonzero(allowed), np.empty((len(allowed), 0)), np.empty((n, 0)))
        return assignment(n, pairs.member, pairs.head, chosen)
