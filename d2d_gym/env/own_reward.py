"""A user's own reward, in place of the weighted terms."""

import numpy as np

from d2d_gym.env import outcome as O
from d2d_gym.errors import InputError
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Reward


def apply_own_reward(reward: Reward, snapshot: Snapshot, outcome: O.Outcome, b: int) -> None:
    """Replace network b's reward and its shares. `snapshot` is the state that was acted on."""
    given, n = reward(snapshot, outcome.info(b)), snapshot.n_users
    shares = np.asarray(given)
    if shares.dtype.kind not in "biuf" or shares.shape not in ((), (n,)) or not np.isfinite(shares).all():
        raise InputError(
            f"the reward must return a finite number, or one for each of {n} users, got {given!r}"
        )
    outcome.totals[b, O.REWARD] = shares.sum()
    if shares.ndim == 0:
        sharing = snapshot.present if snapshot.present.any() else np.ones(n)
        shares = shares * sharing / sharing.sum()
    outcome.users.reward_share[b] = shares
    outcome.users.saving_share[b] = 0.0
