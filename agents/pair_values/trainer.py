"""`PairTrainer`: policy iteration for `PairAgent`, from its own episodes and with no teacher.

An iteration plays whole episodes. The prices then learn by TD(λ) from who ended over budget, and the values by
regression on each probed pair's exact difference reward, with energy at those prices.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from d2d_gym.agents.algorithm import SharedSettings
from d2d_gym.agents.checkpoint import Tensors
from d2d_gym.agents.optimizers import moments_of, restore_moments
from d2d_gym.agents.pair_values.agent import (
    Decision,
    PairAgent,
    PairConfig,
    clash_risks,
    pair_values,
    price_curves,
)
from d2d_gym.agents.pair_values.choice import CENTRE, HEIGHT, WIDTH, added_excess
from d2d_gym.agents.pair_values.counterfactual import pair_differences
from d2d_gym.agents.pair_values.inputs import USER
from d2d_gym.agents.pair_values.links import MEASURED, N_CLASH_INPUTS, find_clashes
from d2d_gym.agents.pair_values.settings import Recipe, can_observe, models_reward
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.errors import InputError
from d2d_gym.scenario import Scenario

Table = dict[str, np.ndarray]  # columns of equal length
_LONGEST_GRADIENT = 30.0  # guards against divergence; clipping more often would hide rare, large losses


def _price(curves: Tensor, slack: Tensor) -> Tensor:
    steps = torch.sigmoid((curves[:, CENTRE] - slack[:, None]) / curves[:, WIDTH])
    return (curves[:, HEIGHT] * steps).sum(1)


def _deviance(mean: Tensor, sample: Tensor) -> Tensor:
    """The Poisson deviance. Like the squared error it is least at the true mean, but it tells small means apart."""
    return mean - sample + torch.xlogy(sample, sample) - sample * mean.log()


def price_targets(prices: np.ndarray, final: np.ndarray, trace: float) -> np.ndarray:
    """(T, N) λ-returns, from each step's predicted price, (T, N), and the price that the end reveals, (N,)."""
    targets = np.empty_like(prices)
    targets[-1] = final
    for t in range(len(prices) - 2, -1, -1):
        targets[t] = trace * targets[t + 1] + (1 - trace) * prices[t + 1]
    return targets


def _joined(tables: list[Table]) -> Table:
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}


class PairTrainer:
    """Trains a `PairAgent`. An iteration depends on the weights, `state()` and its arguments alone.

    Attributes:
        steps_per_iteration: Steps of one network, summed over the episodes.
        logged: The names in the result of `iterate`.
        recipe: The hyperparameters, as JSON values.

    Raises:
        InputError: For a task whose reward or observation this algorithm does not model.
    """

    logged: tuple[str, ...] = ("score", "over_budget", "price_loss", "value_loss")

    def __init__(
        self, scenario: Scenario, settings: SharedSettings, device: str = "cpu", recipe: Recipe | None = None
    ) -> None:
        s = scenario
        if s.file_traffic:
            raise InputError("'pairs' has the saving in PRBs built in, not file_traffic: use --algo ppo-mlp")
        if s.link_setup_steps:
            raise InputError(
                "'pairs' values a link by its first step, in which link_setup_steps leaves it idle: use --algo ppo-mlp"
            )
        if not can_observe(s):
            raise InputError("'pairs' needs a scenario with observation=\"extended\": use --algo ppo")
        if not models_reward(s):
            raise InputError(
                "'pairs' learns a reward of PRBs saved and energy alone, with or without the charge for lost "
                "service: use --algo ppo"
            )
        self._scenario, self._episodes, self._device = s, settings.n_envs, device
        self._recipe = recipe or Recipe(**settings.overrides)
        self._config = PairConfig(self._recipe.width, caution=self._recipe.caution).following(s)
        self._env = D2DClusterEnv(s)
        self.steps_per_iteration = settings.n_envs * s.n_steps
        self.recipe: dict[str, Any] = dataclasses.asdict(self._recipe)
        rng = np.random.default_rng(settings.seed)
        first: Tensors = {}
        for layer, shape in self._config.layers().items():
            spread = 0.0 if layer.endswith(".2") else shape[0] ** -0.5  # the outputs start at 0
            first |= {f"{layer}.weight": rng.normal(0, spread, shape), f"{layer}.bias": np.zeros(shape[1])}
        self._weights = {name: self._tensor(values).requires_grad_() for name, values in first.items()}
        self._optimizers = {
            name: torch.optim.Adam(
                [w for key, w in self._weights.items() if key.startswith(name)], fused=True
            )
            for name in ("prices", "values")
        }

    def iterate(self, first_seed: int, budget_left: float) -> dict[str, float]:
        """One iteration on the episodes from `first_seed`, begun with this share of the run's budget left."""
        rng, agent, r = np.random.default_rng(first_seed), self.agent(), self._recipe
        played = [self._play(agent, first_seed + b, rng) for b in range(self._episodes)]
        users, pairs, results = (_joined(list(tables)) for tables in zip(*played, strict=True))
        logged = {name: float(values.mean()) for name, values in results.items()}
        rate, n_users, n_pairs = r.learning_rate * budget_left, len(users["rows"]), len(pairs["rows"])
        batches = list(rng.integers(n_users, size=(r.price_updates, r.price_batch))) if n_users else []
        logged["price_loss"] = self._fit("prices", self._price_loss, users, batches, rate)
        batches = [
            rows
            for _ in range(r.value_epochs if n_pairs else 0)
            for rows in np.array_split(rng.permutation(n_pairs), -(-n_pairs // r.value_batch))
        ]
        return logged | {"value_loss": self._fit("values", self._value_loss, pairs, batches, rate)}

    def _play(self, agent: PairAgent, seed: int, rng: np.random.Generator) -> tuple[Table, Table, Table]:
        """One episode: what the prices learn from, what the values learn from, and its results."""
        env, users, pairs, score = self._env, [], [], 0.0
        observation, _ = env.reset(seed=seed)
        for _ in range(self._scenario.n_steps):
            decision = agent.decide(observation)
            view, heads = decision.view, decision.heads()
            pairs.append(self._probe(decision, heads, rng))
            if len(pairs) > 1:
                pairs[-2]["lasted"] = heads[pairs[-2]["member"]] == pairs[-2]["head"]
            observation, reward, _, _, info = env.step(decision.choices())
            spent = (info["power_w"] - view.users[:, USER["direct_power_w"]]) * view.per_watt
            seen = {"rows": view.user_rows, "slack": view.slack - spent, "curves": decision.curves}
            users.append(seen | {"energy_w": view.energy_w, "present": view.users[:, USER["present"]] > 0})
            score += float(reward) / self._scenario.n_steps
        table, over = _joined(users), info["overconsumption"] > self._scenario.energy_budget
        # Bootstrap the price per watt: the network's unit, a share of the estimated energy, changes every step.
        energy_w = table.pop("energy_w").reshape(len(users), -1)
        prices = _price(torch.from_numpy(table.pop("curves")), torch.from_numpy(table["slack"])).numpy()
        targets = price_targets(
            prices.reshape(energy_w.shape) / energy_w, over / energy_w[-1], self._recipe.trace
        )
        table["target"], present = (targets * energy_w).ravel(), table.pop("present")
        results = {"score": np.array([score]), "over_budget": over}
        return {key: values[present] for key, values in table.items()}, _joined(pairs), results

    def _probe(self, decision: Decision, heads: np.ndarray, rng: np.random.Generator) -> Table:
        """The true value of a few pairs, drawn mostly from those that are large and might be chosen."""
        view, size = decision.view, decision.terms[:, -1] + 0.1
        odds = 0.5 * np.log(size) + np.clip(decision.value / size, -4, 0)
        e = np.argsort(-odds - rng.gumbel(size=len(odds)))[: self._recipe.probes]
        member, head = view.member[e], view.head[e]
        prbs, watts = pair_differences(self._env.snapshot(), heads, member, head)
        spent = (watts * view.per_watt).astype(np.float32)
        pair, who = np.nonzero(np.abs(spent) > 1e-7)
        excess = added_excess(decision.curves, view.slack, who.copy(), spent[pair, who])
        return {
            "rows": decision.rows[e],
            "terms": decision.terms[e],
            "target": prbs - view.excess_prbs * np.bincount(pair, excess, len(e)),
            **self._clashes(decision, e),
            "member": member,
            "head": head,
            "formed": heads[member] == head,
            "lasted": np.zeros(len(e), bool),
        }

    def _clashes(self, decision: Decision, probed: np.ndarray) -> Table:
        """Each probe's clashes with the pairs formed, both ways. Unused places have the size 0."""
        view, links, formed, wrap = decision.view, decision.links, decision.chosen, self._config.wrap
        suffers, _, suffered = find_clashes(view, links, probed, formed, wrap)
        victim, causes, caused = find_clashes(view, links, formed, probed, wrap)
        probe, rows = np.concatenate([suffers, causes]), np.concatenate([suffered, caused])
        size = decision.terms[np.concatenate([probed[suffers], formed[victim]]), -1]
        order = np.lexsort((rows[:, 0], probe))  # by probe, and then by distance
        place = np.arange(len(order)) - np.searchsorted(probe[order], probe[order])
        order, place = order[place < self._recipe.clashes], place[place < self._recipe.clashes]
        sizes = np.zeros((len(probed), self._recipe.clashes), np.float32)
        table = np.zeros((*sizes.shape, N_CLASH_INPUTS), np.float32)
        table[probe[order], place], sizes[probe[order], place] = rows[order], size[order]
        return {"clash_rows": table, "clash_sizes": sizes}

    def _price_loss(self, batch: dict[str, Tensor]) -> Tensor:
        price = _price(price_curves(self._weights, batch["rows"], torch), batch["slack"]) + 1e-5
        return _deviance(price, batch["target"]).mean()

    def _value_loss(self, batch: dict[str, Tensor]) -> Tensor:
        """Fit the risks to how far a difference reward falls below a floor, and the usual value to the rest.

        The shortfall has a heavy tail, since a link under strong interference takes a whole band. So its loss is
        the Poisson deviance.
        """
        r, terms, sizes = self._recipe, batch["terms"], batch["clash_sizes"]
        usual, risk, lasts = pair_values(self._weights, batch["rows"], terms, torch)
        probe, place = torch.nonzero(sizes, as_tuple=True)
        clashes = clash_risks(self._weights, batch["clash_rows"][probe, place], sizes[probe, place], torch)
        risk = risk.index_add(0, probe, clashes) + 1e-4
        floor = terms @ self._tensor(MEASURED) - 0.5 * terms[:, -1]
        lost = (floor - batch["target"]).clamp(0, r.worst_prbs)
        size = terms[:, -1] + 0.25 * terms[:, 2:4].abs().sum(1) + 0.1
        error = (usual - batch["target"].maximum(floor)) / size
        of_usual = functional.huber_loss(error, torch.zeros_like(error), reduction="none", delta=r.outlier)
        of_risk = _deviance(risk, lost) / size
        lasting = functional.binary_cross_entropy_with_logits(lasts, batch["lasted"], batch["formed"])
        return ((of_usual + of_risk) * terms[:, -1].add(0.1).sqrt()).mean() + 0.3 * lasting

    def _fit(
        self, name: str, loss_of: Callable[..., Tensor], table: Table, batches: list[np.ndarray], rate: float
    ) -> float:
        """An update of one network on each batch of the table's rows. Return the mean loss."""
        optimizer, total = self._optimizers[name], 0.0
        optimizer.param_groups[0]["lr"] = rate
        for rows in batches:
            loss = loss_of({key: self._tensor(values[rows]) for key, values in table.items()})
            optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], _LONGEST_GRADIENT)
            optimizer.step()
            total += loss.item() / len(batches)
        return total

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self._device)

    def agent(self) -> PairAgent:
        """An agent with a copy of the present weights."""
        return PairAgent(self._config, {name: w.detach().cpu().numpy() for name, w in self._weights.items()})

    def state(self) -> Tensors:
        """What training needs to go on, besides the agent."""
        return {name: moment.cpu().numpy().copy() for name, moment in moments_of(self._optimizers).items()}

    def restore(self, stored: Tensors) -> None:
        """Take up a checkpoint's tensors. A misfit raises `KeyError` or `RuntimeError`."""
        tensors = {name: torch.from_numpy(array) for name, array in stored.items()}
        for name, weight in self._weights.items():
            weight.data.copy_(tensors[f"agent.{name}"])
        restore_moments(self._optimizers, tensors)
