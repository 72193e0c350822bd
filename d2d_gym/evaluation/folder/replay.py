"""Whether stored episodes are still what the present code gives: some of them are played again.

Neither a version number nor a fingerprint can tell that. A new version may leave every result as it is, and an
edit to a baseline or to the simulator changes neither.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable

import numpy as np

from d2d_gym.evaluation.episode import Episode, Failure
from d2d_gym.evaluation.job import Task
from d2d_gym.evaluation.policies.labels import BOUND

Play = Callable[[list[Task]], Iterable[Episode | Failure]]

_WITHOUT_FINGERPRINT = 3  # episodes to replay for each policy if fingerprints cannot be compared; else one
_ROUNDING = 1e-6  # relative; other libraries and processors sum in another order
_BOUND_TOLERANCE = 2e-3  # each of two bounds may lie 0.1% above the optimum
_TIMED = ("decision_ms", "proven")  # these depend on how fast the machine is


def replay_conflict(
    stored: Collection[Episode], play: Play, vouched: bool, tell: Callable[[str], None]
) -> str | None:
    """Why new episodes may not join the stored ones, if they may not.

    Args:
        stored: The folder's episodes.
        play: Runs tasks with the present code.
        vouched: Whether the policies' fingerprints could be compared, and were equal. Fewer episodes are then
            replayed, and a policy that is random from run to run is accepted.
        tell: Is called with notices for the user.
    """
    chosen = _most_sensitive(stored, 1 if vouched else _WITHOUT_FINGERPRINT)
    tell(f"Replaying {len(chosen)} of the stored episodes, to check that they still hold.")
    now = {(result.policy, result.seed): result for result in play(list(chosen))}
    changed = [task for task, episode in chosen.items() if _difference(episode, now[task])]
    again = {(result.policy, result.seed): result for result in play(changed)}
    for task in changed:
        label, first = task[0], now[task]
        if vouched and isinstance(first, Episode) and _difference(first, again[task]):
            tell(f"{label} does not repeat itself on one seed, so only its fingerprint was checked.")
            continue
        who = "the bound" if label == BOUND else f"policy {label!r}"
        difference = _difference(chosen[task], first)
        return f"on seed {task[1]}, {who} {difference}, so it or the simulator has changed"
    return None


def _most_sensitive(stored: Collection[Episode], count: int) -> dict[Task, Episode]:
    """Each policy's episodes with the most clusters, in which a change shows best. Timed-out solves come last."""
    by_policy = defaultdict(list)
    for episode in sorted(stored, key=lambda e: (_cut_short(e), -e.metrics.get("clusters", 0), e.seed)):
        by_policy[episode.policy].append(episode)
    return {(e.policy, e.seed): e for episodes in by_policy.values() for e in episodes[:count]}


def _cut_short(episode: Episode) -> bool:
    return episode.metrics.get("proven", 1) < 1


def _difference(old: Episode, new: Episode | Failure) -> str | None:
    if isinstance(new, Failure):
        return f"now fails ({new.message})"
    if _cut_short(old) or _cut_short(new):  # what a solver finds before its time is up depends on the machine
        return None
    tolerance = _BOUND_TOLERANCE if old.policy == BOUND else _ROUNDING
    for name, was in old.metrics.items():
        now = new.metrics.get(name, was)
        if name not in _TIMED and not math.isclose(was, now, rel_tol=tolerance, abs_tol=1e-9):
            return f"now gives {name} = {now:.7g} where {was:.7g} is stored"
    for field, name in (("overconsumption", "overconsumption"), ("upt_bps", "throughput")):
        before, after = getattr(old, field), getattr(new, field)
        if len(before) != len(after) or not np.allclose(before, after, rtol=tolerance, atol=1e-9):
            return f"now leaves its users with another {name}"
    return None
