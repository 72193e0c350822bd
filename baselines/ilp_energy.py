"""Optimal clustering under the energy constraint, eq. (18)."""

import numpy as np

from d2d_gym.baselines.ilp import ILP, Limits
from d2d_gym.fields import check_number
from d2d_gym.network.pairs import Pairs
from d2d_gym.network.snapshot import Snapshot

# Power above idle is the largest of these sums of a draw's terms (downlink band, uplink band, radiated).
_ROWS = {"full": np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]]), "half": np.array([[1.0, 1.0, 1.0]])}


class EnergyILP(ILP):
    """The fewest PRBs such that, in this step, no head draws over (1 + `w`) times its power without clusters.

    Args:
        w: The overconsumption allowed in each step. By default it is the scenario's `energy_budget`.
        time_limit_s: Seconds for one decision, as for `ILP`.
    """

    pair_bytes = 200

    def __init__(self, w: float | None = None, time_limit_s: float = 60.0) -> None:
        super().__init__(time_limit_s)
        self.w = None if w is None else check_number("w", w, 0)

    def limits(self, snapshot: Snapshot, pairs: Pairs) -> Limits:
        """The energy constraint as linear rows, in shares of the head's power without clusters."""
        power, rows = snapshot.pair_power(pairs), _ROWS[snapshot.scenario.duplex]
        own_w = power.own_draw @ rows.T
        busiest_w = own_w.max(axis=1, keepdims=True)
        direct_w = snapshot.scenario.idle_power_w + busiest_w
        w = snapshot.scenario.energy_budget if self.w is None else self.w
        return Limits(power.relay_draw @ rows.T / direct_w[pairs.head], w + (busiest_w - own_w) / direct_w)
