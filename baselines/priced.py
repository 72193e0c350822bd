"""`priced`: our own strong baseline. Each step minimises PRBs plus energy at a shadow price per user."""

import math
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines.common import local_search
from d2d_gym.baselines.common.local_search import MARGINAL, REACH, SURPLUS, WIDTH
from d2d_gym.baselines.common.offers import Margins, checked_options, find_offers
from d2d_gym.baselines.common.policy import Policy, explains_memory
from d2d_gym.jit import kernel
from d2d_gym.network.energy import allowance_j
from d2d_gym.network.rows import Users
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario


class PriceCurve(NamedTuple):
    """The price of a user's energy is the penalty's slope times a logistic function of its surplus.

    The surplus is the allowance left, plus that still to come, less the relaying the user should expect.
    The defaults come from `benchmarks/tune_priced.py`. A field `x_per_y` is added to `x` for each unit of y: of
    `power`, the logarithm of the user's mean power over `typical_w`, or of `time`, the share of the episode left.
    """

    ceiling: float = 2.174  # the highest price, as a multiple of the penalty's slope
    level: float = -2.814  # log-odds of the price at zero surplus, for a user who draws `typical_w`
    level_per_power: float = 0.205
    level_per_time: float = -0.111
    level_per_trend: float = -1.352  # per unit of time, multiplied by how fast the downlink worsens
    demand: float = -0.075  # relaying expected per step left, in steps of mean power
    demand_per_power: float = -0.093
    demand_per_link: float = 0.169  # per unit of log spectral efficiency: good downlinks relay more
    link_memory: float = 0.255  # the share of an episode for which the present link matters
    width: float = 0.652  # of the logistic function; it is multiplied by (steps left) ** width_growth
    width_per_power: float = 0.142  # added to the logarithm of the width
    width_growth: float = 0.72
    margin: float = 0.996  # surplus held back to the end, in steps of mean power
    guard: float = 0.02  # a head may exceed its budget by at most this share of its energy
    guard_per_time: float = 0.163  # An early excess can still be repaid by being a member later.
    recency: float = 0.5  # weight of the present power, against the mean so far, in predicting future power
    prior_steps: float = 0.0  # weight, in steps, of `typical_w` in that mean


# Found by `benchmarks/tune_rules.py`.
URBAN_CURVE = PriceCurve(guard=0.0, guard_per_time=0.05, recency=0.1, prior_steps=5.0)
URBAN_MARGINS = Margins(
    new_margin=0.054,
    kept_margin=0.008,
    crossing_margin=-0.014,
    d2d_margin=0.214,
    uplink_margin=0.24,
    setup=1.722,
    new_harm=0.719,
    kept_harm=1.862,
    relief=0.4,
    harm_cap=3.367,
    relief_cap=0.439,
)

# The same under `phone_limits`, found on D2DUrban-v1.
LIMITED_CURVE = PriceCurve(
    ceiling=1.14,
    level=-3.166,
    level_per_power=-0.37,
    level_per_time=1.052,
    level_per_trend=0.034,
    demand=-0.029,
    demand_per_power=-0.017,
    demand_per_link=0.268,
    link_memory=0.223,
    width=0.323,
    width_per_power=0.042,
    width_growth=0.832,
    margin=1.839,
    guard=-0.044,
    guard_per_time=0.092,
    recency=0.141,
    prior_steps=1.38,
)
LIMITED_MARGINS = Margins(
    new_margin=-0.028,
    kept_margin=-0.001,
    crossing_margin=0.059,
    d2d_margin=-0.028,
    setup=1.698,
    uplink_margin=1.213,
    harm_cap=4.778,
    relief_cap=0.205,
    new_harm=2.012,
    kept_harm=0.885,
    relief=0.551,
    service=0.16,
    air_margin=1.204,
    download_margin=0.47,
    crowding=-0.49,
    crowding_from=0.376,
)

_TYPICAL_SHARE = 0.1  # a typical user's mean power, as a share of the scenario's `connected_power_w`


@kernel
def price_curves(
    params: np.ndarray, users: Users, step: int, c: PriceCurve, typical_w: float = _TYPICAL_SHARE
) -> np.ndarray:
    """Each user's curve, in the rows that `best_clusters` reads. Energies are in watts for one step."""
    p, curves = params[0], np.zeros((4, len(users.present)))
    left = p.n_steps - step - 1
    counted = max(1, np.sum((users.direct_energy_j > 0) | (users.present > 0)))
    for i in range(len(users.present)):
        curves[WIDTH, i] = 1.0
        if not users.present[i]:
            continue
        now_w, past = users.direct_power_w[i], users.direct_energy_j[i] / p.step_s
        recency, prior = min(abs(c.recency), 1.0), abs(c.prior_steps)
        future_w = recency * now_w + (1 - recency) * ((past + now_w + prior * typical_w) / (step + 1 + prior))
        total = past + now_w + left * future_w
        mean_w = total / p.n_steps
        size, link = math.log(mean_w / typical_w), -math.log(users.phi_dl[i] * p.prb_hz * 1.5)
        horizon = abs(c.link_memory) * p.n_steps
        expected = left * (c.demand + c.demand_per_power * size)
        expected += c.demand_per_link * link * left * horizon / (left + horizon + 1e-9)
        allowance = allowance_j(p, users, i) / p.step_s + p.energy_budget * now_w
        spread = abs(c.width) * left ** abs(c.width_growth) * math.exp(c.width_per_power * size)
        width = mean_w * (spread + 0.02)
        spendable = allowance + p.energy_budget * left * future_w
        surplus = spendable - mean_w * (expected + c.margin)
        curves[MARGINAL, i] = abs(c.ceiling) * p.energy_weight / (counted * mean_w)
        trend, time = math.tanh(20 * users.phi_dl_trend[i]), left / p.n_steps
        level = c.level + c.level_per_power * size + (c.level_per_time + c.level_per_trend * trend) * time
        curves[SURPLUS, i] = surplus - width * level
        curves[WIDTH, i] = width
        guard = c.guard + c.guard_per_time * time
        curves[REACH, i] = spendable + guard * total if p.energy_weight else math.inf
    return curves


def default_curve(scenario: Scenario) -> PriceCurve:
    """The curve tuned for the urban task under load coupling, and that for the paper's task otherwise."""
    if scenario.interference != "load":
        return PriceCurve()
    return LIMITED_CURVE if scenario.phone_limits else URBAN_CURVE


def curves_of(snapshot: Snapshot, curve: PriceCurve) -> np.ndarray:
    """(4, users) each user's price of energy in the coming step."""
    typical_w = _TYPICAL_SHARE * snapshot.scenario.connected_power_w
    return price_curves(snapshot.params, snapshot.users, snapshot.step, curve, typical_w)


class Priced(Policy):
    """Minimises each step's PRBs plus energy, at a shadow price that rises as a user nears its budget.

    It follows the scenario's weights, budget and link cost, and ignores throughput and role changes. With
    `energy_weight` 0 it only minimises PRBs. Under `interference="load"` it acts on measurements, with the curve
    and the margins that were tuned for `D2DUrban-v1` if the scenario has `phone_limits`, or else for `D2DUrban-v0`.

    Args:
        **curve: Fields of `PriceCurve` and `Margins` to replace.

    Attributes:
        curve: The curve under fixed interference.
    """

    def __init__(self, **curve: float) -> None:
        own_curve, own_margins = checked_options("priced", curve, PriceCurve, Margins)
        self.curve, self._margins = PriceCurve(**own_curve), Margins(**own_margins)
        self._urban = URBAN_CURVE._replace(**own_curve), URBAN_MARGINS._replace(**own_margins)
        self._limited = LIMITED_CURVE._replace(**own_curve), LIMITED_MARGINS._replace(**own_margins)

    def _tuning(self, scenario: Scenario) -> tuple[PriceCurve, Margins]:
        if scenario.interference != "load":
            return self.curve, self._margins
        return self._limited if scenario.phone_limits else self._urban

    def options_in(self, scenario: Scenario) -> dict[str, float]:
        """The value that each option has in this scenario."""
        curve, margins = self._tuning(scenario)
        return curve._asdict() | margins._asdict()

    def reads_last_links(self, scenario: Scenario) -> bool:
        """Whether a kept link is worth more than a new one."""
        return self._tuning(scenario)[1].favour_kept(scenario)

    @explains_memory
    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """(users,) each user's head, at a local optimum of the priced cost."""
        s = snapshot.scenario
        curve, margins = self._tuning(s)
        curves, per_prb = curves_of(snapshot, curve), (s.saving_weight or 1.0) / (snapshot.prb_direct or 1.0)
        if not s.needs_gains and not s.link_setup_prb_s and margins == Margins():
            return local_search.best_clusters(*snapshot.model, snapshot.users, per_prb, curves)
        offers = find_offers(snapshot, margins)
        start = local_search.unclustered(snapshot.params, snapshot.users, offers, per_prb, curves)
        return local_search.improve(snapshot.params, start)
