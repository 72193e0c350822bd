"""`dcg`: a general learner that coordinates links, after deep coordination graphs (Böhmer, Kurin and Whiteson, 2020).

Users are nodes, and candidate links are edges. The value of a set of links is the sum of three learned parts:

- each link's *payoff* in this step, from a graph network;
- a *pair payoff* for two links that share a head, or that the observation lists as a conflict;
- each link's *effect on the future*: how much the value V of its two users changes when it shifts their columns.

The payoffs are regressed on each member's credit, V is learned by TD(λ), and the shifts are regressed on the next
observation. The agent forms the best link, updates the others' values, and repeats. No formula of the task is used.

To change it, copy this file and run `d2d-gym train --algo my_copy.py:DCG`.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from d2d_gym.agents.acting import CompiledAgent
from d2d_gym.agents.algorithm import Algorithm
from d2d_gym.agents.checkpoint import Tensors, section
from d2d_gym.agents.columns import Layout, Selection, check_unmoved, checked_layout, layout_of
from d2d_gym.agents.optimizers import moments_of, restore_moments
from d2d_gym.agents.variation import BUDGETS, varied
from d2d_gym.env.observation import Observation, candidate_index, column, conflict_choices, feature
from d2d_gym.env.vector import D2DVectorEnv
from d2d_gym.errors import InputError
from d2d_gym.fields import check_fields, setting
from d2d_gym.scenario import Scenario
from d2d_gym.wrappers.credit import Credit

UNREAD = ("x_m", "y_m", "cell", "index", "head_allowance_w")  # places, indices, and a copy of a user's column
_NEEDS_CONFLICTS = "this agent needs a scenario with conflicts_per_user"
_AT_ONCE = 16  # networks in one decision; the time of `choose` grows with the square of their number
_LARGEST_SHARE = 50.0  # V counts a larger share as this, so that no single step swamps a batch


@dataclass(frozen=True)
class Hyperparameters:
    """What `--set` can change."""

    credit: str = setting("difference", "of each link", choices=("difference", "members"))
    variety: float = setting(0.5, "the share of episodes whose scenario is `varied`", low=0, high=1)
    width: int = setting(96, "of the hidden layers", low=4, high=4096)
    n_candidates: int = setting(4, "the slots of a user that are looked at", low=1)
    learning_rate: float = setting(2e-3, "falls linearly to 0", low=0, high=1)
    noise: float = setting(0.15, "scale of the logistic noise on each link's value while exploring", low=0)
    epochs: int = setting(2, "passes of the graph network over an iteration", low=0, high=100)
    outlier: float = setting(10.0, "the Huber loss of the payoffs is linear beyond this error", low=1e-6)
    gamma: float = setting(1.0, "the discount of V", low=0, high=1)
    trace: float = setting(0.95, "λ of V's targets", low=0, high=1)
    value_updates: int = setting(100, "updates of V in an iteration", low=0, high=10**4)
    value_batch: int = setting(1024, "steps of users in one such update", low=1, high=10**5)

    def __post_init__(self) -> None:
        check_fields(self)


class Graph(NamedTuple):
    """A batch of networks as one graph of U users, E links and C conflicts."""

    users: Tensor  # (U, inputs): first those that a link can shift, then the others that V reads, then flags
    links: Tensor  # (E, inputs)
    member: Tensor  # (E,)
    head: Tensor  # (E,)
    slot: Tensor  # (E,) the head's place among the member's candidates
    conflicts: Tensor  # (2, C) the victim and the source, as indices of links
    # (C, 6) two columns each for how much the source disturbs the victim, is disturbed by it, and would spare it
    strengths: Tensor


def _spread_out(shown: np.ndarray) -> np.ndarray:
    """A column shows x / (scale + |x|). This is log(1 + |x| / scale) with its sign, which keeps large values apart."""
    return np.copysign(np.log(np.maximum(1 - np.abs(shown), 1e-4)), shown)


class Reader:
    """Turns observations with these columns into graphs."""

    def __init__(self, layout: Layout, n_candidates: int) -> None:
        self.n_candidates = n_candidates
        self.selections = [Selection(key, scales) for key, scales in layout.items()]
        self._amounts, self._flags = (
            {
                key: [
                    column(key, name)
                    for name in scales
                    if name not in UNREAD and bool(scales[name]) == scaled
                ]
                for key, scales in layout.items()
            }
            for scaled in (True, False)
        )
        width = {key: len(self._amounts[key]) + len(self._flags[key]) for key in layout}
        # A link also gets its 4 exposures. V also reads the user's cell, sums over its links both ways, and 3 terms.
        self.n_shifted, self.n_link = len(self._amounts["users"]), width["candidates"] + 4
        self.n_valued = self.n_shifted + width["cells"] + 2 * len(self._amounts["candidates"]) + 3
        self.n_user = self.n_valued + len(self._flags["users"])

    def _read(self, key: str, rows: np.ndarray) -> list[np.ndarray]:
        return [_spread_out(rows[:, self._amounts[key]]), rows[:, self._flags[key]]]

    def __call__(self, batch: Observation, budget: Any) -> Graph:
        """The graph of a batch of observations. They do not show the energy budget, so each network's is given."""
        size, n, k, width = batch["candidates"].shape
        heads = candidate_index(batch).reshape(size * n, k)
        member, slot = np.nonzero(heads[:, : self.n_candidates] >= 0)
        head = heads[member, slot] + member // n * n
        of_link = self._read("candidates", batch["candidates"].reshape(-1, k, width)[member, slot])

        n_cells = batch["cells"].shape[1]
        cell = np.rint(feature(batch, "users", "cell") * n_cells - 1).clip(0).astype(int)
        of_cell = np.hstack(self._read("cells", batch["cells"].reshape(size * n_cells, -1)))
        amounts, flags = self._read("users", batch["users"].reshape(size * n, -1))
        positive, empty = torch.from_numpy(of_link[0]).relu(), torch.zeros(size * n, of_link[0].shape[1])
        around = [
            empty.index_add(0, torch.from_numpy(end), positive).log1p().numpy() for end in (member, head)
        ]
        left, step = batch["time"].repeat(n, axis=0).T
        budget = np.broadcast_to(np.float32(budget), size).repeat(n)
        terms = np.stack([left, np.log(left + step), budget], axis=1)
        cell += n_cells * np.arange(size)[:, None]
        users = np.hstack([amounts, of_cell[cell.ravel()], *around, terms, flags])

        conflicts, strengths, exposure = _read_conflicts(batch, member, slot)
        parts = users, np.hstack([*of_link, exposure]), member, head, slot, conflicts, strengths
        return Graph(*map(torch.from_numpy, parts))


def _read_conflicts(batch: Observation, member: np.ndarray, slot: np.ndarray) -> tuple[np.ndarray, ...]:
    """`Graph.conflicts`, `Graph.strengths`, and each link's exposure to direct users: those with links, and the rest.

    Where a direct user disturbs a link, each link of that user would spare the victim, and so forms a pair with it.
    """
    size, n, k, _ = batch["candidates"].shape
    exposure = np.zeros((len(member), 2, 2), np.float32)
    if "conflicts" not in batch:
        return np.zeros((2, 0), np.int64), np.zeros((0, 6), np.float32), exposure.reshape(-1, 4)
    link_at, choices = np.full(size * n * (k + 1), -1), np.array(conflict_choices(batch))
    link_at[member * (k + 1) + slot + 1] = np.arange(len(member))
    b, row = np.nonzero(choices[0] >= 0)
    choices, strength = choices[:, b, row] + b * n * (k + 1), _spread_out(batch["conflicts"][b, row, 2:])
    victim, source = link_at[choices]

    of_links = (victim >= 0) & (source >= 0)
    name, reverse = (victim * len(member) + source)[of_links], (source * len(member) + victim)[of_links]
    place = np.searchsorted(name, reverse) % max(len(name), 1)  # the rows are in the order of `name`
    forth = strength[of_links]
    back = forth[place] * (name[place] == reverse)[:, None]

    direct = np.flatnonzero((victim >= 0) & (choices[1] % (k + 1) == 0))
    its_links = link_at.reshape(-1, k + 1)[choices[1, direct] // (k + 1)]
    np.add.at(exposure, (victim[direct], (its_links < 0).all(axis=1).astype(int)), np.expm1(strength[direct]))
    spared, choice = np.nonzero(its_links >= 0)
    pairs = np.hstack(
        [[victim[of_links], source[of_links]], [victim[direct[spared]], its_links[spared, choice]]]
    )
    strengths = np.zeros((pairs.shape[1], 6), np.float32)
    strengths[: len(forth), :4], strengths[len(forth) :, 4:] = (
        np.hstack([forth, back]),
        strength[direct[spared]],
    )
    return pairs, strengths, np.log1p(exposure).reshape(-1, 4)


def _mlp(*sizes: int) -> nn.Sequential:
    layers = [part for pair in zip(sizes, sizes[1:], strict=False) for part in (nn.Linear(*pair), nn.SiLU())]
    return nn.Sequential(*layers[:-1])


class Standardise(nn.Module):
    """Gives each input the mean 0 and the spread 1 that it had in the first iteration."""

    mean: Tensor
    spread: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("spread", torch.ones(width))

    def fit(self, rows: Tensor) -> None:
        """Take the mean and the spread of these rows."""
        if len(rows) > 1:
            self.mean, self.spread = rows.mean(0), rows.std(0) + 0.05

    def forward(self, rows: Tensor) -> Tensor:
        """The standardised rows, which may lack the last columns."""
        return (rows - self.mean[: rows.shape[-1]]) / self.spread[: rows.shape[-1]]


class Networks(nn.Module):
    """All that is learned. Values are in the unit of `PerUser`'s rewards: N times the network's reward."""

    change: Tensor

    def __init__(self, reader: Reader, width: int) -> None:
        super().__init__()
        self.n_shifted, self.n_valued = reader.n_shifted, reader.n_valued
        self.users, self.links = Standardise(reader.n_user), Standardise(reader.n_link)
        self.register_buffer("change", torch.full((self.n_shifted,), 0.01))  # of each column, in a usual step
        # For a link's payoff: its embedding, what it tells its users and its rivals, and how loud each conflict is.
        self.embed = nn.Sequential(_mlp(2 * reader.n_user + reader.n_link, width, width), nn.SiLU())
        self.message = nn.Linear(width, 4 * (width // 4))
        self.loudness = nn.Linear(6, 2 * (width // 4), bias=False)
        self.payoff = _mlp(width + 6 * (width // 4), width, width, 1)
        self.pair = _mlp(2 * width + 7, width, width // 2, 1)
        # For its effect on the future. The drift is how a user's columns change without any link.
        self.shift = _mlp(2 * reader.n_user + reader.n_link, width, 2 * self.n_shifted)
        self.drift = _mlp(reader.n_user, width, self.n_shifted)
        self.value = _mlp(self.n_valued, width, width, 1)

    def inputs(self, g: Graph, links: Any = slice(None)) -> Tensor:
        """Each link's columns and those of its two users."""
        ends = [self.users(g.users[end[links]]) for end in (g.member, g.head)]
        return torch.cat([*ends, self.links(g.links[links])], 1)

    def payoffs(self, g: Graph, embedded: Tensor, links: Any = slice(None)) -> Tensor:
        """Each link's payoff, given what the other links of its two users tell them."""
        to_member, to_head, to_victim, to_source = self.message(embedded).chunk(4, 1)
        (victim, source), loudness = g.conflicts, self.loudness(g.strengths).chunk(2, 1)
        suffered = torch.zeros_like(to_victim).index_add(0, victim, to_victim[source] * loudness[0])
        caused = torch.zeros_like(to_source).index_add(0, source, to_source[victim] * loudness[1])
        empty = torch.zeros(len(g.users), to_member.shape[1])
        heard = torch.cat([empty.index_add(0, g.member, to_member), empty.index_add(0, g.head, to_head)], 1)
        heard = torch.cat([heard[g.member[links]], heard[g.head[links]], suffered[links], caused[links]], 1)
        rows = torch.cat([embedded[links], heard * (1 + heard.abs()).rsqrt()], 1)
        return self.payoff(rows)[:, 0].clamp(-8, 8).sinh()  # sinh reaches the rare, large losses

    def pair_payoffs(self, g: Graph, embedded: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
        """The (2, P) ordered pairs among the marked links that conflict or share a head, and their payoffs."""
        listed, links = among[g.conflicts].all(0), among.nonzero()[:, 0]
        shared = links[torch.from_numpy(_equal_pairs(g.head[links].numpy()))]
        pairs = torch.cat([g.conflicts[:, listed], shared], 1)
        kinds = torch.cat(
            [functional.pad(g.strengths[listed], (0, 1)), torch.eye(7)[6].expand(shared.shape[1], 7)]
        )
        rows = torch.cat([embedded[pairs[0]], embedded[pairs[1]], kinds], 1)
        return pairs, 0.3 * self.pair(rows)[:, 0].clamp(-8, 8).sinh()

    def shifts(self, inputs: Tensor) -> Tensor:
        """(links, 2, columns): how each link shifts its member's columns and its head's, in units of `change`."""
        return self.shift(inputs).unflatten(1, (2, -1))

    def values(self, users: Tensor) -> Tensor:
        """V of each user."""
        return 3 * self.value(self.users(users[..., : self.n_valued]))[..., 0].clamp(-8, 8).sinh()

    def futures(self, g: Graph, inputs: Tensor) -> Tensor:
        """Each link's effect on the V of its two users."""
        ends = torch.stack([g.member, g.head], 1)
        shifted = g.users[ends]
        shifted[..., : self.n_shifted] += self.shifts(inputs) * self.change
        touched, place = ends.unique(return_inverse=True)
        return (self.values(shifted) - self.values(g.users[touched])[place]).sum(1)


def _equal_pairs(labels: np.ndarray) -> np.ndarray:
    """(2, P): every ordered pair of different places that have the same label."""
    order, pairs = np.argsort(labels, kind="stable"), [np.zeros((2, 0), np.int64)]
    for gap in range(1, len(labels)):
        first = np.flatnonzero(labels[order[gap:]] == labels[order[:-gap]])
        if not len(first):
            break
        pairs += [np.stack([order[first], order[first + gap]]), np.stack([order[first + gap], order[first]])]
    return np.hstack(pairs)


def choose(
    member: np.ndarray, head: np.ndarray, value: np.ndarray, pairs: np.ndarray, payoff: np.ndarray
) -> list[int]:
    """The links to form, greedily. A member has one head, and a head is no member."""
    value, chosen = value.copy(), []
    one, other, payoff = pairs.ravel(), pairs[::-1].ravel(), np.tile(payoff, 2)
    order = np.argsort(one)
    other, payoff, start = other[order], payoff[order], np.searchsorted(one[order], np.arange(len(value) + 1))
    while len(value) and value[e := int(value.argmax())] > 0:
        chosen.append(e)
        np.add.at(value, other[start[e] : start[e + 1]], payoff[start[e] : start[e + 1]])
        value[(member == member[e]) | (member == head[e]) | (head == member[e])] = -np.inf
    return chosen


class Decision(NamedTuple):
    """The links to form."""

    action: np.ndarray  # (U,)
    formed: Tensor  # indices of links
    payoff: Tensor  # of each of those


@torch.no_grad()
def decide(nets: Networks, g: Graph, noise: Any = 0.0) -> Decision:
    """Value each link, add the noise, and choose."""
    inputs = nets.inputs(g)
    embedded = nets.embed(inputs)
    payoff = nets.payoffs(g, embedded)
    value = payoff + nets.futures(g, inputs) + noise
    gaining = value > 0
    pairs, pair_payoff = nets.pair_payoffs(g, embedded, gaining)
    links, place = gaining.nonzero()[:, 0], gaining.cumsum(0) - 1
    offers = g.member[links], g.head[links], value[links], place[pairs], pair_payoff
    formed = links[choose(*(part.numpy() for part in offers))]
    action = np.zeros(len(g.users), np.int64)
    action[g.member[formed].numpy()] = g.slot[formed].numpy() + 1
    return Decision(action, formed, payoff[formed])


class GraphAgent(CompiledAgent):
    """Acts on the observation alone, on a network of any size."""

    algo = "dcg"
    _too_few_columns = (
        "this agent reads columns that this observation lacks: play it on the kind of task that it learned"
    )

    def __init__(self, config: dict[str, Any], weights: Tensors) -> None:
        self.config, self.weights = config, weights
        check_unmoved(checked_layout(config["columns"]))
        self._reader = Reader(config["columns"], config["n_candidates"])
        with torch.random.fork_rng(devices=[]):
            self._nets = Networks(self._reader, config["width"])
        wanted = self._nets.state_dict()
        self._nets.load_state_dict(
            {name: torch.from_numpy(self._weights(name, *w.shape)) for name, w in wanted.items()}
        )

    def _choose(self, observation: Observation, deterministic: bool) -> tuple[np.ndarray, np.ndarray]:
        is_batch = self._is_batch(observation, self._reader.selections)
        batch = observation if is_batch else {key: values[None] for key, values in observation.items()}
        if self.config.get("conflicts") and "conflicts" not in batch:
            raise InputError(_NEEDS_CONFLICTS)
        parts = (
            {key: values[b : b + _AT_ONCE] for key, values in batch.items()}
            for b in range(0, len(batch["users"]), _AT_ONCE)
        )
        graphs = (self._reader(part, self.config["energy_budget"]) for part in parts)
        action = np.concatenate([decide(self._nets, graph).action for graph in graphs])
        return action.reshape(observation["users"].shape[:-1]), candidate_index(observation)


class Step(NamedTuple):
    """One step of all networks."""

    graph: Graph
    formed: Tensor  # the links that formed
    credit: Tensor  # of each of those
    reward: Tensor  # (U,) what V adds up


class Episode:
    """One network while it is played."""

    def __init__(self, env: D2DVectorEnv, task: Scenario, seed: int, credit: str) -> None:
        self.env, self.credits = env, [Credit(credit, defer_charges=True), Credit("own", defer_charges=True)]
        self.observation = env.reset(seed=seed, options={"scenario": task})[0]
        self.rewards: list[float] = []

    def step(self, action: np.ndarray) -> np.ndarray:
        """(2, N): each member's credit for its link, and each user's own share of the reward, both times N."""
        self.credits[0].before_step(self.env.simulator, action)
        self.observation, reward, _, _, infos = self.env.step(action)
        self.rewards.append(reward[0])
        s, t = self.env.scenario, np.array([len(self.rewards)])
        return np.vstack(
            [s.n_users * credit.rewards(infos, t, s) for credit in self.credits], dtype=np.float32
        )


class GraphTrainer:
    """An iteration plays one episode in each network, and then learns from it."""

    logged = ("score", "payoff_loss", "shift_loss", "value_loss")

    def __init__(self, scenario: Scenario, settings: Any, h: Hyperparameters) -> None:
        self.scenario, self.h = scenario, h
        self.envs = [D2DVectorEnv(1, scenario) for _ in range(settings.n_envs)]
        self.steps_per_iteration, self.recipe = settings.n_envs * scenario.n_steps, dataclasses.asdict(h)
        self.config = {
            "columns": layout_of(scenario),
            "width": h.width,
            "n_candidates": h.n_candidates,
            "energy_budget": scenario.energy_budget,
            "conflicts": scenario.conflicts_per_user > 0,
        }
        self.reader = Reader(layout_of(scenario), h.n_candidates)
        Credit(h.credit, True).check(scenario)
        torch.manual_seed(settings.seed)
        self.nets = Networks(self.reader, h.width)
        self.optimizers = {"adam": torch.optim.Adam(self.nets.parameters(), fused=True)}

    def iterate(self, first_seed: int, budget_left: float) -> dict[str, float]:
        """Train on the episodes from `first_seed` on."""
        h, rng = self.h, np.random.default_rng(first_seed)
        steps, score = self.play(first_seed, h.noise * (0.3 + 0.7 * budget_left), rng)
        users = torch.stack([step.graph.users for step in steps])  # (T, U, inputs)
        if budget_left == 1:  # the first iteration
            self.nets.users.fit(users.flatten(0, 1))
            self.nets.links.fit(torch.cat([step.graph.links for step in steps]))
            self.nets.change = (
                users[..., : self.reader.n_shifted].diff(dim=0).abs().mean((0, 1)).nan_to_num() + 1e-3
            )
        self.optimizers["adam"].param_groups[0]["lr"] = h.learning_rate * budget_left
        losses: dict[str, list[float]] = {name: [] for name in self.logged[1:]}
        for t in (t for _ in range(h.epochs) for t in rng.permutation(len(steps))):
            if len(steps[t].formed):
                terms = {"payoff_loss": self.payoff_loss(steps[t])}
                if t + 1 < len(steps):
                    terms["shift_loss"] = self.shift_loss(steps[t], users[t + 1])
                self.descend(terms, losses)
        returns = self.returns(users, torch.stack([step.reward for step in steps])).flatten()
        for rows in rng.integers(len(returns), size=(h.value_updates, h.value_batch)):
            value = self.nets.values(users.flatten(0, 1)[rows])
            # Both value losses count an error relative to the prediction, so that a few large values do not dominate.
            loss = (value - returns[rows]).square() / (3 + value.detach().abs())
            self.descend({"value_loss": loss.mean()}, losses)
        return {"score": score} | {name: float(np.mean(each)) for name, each in losses.items() if each}

    def play(self, first_seed: int, noise: float, rng: np.random.Generator) -> tuple[list[Step], float]:
        """An episode in each network, and their mean score."""
        s, credit = self.scenario, self.h.credit
        tasks = [varied(s, rng) if rng.random() < self.h.variety else s for _ in self.envs]
        episodes = [Episode(env, tasks[b], first_seed + b, credit) for b, env in enumerate(self.envs)]
        steps, budgets = [], [task.energy_budget for task in tasks]
        for _ in range(s.n_steps):
            batch = {
                key: np.concatenate([e.observation[key] for e in episodes]) for key in episodes[0].observation
            }
            g = self.reader(batch, budgets)
            d = decide(self.nets, g, torch.from_numpy(rng.logistic(0, noise, len(g.links))))
            actions = d.action.reshape(len(episodes), 1, -1)
            of_links, own = torch.from_numpy(
                np.hstack([e.step(a) for e, a in zip(episodes, actions, strict=True)])
            )
            member, head = g.member[d.formed], g.head[d.formed]
            # For V, a link's payoff goes to its head, and a direct user has its own share of the reward.
            reward = own.clamp(-_LARGEST_SHARE, _LARGEST_SHARE).index_fill(0, torch.cat([member, head]), 0)
            steps.append(Step(g, d.formed, of_links[member], reward.index_add(0, head, d.payoff)))
        return steps, float(np.mean([episode.rewards for episode in episodes]))

    def payoff_loss(self, step: Step) -> Tensor:
        """A link's credit should equal its payoff, plus its pair payoffs with the other links that formed."""
        g, nets = step.graph, self.nets
        embedded = nets.embed(nets.inputs(g))
        formed = torch.zeros(len(g.links), dtype=torch.bool).index_fill(0, step.formed, True)
        pairs, pair_payoff = nets.pair_payoffs(g, embedded, formed)
        together = torch.zeros(len(g.links)).index_add(0, pairs.flatten(), pair_payoff.repeat(2))
        predicted = nets.payoffs(g, embedded, step.formed) + together[step.formed]
        loss = functional.huber_loss(predicted, step.credit, reduction="none", delta=self.h.outlier)
        return (loss / (1 + predicted.detach().abs())).mean()

    def shift_loss(self, step: Step, following: Tensor) -> Tensor:
        """The change of a user's columns should equal its own drift, plus the shifts of its links."""
        g, nets, n = step.graph, self.nets, self.reader.n_shifted
        touched, place = torch.stack([g.member, g.head], 1).unique(return_inverse=True)
        shifts = nets.shifts(nets.inputs(g, step.formed)).flatten(0, 1)
        drift = nets.drift(nets.users(g.users[touched]))
        predicted = drift.index_add(0, place[step.formed].flatten(), shifts)
        change = (following[touched, :n] - g.users[touched, :n]) / nets.change
        return functional.smooth_l1_loss(predicted, change, beta=0.1)

    @torch.no_grad()
    def returns(self, users: Tensor, rewards: Tensor) -> Tensor:
        """(T, U) λ-returns."""
        returns, h = rewards.clone(), self.h
        for t in reversed(range(len(rewards) - 1)):
            returns[t] += h.gamma * (
                h.trace * returns[t + 1] + (1 - h.trace) * self.nets.values(users[t + 1])
            )
        return returns

    def descend(self, terms: dict[str, Tensor], losses: dict[str, list[float]]) -> None:
        """One update on the sum of these losses, which are also noted."""
        self.optimizers["adam"].zero_grad()
        torch.stack(list(terms.values())).sum().backward()
        nn.utils.clip_grad_norm_(self.nets.parameters(), 10.0, foreach=True)
        self.optimizers["adam"].step()
        for name, loss in terms.items():
            losses[name].append(loss.item())

    def agent(self) -> GraphAgent:
        """An agent with a copy of the present weights."""
        return GraphAgent(self.config, {name: w.numpy().copy() for name, w in self.nets.state_dict().items()})

    def state(self) -> Tensors:
        """What training needs to go on, besides the agent."""
        return {name: moment.numpy().copy() for name, moment in moments_of(self.optimizers).items()}

    def restore(self, stored: Tensors) -> None:
        """Go on from a checkpoint's tensors."""
        tensors = {name: torch.from_numpy(array) for name, array in stored.items()}
        self.nets.load_state_dict(section("agent", tensors))
        restore_moments(self.optimizers, tensors)


class CoordinationGraph(Algorithm):
    """What `--algo` names."""

    hyperparameters = Hyperparameters

    def trainer(self, scenario: Scenario, settings: Any, device: str) -> GraphTrainer:
        """A `GraphTrainer`. Its networks are so small that it always uses the CPU."""
        return GraphTrainer(scenario, settings, self.configured(settings.overrides))

    def load(self, config: dict[str, Any], weights: Tensors, scenario: Scenario | None) -> GraphAgent:
        """A `GraphAgent`, if the scenario shows the columns that it reads."""
        shown = config["columns"] if scenario is None else layout_of(scenario)
        if missing := [name for key in shown for name in config["columns"][key] if name not in shown[key]]:
            raise InputError(
                f"this agent reads columns that this scenario does not show: {', '.join(missing)}"
            )
        if config.get("conflicts") and scenario is not None and not scenario.conflicts_per_user:
            raise InputError(_NEEDS_CONFLICTS)
        return GraphAgent(config, weights)

    def following(self, agent: GraphAgent, scenario: Scenario) -> GraphAgent:
        """The same weights with the scenario's energy budget, or the nearest that they were trained on."""
        budget = np.clip(
            scenario.energy_budget, *(factor * agent.config["energy_budget"] for factor in BUDGETS)
        )
        return GraphAgent(agent.config | {"energy_budget": float(budget)}, agent.weights)


DCG = CoordinationGraph("a general graph learner that coordinates links", steps=230_400, n_envs=8)
