"""The observation as a graph, in the arrays that PyTorch Geometric takes."""

import numpy as np

from d2d_gym.env.observation import Observation, candidate_index, column


def to_graph(observation: Observation) -> dict[str, np.ndarray]:
    """Users as nodes, and an edge from each user to each of its candidate heads.

    `Data(**{key: torch.from_numpy(value) for key, value in to_graph(observation).items()})` is the graph in
    PyTorch Geometric. A batch becomes one graph of B · N nodes, as `Batch.from_data_list` would make it.

    Args:
        observation: One Dict observation, or a batch of B.

    Returns:
        These arrays, for E filled candidate slots:

        - `x`: (B · N, user columns + 2) float32, each user's columns and the time.
        - `edge_index`: (2, E) int64, the would-be member and the head, ordered by member and then slot.
        - `edge_attr`: (E, candidate columns − 1) float32, the slot's columns without `index`.
        - `edge_action`: (E,) int64, the `candidates` action by which the member asks for this edge.
        - `batch`: (B · N,) int64, the network of each node; only for a batch.
    """
    users, candidates = observation["users"], observation["candidates"]
    n, k, width = candidates.shape[-3:]
    head = candidate_index(observation).reshape(-1, k)
    member, slot = np.nonzero(head >= 0)
    time = np.broadcast_to(observation["time"][..., None, :], (*users.shape[:-1], 2))
    edges = candidates.reshape(-1, k, width)[member, slot]
    graph = {
        "x": np.concatenate([users, time], axis=-1).reshape(len(head), -1),
        "edge_index": np.stack([member, head[member, slot] + member // n * n]),
        "edge_attr": np.delete(edges, column("candidates", "index"), axis=1),
        "edge_action": slot + 1,
    }
    if users.ndim > 2:
        graph["batch"] = np.arange(len(head)) // n
    return graph
