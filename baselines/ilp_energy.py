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
        s, power = snapshot.scenario, snapshot.pair_power(pairs)
        rows, limits = _ROWS[s.duplex], s.head_limits
        to_direct = [
            limits["max_prbs_head_dl"] / s.max_prbs_dl,
            limits["max_prbs_head_ul"] / s.max_prbs_ul,
            1,
        ]
        busiest_w = (power.own_draw * to_direct @ rows.T).max(axis=1, keepdims=True)
        direct_w = s.idle_power_w + busiest_w
        room = (s.energy_budget if self.w is None else self.w) + (
            busiest_w - power.own_draw @ rows.T
        ) / direct_w
        room[(room < 0).any(axis=1)] = 0  # Under a head's PRB limits, its own traffic already takes too much.
        return Limits(power.relay_draw @ rows.T / direct_w[pairs.head], room)
