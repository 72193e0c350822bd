"""`PairAgent`, which `train --algo pairs` trains, for networks whose links interfere with each other.

There, a pair's measured gain is a poor guide. The agent learns its true value by regression on what the simulator
says that the pair added (counterfactual.py). A decision has five stages; N is the users, and P the pairs.

1. inputs.py turns the observation into a row for each user and for each pair that might gain.
2. The price network predicts each user's price curve, which `agents/energy_prices.py` explains.
3. links.py describes each pair: its measured terms, its link, and its place in a *draft*, a first greedy clustering.
4. The value network predicts each pair's usual value and its *risk*, the PRBs that it may lose to interference. A
   third network predicts the *clash* of two pairs, the PRBs lost if both form.
5. choice.py chooses the pairs to form.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from d2d_gym.agents.acting import CompiledAgent
from d2d_gym.agents.columns import Selection
from d2d_gym.agents.pair_values import links as L
from d2d_gym.agents.pair_values.choice import PARTS, Offers, Prices, choose, gaining
from d2d_gym.agents.pair_values.inputs import LAYOUT, N_PAIR_COLUMNS, N_USER_INPUTS, View, compress, read
from d2d_gym.agents.pair_values.links import MEASURED, N_AROUND, N_CLASH_INPUTS, N_LINK, TERMS
from d2d_gym.env.observation import Observation
from d2d_gym.fields import check_fields, setting
from d2d_gym.jit import float32, hot, loop
from d2d_gym.network.grants import assignment
from d2d_gym.network.layout import wrap_shift_m
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.scenario import Scenario

_N_VALUE_INPUTS = 2 * N_USER_INPUTS + N_PAIR_COLUMNS + N_LINK + N_AROUND
# Before training, a price curve is three steps of height 1/3 and these widths, centred on the budget.
_FIRST_WIDTHS = (0.003, 0.01, 0.03)
_FIRST_RISK = -3.0  # Before training, a pair's risk is exp of this times its term "size".


@dataclass(frozen=True)
class PairConfig:
    """The size of a `PairAgent`'s networks, and the terms of the task that the observation does not show."""

    width: int = setting(64, "of the hidden layers", low=2, high=4096)
    energy_slope: float = setting(5.0, "the penalty's weight over that of the PRBs saved", low=0)
    energy_budget: float = setting(0.2, "of the task", low=0)
    setup_prbs: float = setting(0.2, "the signalling for a new link, in PRBs for one step", low=0)
    wrap_x_m: float = setting(0.0, "from the network's centre to that of a copy; 0 without wrap-around")
    wrap_y_m: float = setting(0.0, "likewise")
    caution: float = setting(1.0, "factor on the risks; more keeps more users in budget", low=0)

    def __post_init__(self) -> None:
        check_fields(self)

    def following(self, scenario: Scenario) -> Self:
        """The same networks for this scenario's budget, penalty, signalling and wrap-around."""
        wrap_x_m, wrap_y_m = map(float, wrap_shift_m(scenario))
        return dataclasses.replace(
            self,
            energy_slope=scenario.energy_weight / (scenario.saving_weight or 1.0),
            energy_budget=scenario.energy_budget,
            setup_prbs=scenario.link_setup_prb_s / scenario.step_s,
            wrap_x_m=wrap_x_m,
            wrap_y_m=wrap_y_m,
        )

    @property
    def wrap(self) -> tuple[float, float]:
        """The wrap-around, as compiled code takes it."""
        return float(self.wrap_x_m), float(self.wrap_y_m)

    def layers(self) -> dict[str, tuple[int, int]]:
        """Each layer's inputs and outputs."""
        sizes = {
            "prices": (N_USER_INPUTS, self.width, self.width, 3 * PARTS),
            "values": (_N_VALUE_INPUTS, self.width, self.width, len(TERMS) + 2),
            "values.clash": (N_CLASH_INPUTS, self.width // 2, self.width // 2, 1),
        }
        return {f"{name}.{k}": (size[k], size[k + 1]) for name, size in sizes.items() for k in range(3)}


@loop
@hot
def _finish_layer(x: np.ndarray, bias: np.ndarray, hidden: bool) -> None:
    """Add the bias and, in a hidden layer, rectify. In NumPy this is slower than the matrix product."""
    least = float32(0 if hidden else -np.inf)
    for row in range(len(x)):
        values = x[row]
        for f in range(len(bias)):
            values[f] = larger(values[f] + bias[f], least)


# The next four functions serve both acting and training: `xp` is numpy for arrays, or torch for tensors.
def _network(weights: Mapping[str, Any], name: str, x: Any, xp: Any) -> Any:
    for layer in range(3):
        x, bias = x @ weights[f"{name}.{layer}.weight"], weights[f"{name}.{layer}.bias"]
        if xp is np:
            _finish_layer(x, bias, layer < 2)
        else:
            x = (x + bias).clip(0, None) if layer < 2 else x + bias
    return x


def price_curves(weights: Mapping[str, Any], rows: Any, xp: Any = np) -> Any:
    """(N, 3, PARTS): each user's price curve, as `agents/energy_prices.py` describes it."""
    out = _network(weights, "prices", rows, xp).clip(-8, 8).reshape(-1, 3, PARTS)
    widths = xp.exp(out[:, 2]) * xp.asarray(_FIRST_WIDTHS, dtype=out.dtype, device=out.device)
    return xp.stack([xp.exp(out[:, 0]) / PARTS, 0.05 * out[:, 1], widths], 1)


def pair_values(weights: Mapping[str, Any], rows: Any, terms: Any, xp: Any = np) -> tuple[Any, Any, Any]:
    """(P,) each: a pair's usual value and its own risk, in PRBs, and the logit of the chance that it lasts a step."""
    out = _network(weights, "values", rows, xp)
    usual = (terms * (xp.asarray(MEASURED, device=out.device) + out[:, :-2])).sum(1)
    return usual, terms[:, -1] * xp.exp(out[:, -2].clip(-15, 9) + _FIRST_RISK), out[:, -1]


def clash_risks(weights: Mapping[str, Any], rows: Any, size: Any, xp: Any = np) -> Any:
    """For each row of `find_clashes`, the PRBs that are expected to be lost, given its victim's term "size"."""
    return size * xp.exp(_network(weights, "values.clash", rows, xp)[:, 0].clip(-15, 9) + _FIRST_RISK)


class Decision(NamedTuple):
    """The pairs chosen for one observation, with the intermediate results that training needs."""

    view: View
    curves: np.ndarray  # (N, 3, PARTS)
    rows: np.ndarray  # (P, inputs) of the value network
    terms: np.ndarray  # (P, TERMS)
    links: np.ndarray  # (P, N_LINK)
    value: np.ndarray  # (P,) PRBs: the usual value, less the risk, plus signalling spared if the link lasts
    chosen: np.ndarray  # the pairs to form

    def heads(self) -> np.ndarray:
        """(N,): the `assignment` action."""
        return assignment(len(self.curves), self.view.member, self.view.head, self.chosen)

    def choices(self) -> np.ndarray:
        """(N,): the `candidates` action."""
        action = np.zeros(len(self.curves), np.int64)
        action[self.view.member[self.chosen]] = self.view.slot[self.chosen] + 1
        return action


class PairAgent(CompiledAgent):
    """The agent of `train --algo pairs`. It acts on the extended observation alone, at any size, without torch.

    Args:
        config: The width of the networks, and the task's terms.
        weights: For each of `config.layers()`, its ".weight", (inputs, outputs), and its ".bias".

    Raises:
        InputError: If a weight is missing, misshapen or not finite.
    """

    algo = "pairs"
    config: PairConfig
    _too_few_columns = 'this agent needs a scenario with observation="extended"'

    def __init__(self, config: PairConfig, weights: dict[str, np.ndarray]) -> None:
        self.config, self.weights = config, weights
        for layer, (n_inputs, n_outputs) in config.layers().items():
            self._weights(f"{layer}.weight", n_inputs, n_outputs)
            self._weights(f"{layer}.bias", n_outputs)
        self.weights = {name: np.array(values, np.float32, order="C") for name, values in weights.items()}
        self._selections = {key: Selection(key, scales) for key, scales in LAYOUT.items()}

    def decide(self, observation: Observation) -> Decision:
        """Price each user's energy, draft clusters by the measured values, correct those values, and choose."""
        c = self.config
        users, candidates, cells = (select(observation[key]) for key, select in self._selections.items())
        v = read(users, candidates, cells, observation["time"], c.energy_budget, c.energy_slope)
        curves = price_curves(self.weights, v.user_rows)
        i, j = v.member, v.head
        spent, of_two, terms = L.measure_terms(v, curves, float(c.setup_prbs))
        around = compress(L.surroundings(v, curves, terms, terms @ MEASURED, spent, of_two))
        links = L.describe_links(v, c.wrap)
        rows = np.concatenate([v.user_rows.take(i, 0), v.user_rows.take(j, 0), v.pair_rows, links, around], 1)
        usual, risk, lasts = pair_values(self.weights, rows, terms)
        value = usual - c.caution * risk + c.setup_prbs * (0.5 + 0.5 * np.tanh(0.5 * lasts))

        best = gaining(value)
        victim, source, clash_rows = L.find_clashes(v, links, best, best, c.wrap)
        clash = np.zeros((len(best), len(best)), np.float32)
        clash[victim, source] = c.caution * clash_risks(self.weights, clash_rows, terms[best[victim], -1])
        offers = Offers(i[best], j[best], value[best], spent[best], clash + clash.T)
        prices = Prices(curves, v.slack, v.excess_prbs)
        return Decision(v, curves, rows, terms, links, value, best[choose(offers, prices, 1)])

    def _choose(self, observation: Observation, deterministic: bool) -> tuple[np.ndarray, np.ndarray]:
        if not self._is_batch(observation, self._selections.values()):
            decision = self.decide(observation)
            return decision.choices(), decision.view.listed
        actions, candidates = np.empty(observation["users"].shape[:2], np.int64), []
        for b in range(len(actions)):
            decision = self.decide({key: observation[key][b] for key in (*LAYOUT, "time")})
            actions[b] = decision.choices()
            candidates.append(decision.view.listed)
        return actions, np.array(candidates)
