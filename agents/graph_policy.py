"""`GraphPolicy`: a graph network over users and their candidate heads, for Stable-Baselines3's PPO."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from d2d_gym.env.observation import column

INDEX = column("candidates", "index")
FORBIDDEN = -1e4


class GraphNetwork(nn.Module):
    def __init__(self, space: spaces.Dict, node_width: int, edge_width: int) -> None:
        super().__init__()
        n_node, n_edge = space["users"].shape[-1] + 2, space["candidates"].shape[-1]
        self.node = nn.Linear(n_node, node_width)
        self.edge = nn.Linear(n_edge, edge_width, bias=False)
        self.as_member, self.as_head = nn.Linear(node_width, edge_width), nn.Linear(node_width, edge_width)
        self.join, self.direct = nn.Linear(edge_width, 1), nn.Linear(node_width, 1)
        self.value = nn.Sequential(nn.Linear(node_width, node_width), nn.ReLU(), nn.Linear(node_width, 1))

    def forward(self, observation: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        users, edges = observation["users"], observation["candidates"].clone()
        size, n, k, _ = edges.shape
        head = (edges[..., INDEX] * n).round().long() - 1
        edges[..., INDEX] = 1
        nodes = self.node(torch.cat([users, observation["time"][:, None].expand(-1, n, -1)], -1)).relu()
        flat = (head.clamp(min=0) + n * torch.arange(size, device=head.device)[:, None, None]).flatten()
        of_head = self.as_head(nodes).flatten(0, 1).index_select(0, flat).view(size, n, k, -1)
        edges = (self.edge(edges) + self.as_member(nodes)[:, :, None] + of_head).relu()
        logits = torch.cat(
            [self.direct(nodes), self.join(edges)[..., 0].masked_fill(head < 0, FORBIDDEN)], -1
        )
        return logits.log_softmax(-1), self.value(nodes).mean(1)


class GraphPolicy(ActorCriticPolicy):
    def __init__(self, *args: Any, node_width: int = 32, edge_width: int = 16, **kwargs: Any) -> None:
        self.widths = {"node_width": node_width, "edge_width": edge_width}
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = GraphNetwork(self.observation_space, **self.widths)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        log_p, value = self.network(obs)
        actions = (log_p if deterministic else log_p - (-torch.rand_like(log_p).log()).log()).argmax(-1)
        return actions, value, log_p.gather(-1, actions[..., None]).sum((1, 2))

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_p, value = self.network(obs)
        return (
            value,
            log_p.gather(-1, actions.long()[..., None]).sum((1, 2)),
            -(log_p.exp() * log_p).sum((1, 2)),
        )

    def predict_values(self, obs: Any) -> Tensor:
        return self.network(obs)[1]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        single = np.ndim(observation["users"]) == 2
        batch = {key: torch.as_tensor(value, device=self.device) for key, value in observation.items()}
        with torch.no_grad():
            actions = self({k: v[None] for k, v in batch.items()} if single else batch, deterministic)[0]
        return (actions[0] if single else actions).cpu().numpy(), state
