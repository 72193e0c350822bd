"""`GraphPolicy`: a small graph network for Stable-Baselines3's PPO. Copy this file and change it.

Users are nodes, and each has an edge to each of its candidate heads. All nodes share their weights and so do all
edges, so renumbering the users only renumbers the actions, and the same weights serve any number of them. Of the
columns it knows only the one that says where an edge leads.

Shapes: B networks, N users in each, M = B · N nodes, K edges from each node, F stacked frames. Edge tensors have K
as their first axis, which makes sums and the softmax over a user's edges several times faster on a CPU.
"""

import warnings
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import MultiCategoricalDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from d2d_gym.env.observation import column
from d2d_gym.errors import InputError, InputWarning

INDEX = column("candidates", "index")  # (the head's index + 1) / N, and 0 in an empty slot
AXES = {"users": 2, "candidates": 3, "time": 1}  # the parts that are read, and their axes in one frame
FORBIDDEN = -1e4  # a logit of probability 0 that, unlike -inf, leaves the entropy a number
DIRECT_BIAS = (
    2.0  # a request holds only if its target stays direct, so exploring starts with most users direct
)
CALIBRATION = 200  # minibatches that set the inputs' mean and variance
MIN_VARIANCE = 0.02  # a column that was constant in training is not blown up where it varies


class Frames:
    """How a space stacks frames: along the first or last axis (`VecFrameStack`), or a new one (Gymnasium).

    Attributes:
        count: F, which is 1 without a stack.
        widths: The columns of each part, over all frames.
    """

    def __init__(self, space: Any, n_users: int) -> None:
        shapes = {key: space[key].shape for key in AXES}
        self.count = spaces.flatdim(space["time"]) // 2
        if "action_mask" in space.spaces:  # the surer sign, since a wrapper may add columns to the others
            self.count = spaces.flatdim(space["action_mask"]) // (n_users * (shapes["candidates"][-2] + 1))
        self.count = max(self.count, 1)
        self._new_axis = {key for key in AXES if len(shapes[key]) > AXES[key]}
        self._first_axis = {key for key in ("users", "candidates") if shapes[key][-AXES[key]] != n_users}
        self._leading = self._new_axis | self._first_axis
        self.widths = {key: shapes[key][-1] * (self.count if key in self._leading else 1) for key in AXES}
        for key in ("users", "candidates"):
            if (
                spaces.flatdim(space[key])
                != n_users * np.prod(shapes[key][1 - AXES[key] : -1]) * self.widths[key]
            ):
                raise InputError(
                    f"GraphPolicy cannot read {key} of shape {shapes[key]} for {n_users} users: stack frames "
                    "with one wrapper, VecFrameStack or FrameStackObservation"
                )

    def side_by_side(self, observation: dict[str, Tensor], key: str) -> Tensor:
        """A batch of one part, with the frames along its last axis, the oldest first."""
        values = observation[key]
        if key in self._first_axis:
            values = values.unflatten(1, (self.count, -1))
        return values.movedim(1, -2).flatten(-2) if key in self._leading else values


def heads(index: Tensor, n_users: int) -> Tensor:
    """The users that the `index` column names, -1 in an empty slot; an `InputError` if a wrapper changed it."""
    scaled = index * n_users
    whole = scaled.round().clamp_(0, n_users)
    if (scaled - whole).abs_().max() > 0.02:
        raise InputError(
            'a wrapper has changed the column "index" of "candidates", which tells GraphPolicy where each edge '
            "leads. GraphPolicy standardises its inputs itself: use VecNormalize(envs, norm_obs=False), and "
            "leave out other wrappers that normalise or rescale the candidates"
        )
    return whole.long() - 1


def follow_heads(candidates: Tensor, n_edges: int, n_frames: int) -> Tensor:
    """The newest frame's best edges, (B, N, K, F · columns), each with the history of the same head.

    A head moves between slots from step to step. In a frame where it was no candidate, its columns are 0.
    """
    frames = candidates.unflatten(-1, (n_frames, -1))  # (B, N, slots, F, columns)
    head = heads(frames[..., INDEX], candidates.shape[1])
    now = head[:, :, :n_edges, -1, None, None]
    same = (head[:, :, None] == now) & (now >= 0)  # (B, N, K, slots, F)
    return torch.einsum("bnksf,bnsfc->bnkfc", same.to(frames.dtype), frames).flatten(-2)


class StandardLinear(nn.Linear):
    """A linear layer that first standardises its inputs, by the statistics of the first minibatches of training."""

    mean: Tensor
    square: Tensor
    count: Tensor

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__(n_inputs, n_outputs)
        self.register_buffer("mean", torch.zeros(n_inputs))
        self.register_buffer("square", torch.ones(n_inputs))
        self.register_buffer("count", torch.zeros(1))

    def forward(self, x: Tensor) -> Tensor:
        """(rows, inputs) to (rows, outputs). Rescaling the few weights costs less than rescaling the many rows."""
        if self.training and self.count < CALIBRATION:
            self.count += 1
            self.mean.lerp_(x.mean(0), 1 / self.count)
            self.square.lerp_(x.square().mean(0), 1 / self.count)
        weight = self.weight * (self.square - self.mean**2 + MIN_VARIANCE).rsqrt()
        return nn.functional.linear(x, weight, self.bias - weight @ self.mean.clone())


class Round(nn.Module):
    """Updates each edge from both of its ends, and scores the edges and staying direct."""

    def __init__(self, node_width: int, edge_width: int) -> None:
        super().__init__()
        self.as_member = nn.Linear(node_width, edge_width, bias=False)
        self.as_head = nn.Linear(node_width, edge_width, bias=False)
        self.join = nn.Linear(edge_width, 1, bias=False)
        self.direct = nn.Linear(node_width, 1)

    def forward(self, hidden: Tensor, links: Tensor, head: Tensor) -> tuple[Tensor, Tensor]:
        """From nodes (M, width), edges (K, M, width) and their heads (K · M,): new edges, and logits (1 + K, M)."""
        of_heads = self.as_head(hidden).index_select(0, head).view_as(links)
        links = (of_heads + self.as_member(hidden)).add_(links).relu_()
        return links, torch.cat([self.direct(hidden).T, self.join(links)[..., 0]])


class GraphNetwork(nn.Module):
    """Rounds of scoring. Between two, each user hears what it is likely to ask for, and to be asked for."""

    n_frames: Tensor

    def __init__(
        self,
        space: spaces.Dict,
        node_width: int,
        edge_width: int,
        n_candidates: int,
        n_rounds: int,
        n_users: int | None = None,
    ) -> None:
        super().__init__()
        self.frames = frames = Frames(space, n_users or space["users"].shape[-2])  # type: ignore[index]
        users, candidates, time = (frames.widths[key] for key in AXES)
        self.n_candidates = n_candidates
        self.register_buffer("n_frames", torch.tensor(frames.count), persistent=frames.count > 1)
        self.node = StandardLinear(users + time, node_width)
        self.edge = StandardLinear(candidates, edge_width)
        self.first = Round(node_width, edge_width)
        self.later = nn.ModuleList(Round(node_width, edge_width) for _ in range(n_rounds - 1))
        self.hear = nn.ModuleList(nn.Linear(node_width + 2 * edge_width, node_width) for _ in self.later)
        self.node_value = StandardLinear(users + time + candidates, node_width)
        self.value = nn.Linear(node_width, 1)
        nn.init.constant_(self.first.direct.bias, DIRECT_BIAS)
        for parameter in self.value.parameters():
            nn.init.zeros_(parameter)

    def forward(self, observation: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The log-probabilities of direct and of each edge, (1 + K, B, N), and each network's value, (B, 1)."""
        users, edges, time = (self.frames.side_by_side(observation, key) for key in AXES)
        size, n, _ = users.shape
        nodes = torch.cat([users, time[:, None].expand(-1, n, -1)], -1).flatten(0, 1)  # (M, columns)
        if (n_frames := int(self.n_frames)) > 1:
            edges = follow_heads(edges, self.n_candidates, n_frames)
        edges = edges[:, :, : self.n_candidates].permute(2, 0, 1, 3)
        edges = edges.clone(memory_format=torch.contiguous_format)  # (K, B, N, columns)
        index = edges[..., INDEX :: edges.shape[-1] // n_frames]  # a view of that column in each frame
        head = heads(index[..., -1], n)
        empty = (head < 0).flatten(1)
        head = (
            head.clamp(min=0) + n * torch.arange(size, device=head.device)[:, None]
        ).flatten()  # among all M
        index.zero_()  # a user's number must not matter
        edges = edges.flatten(1, 2)

        hidden = self.node(nodes).relu_()
        links, logits = self.first(hidden, self.edge(edges.flatten(0, 1)).unflatten(0, empty.shape), head)
        logits[1:] += FORBIDDEN * empty
        for hear, score in zip(self.hear, self.later, strict=True):
            requests = logits.softmax(0)[1:, :, None] * links
            received = torch.zeros_like(links[0]).index_add_(0, head, requests.flatten(0, 1))
            hidden = hear(torch.cat([hidden, requests.sum(0), received], -1)).relu_()
            links, change = score(hidden, links, head)
            logits = logits + change
        log_p = logits.log_softmax(0)

        # The critic also sees the edge that each user is expected to take, which explains much of the reward.
        expected = (log_p.detach()[1:, :, None].exp() * edges).sum(0)
        each = self.node_value(torch.cat([nodes, expected], -1)).relu_()
        return log_p.view(-1, size, n), self.value(each.view(size, n, -1).mean(1))


class GraphPolicy(ActorCriticPolicy):
    """`PPO(GraphPolicy, d2d_gym.SB3VecEnv(gym.make_vec("D2DCluster-v0", num_envs=16)))`.

    Each user chooses on its own, and never an empty slot. It serves A2C and TRPO too, and reads stacked frames.
    The keywords below go into the algorithm's `policy_kwargs`.

    Args:
        observation_space: The environment's Dict, with `action_mode="candidates"`. It gives the input widths.
        action_space: The environment's.
        lr_schedule: From the algorithm.
        node_width: Hidden units for each user.
        edge_width: Hidden units for each edge.
        n_candidates: How many of its best candidates a user considers at most. The cost grows with it.
        n_rounds: Rounds of scoring. With 1, a user knows only of itself and its candidates.
        **kwargs: Those of `ActorCriticPolicy`, of which only the optimizer's apply.

    Raises:
        InputError: For other spaces, such as those of `PerUser` or another `action_mode`. At the first
            observation, if a wrapper has normalised the candidates.
    """

    any_size = True  # tells `compare` that the weights serve any number of users

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        node_width: int = 24,
        edge_width: int = 16,
        n_candidates: int = 4,
        n_rounds: int = 2,
        **kwargs: Any,
    ) -> None:
        slots = observation_space.get("candidates") if isinstance(observation_space, spaces.Dict) else None
        if slots is None or set(getattr(action_space, "nvec", ())) != {slots.shape[-2] + 1}:  # type: ignore[index]
            raise InputError('GraphPolicy needs the whole network\'s Dict and action_mode="candidates"')
        self.sizes = {
            "node_width": node_width,
            "edge_width": edge_width,
            "n_candidates": n_candidates,
            "n_rounds": n_rounds,
        }
        if min(self.sizes.values()) < 1:
            raise InputError(f"each of GraphPolicy's sizes must be at least 1, got {self.sizes}")
        if unused := [
            key for key in ("net_arch", "activation_fn", "features_extractor_class") if key in kwargs
        ]:
            raise InputError(f"GraphPolicy has no {unused[0]}: set node_width and edge_width")
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        n_users = len(self.action_space.nvec)  # type: ignore[attr-defined]
        self.network = GraphNetwork(self.observation_space, n_users=n_users, **self.sizes)  # type: ignore[arg-type]
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        """What `GraphPolicy.save` stores."""
        given = {"observation_space": self.observation_space, "action_space": self.action_space}
        return given | self.sizes | {"lr_schedule": self._dummy_schedule}

    def load_state_dict(self, state_dict: Any, *arguments: Any, **options: Any) -> Any:
        """Load weights. Those that 0.2.0 trained on stacked frames go on reading them as one wide frame."""
        if self.network.frames.count > 1 and "network.n_frames" not in state_dict:
            warnings.warn(
                "this GraphPolicy was trained on stacked frames by d2d-gym 0.2.0, and still takes its edges "
                "from the oldest frame, so many lead to the wrong user: train a new one",
                InputWarning,
                stacklevel=2,
            )
            state_dict = {**state_dict, "network.n_frames": torch.tensor(1)}
        return super().load_state_dict(state_dict, *arguments, **options)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The (B, N) actions, the (B, 1) values and the actions' (B,) log-probabilities."""
        log_p, values = self.network(obs)
        gumbel = 0 if deterministic else -(-torch.rand_like(log_p).log()).log()  # the argmax is then a sample
        actions = (log_p + gumbel).max(0).indices
        return actions, values, log_p.gather(0, actions[None]).sum((0, 2))

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The (B, 1) values, the (B,) log-probabilities of (B, N) actions, and the (B,) entropies."""
        log_p, values = self.network(obs)
        return values, log_p.gather(0, actions.long()[None]).sum((0, 2)), -(log_p.exp() * log_p).sum((0, 2))

    def get_distribution(self, obs: Any) -> MultiCategoricalDistribution:
        """Each user's distribution over direct and all of its slots."""
        training = self.network.training
        # TRPO compares the results of several calls, so the inputs' statistics must not move between them.
        log_p = self.network.eval()(obs)[0].permute(1, 2, 0)
        self.network.train(training)
        n_choices = obs["candidates"].shape[-2] + 1
        logits = nn.functional.pad(log_p, (0, n_choices - log_p.shape[-1]), value=FORBIDDEN)
        return MultiCategoricalDistribution([n_choices] * logits.shape[1]).proba_distribution(
            logits.flatten(1)
        )

    def predict_values(self, obs: Any) -> Tensor:
        """The (B, 1) values."""
        return self.network(obs)[1]

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, Any]:
        """Act in a network of any size.

        Args:
            observation: The Dict observation, or a batch of B, with the columns that the policy was built for.
            state: Returned as it is.
            episode_start: Not used.
            deterministic: Take each user's likeliest choice rather than a sample.

        Returns:
            The (N,) or (B, N) actions, and `state`.

        Raises:
            InputError: For other columns.
        """
        self.set_training_mode(False)
        batch, single = {}, np.ndim(observation["users"]) == len(self.observation_space["users"].shape)  # type: ignore[index]
        for key in AXES:
            values = torch.tensor(observation[key], dtype=torch.float32, device=self.device)
            if values.shape[-1] != (width := self.observation_space[key].shape[-1]):  # type: ignore[index]
                raise InputError(f"the policy reads {width} columns of {key}, but got {values.shape[-1]}")
            batch[key] = values[None] if single else values
        with torch.no_grad():
            actions = self(batch, deterministic)[0].cpu().numpy()
        return actions[0] if single else actions, state
