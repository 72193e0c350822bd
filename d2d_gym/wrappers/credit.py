"""Ways to split a network's reward among its users."""

import numpy as np

CREDITS = ("members", "own", "team")


def split_reward(share: np.ndarray, head: np.ndarray, credit: str) -> np.ndarray:
    """Each user's part of the reward, (B, N), from `info["reward_share"]` and `info["head"]`."""
    if credit == "own":
        return share
    if credit == "team":
        return np.repeat(share.mean(axis=1, keepdims=True), share.shape[1], axis=1)
    size, n = head.shape
    member = (head != np.arange(n)).ravel()
    head, own = (head + n * np.arange(size)[:, None]).ravel(), share.ravel()
    members = np.bincount(head[member], minlength=size * n)
    passed_on = (own / np.maximum(members, 1))[head]
    return np.where(member, own + passed_on, own * (members == 0)).reshape(size, n)
