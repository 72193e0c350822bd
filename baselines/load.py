"""`load`: the largest gain first, where a PRB is worth more the fuller its cell's band is."""

import numpy as np

from d2d_gym.baselines.common.offers import list_pairs
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.fields import check_number
from d2d_gym.jit import formula, kernel
from d2d_gym.network.grants import LEADING, UNCLUSTERED, assignment, may_join
from d2d_gym.network.snapshot import Snapshot

# A round grants the links that are worth at least this share of the best one. Granting only the best would take a
# round for each link.
_NEAR_BEST = 0.97


@formula
def _price(load_share: float, exponent: float, cap: float) -> float:
    return min(max(load_share, 0.0), cap) ** exponent


@formula
def _worth(
    price: np.ndarray, own_cell: int, head_cell: int, freed: np.ndarray, taken: np.ndarray, e: int
) -> float:
    """The price of the PRBs that link e frees in its member's cell, less that of those it takes in its head's."""
    earned = price[0, own_cell] * freed[0, e] + price[1, own_cell] * freed[1, e]
    return earned - price[0, head_cell] * taken[0, e] - price[1, head_cell] * taken[1, e]


@kernel
def _grant(
    member: np.ndarray,
    head: np.ndarray,
    cell_of: np.ndarray,
    freed: np.ndarray,
    taken: np.ndarray,
    load: np.ndarray,
    prbs: np.ndarray,
    exponent: float,
    cap: float,
    near_best: float,
) -> np.ndarray:
    """Each user's entry of `grants.py`.

    `freed` and `taken`, (2, pairs), and `load`, (2, cells), are PRBs of the downlink and the uplink band.
    """
    granted = np.full(len(cell_of), UNCLUSTERED)
    price = np.empty(load.shape)
    for band in range(2):
        for k in range(load.shape[1]):
            price[band, k] = _price(load[band, k] / prbs[k], exponent, cap)
    threshold = np.inf
    while threshold > 0:
        best = 0.0
        for e in range(len(head)):
            i, j = member[e], head[e]
            if not may_join(granted, i, j):
                continue
            worth = _worth(price, cell_of[i], cell_of[j], freed, taken, e)
            best = max(best, worth)
            if worth < threshold:
                continue
            granted[i], granted[j] = e, LEADING
            for band in range(2):
                load[band, cell_of[i]] -= freed[band, e]
                load[band, cell_of[j]] += taken[band, e]
                for k in (cell_of[i], cell_of[j]):
                    price[band, k] = _price(load[band, k] / prbs[k], exponent, cap)
        threshold = near_best * best
    return granted


class LoadPriced(Policy):
    """Prices each cell's downlink and uplink band by its load, and grants the links that are worth most first.

    It is made for throughput, as in `D2DCapacity-v0`: it spends PRBs of an idle band to free those of a full one.
    It ignores energy, signalling and what a link does to other cells.

    Args:
        exponent: A band's price is its load, as a share of its PRBs, to this power.
        cap: A load above this counts as this.
    """

    def __init__(self, exponent: float = 3.0, cap: float = 1.4) -> None:
        self.exponent = float(check_number("exponent", exponent, 0, 100))
        self.cap = float(check_number("cap", cap, 0.01, 100))

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head."""
        pairs = list_pairs(snapshot, every=True)
        i, j = pairs.member, pairs.head
        bps = np.array([snapshot.rate_dl_bps[i], snapshot.rate_ul_bps[i]])
        phi = np.array([snapshot.phi_dl, snapshot.phi_ul])
        freed, taken = bps * phi[:, i], bps * phi[:, j]
        taken[1] += bps.sum(axis=0) * pairs.phi
        load = np.array([snapshot.cell_direct_dl, snapshot.cell_direct_ul])
        granted = _grant(
            i,
            j,
            snapshot.serving_bs,
            freed,
            taken,
            load,
            snapshot.cell_prbs,
            self.exponent,
            self.cap,
            _NEAR_BEST,
        )
        return assignment(snapshot.n_users, i, j, granted[granted >= 0])
