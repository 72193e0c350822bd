"""`PairAgent`: learnt prices of energy and learnt values of pairs, for networks whose links disturb each other."""

import dataclasses
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from d2d_gym.agents.columns import Selection
from d2d_gym.agents.pair_values.choice import PARTS, Offers, Prices, choose, gaining
from d2d_gym.agents.pair_values.inputs import LAYOUT, N_PAIR_COLUMNS, N_USER_INPUTS, View, compress, read
from d2d_gym.agents.pair_values.links import (
    MEASURED,
    N_AROUND,
    N_CLASH_INPUTS,
    N_LINK,
    TERMS,
    describe_links,
    find_clashes,
    measure_terms,
    surroundings,
)
from d2d_gym.env.observation import Observation
from d2d_gym.errors import InputError
from d2d_gym.fields import check_fields, setting
from d2d_gym.jit import float32, hot, loop
from d2d_gym.network.layout import wrap_shift_m
from d2d_gym.network.radio.link_budget import larger
from d2d_gym.scenario import Scenario

_N_VALUE_INPUTS = 2 * N_USER_INPUTS + N_PAIR_COLUMNS + N_LINK + N_AROUND
# Before training, energy has no price until a user nears its budget: steps of 1/3, each this wide.
_FIRST_WIDTHS = (0.003, 0.01, 0.03)
_FIRST_RISK = -3.0  # the logarithm of a risk before training, over its pair's term "size"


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
    """Add the bias and, in a hidden layer, rectify. NumPy takes longer for this than for the product."""
    least = float32(0 if hidden else -np.inf)
    for row in range(len(x)):
        values = x[row]
        for f in range(len(bias)):
            values[f] = larger(values[f] + bias[f], least)


# These four take NumPy's arrays to act and torch's tensors to learn, with `xp` the module of either.
def _network(weights: Mapping[str, Any], name: str, x: Any, xp: Any) -> Any:
    for layer in range(3):
        x, bias = x @ weights[f"{name}.{layer}.weight"], weights[f"{name}.{layer}.bias"]
        if xp is np:
            _finish_layer(x, bias, layer < 2)
        else:
            x = (x + bias).clip(0, None) if layer < 2 else x + bias
    return x


def price_curves(weights: Mapping[str, Any], rows: Any, xp: Any = np) -> Any:
    """(N, 3, PARTS): each user's price curve, as `pair_choice.py` describes it."""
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
    """What the agent makes of one observation."""

    view: View
    curves: np.ndarray  # (N, 3, PARTS)
    rows: np.ndarray  # (P, inputs) of the value network
    terms: np.ndarray  # (P, TERMS)
    links: np.ndarray  # (P, N_LINK)
    value: np.ndarray  # (P,) in PRBs: less its own risk, plus the signalling that it may spare the next step
    chosen: np.ndarray  # the pairs to form

    def heads(self) -> np.ndarray:
        """(N,): the `assignment` action."""
        head = np.arange(len(self.curves))
        head[self.view.member[self.chosen]] = self.view.head[self.chosen]
        return head

    def choices(self) -> np.ndarray:
        """(N,): the `candidates` action."""
        action = np.zeros(len(self.curves), np.int64)
        action[self.view.member[self.chosen]] = self.view.slot[self.chosen] + 1
        return action


class PairAgent:
    """The agent of `train --algo pairs`. It acts on the extended observation alone, at any size, without torch.

    Args:
        config: The width of the networks, and the task's terms.
        weights: For each of `config.layers()`, its ".weight", (inputs, outputs), and its ".bias".

    Raises:
        InputError: If a weight is missing, misshapen or not finite.
    """

    algo = "pairs"
    action_mode = "candidates"  # `predict` serves "assignment" too

    def __init__(self, config: PairConfig, weights: dict[str, np.ndarray]) -> None:
        for layer, shape in config.layers().items():
            for name, wanted in ((f"{layer}.weight", shape), (f"{layer}.bias", shape[1:])):
                if name not in weights or weights[name].shape != wanted:
                    raise InputError(f"the weights have no {name} of shape {wanted}")
                if not np.isfinite(weights[name]).all():
                    raise InputError(f"the weights of {name} are not finite: training has diverged")
        self.config = config
        self.weights = {name: np.array(values, np.float32, order="C") for name, values in weights.items()}
        self._selections = {key: Selection(key, scales) for key, scales in LAYOUT.items()}

    @property
    def fingerprint(self) -> str:
        """Changes with the weights."""
        content = b"".join(values.tobytes() for _, values in sorted(self.weights.items()))
        return hashlib.sha256(repr(self.config).encode() + content).hexdigest()[:16]

    def decide(self, observation: Observation) -> Decision:
        """Price each user's energy, draft clusters by the measured values, correct those values, and choose."""
        c = self.config
        users, candidates, cells = (select(observation[key]) for key, select in self._selections.items())
        v = read(users, candidates, cells, observation["time"], c.energy_budget, c.energy_slope)
        curves = price_curves(self.weights, v.user_rows)
        i, j = v.member, v.head
        spent, of_two, terms = measure_terms(v, curves, float(c.setup_prbs))
        around = compress(surroundings(v, curves, terms, terms @ MEASURED, spent, of_two))
        links = describe_links(v, c.wrap)
        rows = np.concatenate([v.user_rows.take(i, 0), v.user_rows.take(j, 0), v.pair_rows, links, around], 1)
        usual, risk, lasts = pair_values(self.weights, rows, terms)
        value = usual - c.caution * risk + c.setup_prbs * (0.5 + 0.5 * np.tanh(0.5 * lasts))

        best = gaining(value)
        victim, source, clash_rows = find_clashes(v, links, best, best, c.wrap)
        clash = np.zeros((len(best), len(best)), np.float32)
        clash[victim, source] = c.caution * clash_risks(self.weights, clash_rows, terms[best[victim], -1])
        offers = Offers(i[best], j[best], value[best], spent[best], clash + clash.T)
        prices = Prices(curves, v.slack, v.excess_prbs)
        return Decision(v, curves, rows, terms, links, value, best[choose(offers, prices, 1)])

    def predict(
        self,
        observation: Observation,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Act like an SB3 model.

        Args:
            observation: The environment's own extended Dict observation, or a batch of B of them.
            state: Returned as it is.
            episode_start: Not used.
            deterministic: Not used: this agent never samples.

        Returns:
            The (N,) or (B, N) action, and `state`. The action is for "candidates" or "assignment", whichever the
            mask shows; with exactly K + 1 users or without a mask, that is "candidates".

        Raises:
            InputError: For another kind of observation.
        """
        batch = self._batch(observation)
        by_slot = "action_mask" not in observation or (
            observation["action_mask"].shape[-1] == observation["candidates"].shape[-2] + 1
        )
        act = Decision.choices if by_slot else Decision.heads
        if not batch:
            return act(self.decide(observation)), state
        each = ({key: observation[key][b] for key in (*LAYOUT, "time")} for b in range(batch[0]))
        return np.array([act(self.decide(one)) for one in each]), state

    def _batch(self, observation: Any) -> tuple[int, ...]:
        """() for one observation and (B,) for a batch. Compiled code checks no bounds, so this checks the shapes."""
        try:
            users, candidates, cells, time = (observation[key].shape for key in (*LAYOUT, "time"))
            batch = users[:-2]
            fits = len(users) in (2, 3) and len(cells) == len(users) and cells[:-2] == batch
            fits = fits and candidates[:-2] == users[:-1] and time == (*batch, 2)
        except (AttributeError, IndexError, KeyError, TypeError):
            fits = False
        if not fits:
            raise InputError("predict takes the environment's own Dict observation, or a batch of them")
        if any(observation[key].shape[-1] < select.width for key, select in self._selections.items()):
            raise InputError('this agent needs a scenario with observation="extended"')
        return batch
