"""The two networks in torch, for their gradients. `forward.py` computes the same, compiled, for acting."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from d2d_gym.agents.energy_prices import PARTS
from d2d_gym.agents.priced_ppo import forward as F
from d2d_gym.agents.priced_ppo.agent import Agent, AgentConfig
from d2d_gym.agents.priced_ppo.inputs import LEFT, MOVED, N_CONTEXT, N_PAIR_INPUTS, N_USER_INPUTS, ROOT_LEFT


class Scores(NamedTuple):
    """What `Actor` returns."""

    logits: Tensor  # (B, N, K + 1)
    worth: Tensor  # (B, N, K) of each pair on its own
    hidden: Tensor  # (B, N, width)


class PriceNetwork(nn.Module):
    """From a user's situation to its price curve."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(N_CONTEXT, width), nn.Linear(width, width)
        self.last = nn.Linear(width, 4 * PARTS)
        with torch.no_grad():
            self.first.weight.mul_(2)
            self.second.weight.mul_(2)
            self.last.weight.mul_(0.1)
            self.last.bias.zero_()
            self.last.bias[-PARTS:] = torch.linspace(-0.5, 0.5, PARTS)  # unequal, so that parts specialise

    def forward(self, user: Tensor) -> Tensor:
        """(..., 3, PARTS) curves. As in a random walk, centres move with the time left and widths with its root."""
        hidden = functional.hardswish(self.second(functional.hardswish(self.first(user[..., :N_CONTEXT]))))
        weight, drift, offset, width = self.last(hidden).split(PARTS, -1)
        spread = F.SPREAD * user[..., ROOT_LEFT, None] + F.LEAST_SPREAD
        centre = F.SPREAD * (user[..., LEFT, None] * drift + spread * offset)
        weight = weight.clamp(-F.LARGEST, F.LARGEST).exp()
        width = spread * (2 * width).clamp(-F.LARGEST, F.LARGEST).exp()
        return torch.stack([weight / weight.sum(-1, keepdim=True), centre, width], -2)


def chance_over(curves: Tensor, allowance: Tensor) -> Tensor:
    """The chance of ending over budget with this allowance left."""
    weight, centre, width = curves.unbind(-2)
    return (weight * torch.sigmoid((centre - allowance[..., None]) / width)).sum(-1)


def _at_heads(values: Tensor, rows: Tensor) -> Tensor:
    """From (B, N, ...) values of the users, gather the (B, N, K, ...) values of their candidates."""
    return values.flatten(0, 1).index_select(0, rows).view(*values.shape[:2], -1, *values.shape[2:])


def _contest(worth: Tensor, rows: Tensor) -> Tensor:
    best, first = worth.relu().max(2, keepdim=True)
    second = worth.scatter(2, first, 0.0).relu().amax(2, keepdim=True)
    claim = (worth - second).relu()
    support = worth.new_zeros(best.numel()).index_add(0, rows, claim.flatten()).view_as(best)
    forgone = (_at_heads((best - support)[..., 0], rows) + claim).relu()
    return torch.cat([support, worth - forgone], 2)


class Actor(nn.Module):
    """One scorer shared by all (user, candidate) pairs, then one round of messages between the pairs."""

    def __init__(self, width: int, pair_width: int) -> None:
        super().__init__()
        self.user = nn.Linear(N_USER_INPUTS, width)
        self.ends = nn.Linear(width, 2 * pair_width + 1)
        self.pair = nn.Linear(N_PAIR_INPUTS, pair_width)
        self.correction = nn.Parameter(torch.zeros(2, pair_width))
        self.crowding = nn.Parameter(torch.tensor([0.5]))
        self.sharpness = nn.Parameter(torch.tensor([0.5]))
        with torch.no_grad():
            self.ends.weight[-1] = self.ends.bias[-1] = 0

    def forward(self, view: dict[str, Tensor]) -> Scores:
        """Score the arrays that a `Rollout` keeps for the actor, each with the leading axes (B, N)."""
        head, pair = view["head"], view["pair"]
        rows = (head + head.shape[1] * torch.arange(len(head), device=head.device)[:, None, None]).flatten()
        hidden = functional.hardswish(self.user(view["user"]))
        as_member, as_head, resolve = self.ends(hidden).tensor_split([self.pair.out_features, -1], 2)
        messages = self.pair(pair).add_(as_member[:, :, None]).add_(_at_heads(as_head, rows)).relu_()
        fixed, per_prb = functional.linear(messages, self.correction).unbind(3)
        worth = view["worth"] + F.CORRECTION * (fixed + 4 * per_prb * pair[..., MOVED].sum(3))
        logits = _contest(worth - self.crowding * view["crowding"], rows)
        return Scores(logits * (4 * self.sharpness + 0.2 * resolve).clamp(max=F.LARGEST).exp(), worth, hidden)


class Networks(nn.Module):
    """The price network and the actor, under the names that checkpoints use."""

    def __init__(self, config: AgentConfig) -> None:
        super().__init__()
        self.config = config
        self.prices = PriceNetwork(config.width)
        self.actor = Actor(config.actor_width, config.pair_width)

    def agent(self) -> Agent:
        """An agent with a copy of the present weights."""
        weights = {name: value.cpu().numpy().copy() for name, value in self.state_dict().items()}
        return Agent(self.config, weights)
