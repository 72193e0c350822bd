"""One episode of one policy, and what is measured in it."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
from numba.core import event

from d2d_gym.env import outcome
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.evaluation.file_metrics import FILE_METRICS, FileTally
from d2d_gym.evaluation.policies.actors import Actor, policy_seed, repeatable
from d2d_gym.scenario import Scenario

ALWAYS_MEASURED = (
    "score",
    "prb_saving",
    "energy_penalty",
    "clusters",
    "cluster_size",
    "throughput_dl_bps",
    "throughput_ul_bps",
    "throughput_gain",
    "se_dl",
    "overconsumption_mean",
    "overconsumption_p99",
    "overconsumption_max",
    "within_budget",
    "role_changes",
    "rejected",
    "decision_ms",
)
LATER_METRICS = (
    "prb_saving_used",
    "served_share",
    "served_share_p5",
)  # episodes of 0.1.0 and 0.2.0 lack these
# "proven" is measured only for a policy with a solver, the next two only if new links cost PRBs, and the last only
# if lost service is charged for.
METRICS = (*ALWAYS_MEASURED, "proven", "new_links", "signalling_cost", *LATER_METRICS, "service_charge")
BUDGET_TOLERANCE = 0.02  # `within_budget` counts users under the budget plus this: 22% by default
_SUMMED = (*outcome.TOTALS, *outcome.COUNTS)


def metrics_of(file_traffic: bool) -> tuple[str, ...]:
    """The metrics that a comparison has columns for."""
    return METRICS + FILE_METRICS * file_traffic


class Episode(NamedTuple):
    """A finished episode: one line of episodes.jsonl."""

    policy: str
    seed: int
    metrics: dict[str, float]
    overconsumption: list[float]  # at the end, of each user who was ever present
    upt_bps: Sequence[float] = ()  # under file traffic, of each user of whom a download ended


class Failure(NamedTuple):
    """An episode that did not finish, and why."""

    policy: str
    seed: int
    message: str
    traceback: str = ""

    def __str__(self) -> str:
        return f"policy {self.policy!r} failed on seed {self.seed}: {self.message}"


def play(
    actor: Actor,
    scenario: Scenario,
    seed: int,
    cold: bool = False,
    own_seed: bool = True,
    files: FileTally | None = None,
) -> tuple[dict[str, float], list[float]]:
    """Play one episode, and return its metrics and each user's overconsumption.

    Steps that compile are not timed. Nor is the first if `cold`, which says that the policy is new to this process.
    Without `own_seed` the policy draws from the episode's seed, as in 0.3.0 and earlier.
    Under file traffic, a caller that wants each user's throughput brings the tally `files`.
    """
    env = D2DClusterEnv(scenario, actor.action_mode, masks=actor.observes)
    steps = np.empty((scenario.n_steps, len(_SUMMED) + 1))
    seconds, timed = np.empty(scenario.n_steps), np.empty(scenario.n_steps, bool)
    offered_bps, served_bps = np.zeros((2, scenario.n_users))  # summed over the steps and both directions
    proven = []
    files = (files or FileTally(scenario)) if scenario.file_traffic else None
    with repeatable(seed), event.install_recorder("numba:compiler_lock") as compiling, ExitStack() as stack:
        observation, info = env.reset(seed=seed)
        if own_seed:
            stack.enter_context(repeatable(policy_seed(observation)))
        actor.reset()
        for t in range(scenario.n_steps):
            compiling.buffer.clear()
            start = time.perf_counter()
            action = actor.act(observation, env.snapshot)
            seconds[t] = time.perf_counter() - start - actor.simulated_s
            proven.append(getattr(actor.policy, "proven", None))
            timed[t] = not compiling.buffer and not (cold and t == 0)
            offered_bps += env.simulator.worlds.truth.users.rate_bps[0].sum(axis=0)
            observation, reward, _, _, info = env.step(action)
            served_bps += info["served_dl_bps"] + info["served_ul_bps"]
            steps[t] = reward, *(info[key] for key in _SUMMED)
            if files:
                files.add(info)
    overconsumption = info["overconsumption"][env.simulator.worlds.snapshot(0).direct_energy_j > 0]
    metrics = _metrics(scenario, dict(zip(("reward", *_SUMMED), steps.T, strict=True)), overconsumption)
    metrics |= files.metrics() if files else _service(offered_bps, served_bps)
    metrics["decision_ms"] = 1e3 * float((seconds[timed] if timed.any() else seconds).mean())
    if all(isinstance(flag, bool | np.bool_) for flag in proven):
        metrics["proven"] = proven.count(True) / len(proven)
    return metrics, overconsumption.tolist()


def _service(offered: np.ndarray, served: np.ndarray) -> dict[str, float]:
    """The share of the traffic that was served, from each user's totals. Without any traffic, nothing was lost."""
    if not (active := offered > 0).any():
        return {"served_share": 1.0, "served_share_p5": 1.0}
    return {
        "served_share": float(served.sum() / offered.sum()),
        "served_share_p5": float(np.percentile(served[active] / offered[active], 5)),
    }


def _mean_ratio(part: np.ndarray, whole: np.ndarray) -> float:
    """The mean over the steps. One in which `whole` is 0 counts as 0."""
    return np.divide(part, whole, np.zeros_like(whole), where=whole > 0).mean()


def _metrics(scenario: Scenario, steps: dict[str, np.ndarray], users: np.ndarray) -> dict[str, float]:
    mean = {key: values.mean() for key, values in steps.items()}
    served, direct = steps["throughput_dl_bps"], steps["direct_throughput_dl_bps"]
    used = steps["prb_used_dl"] + steps["prb_used_ul"] + steps["prb_signalling"]
    users = users if len(users) else np.zeros(1)
    metrics = {
        "score": mean["reward"],
        "prb_saving_used": _mean_ratio(steps["prb_used_direct"] - used, steps["prb_used_direct"]),
        "energy_penalty": -mean["reward_energy"],
        "cluster_size": 1 + mean["members"] / mean["clusters"] if mean["clusters"] else 0,
        "throughput_gain": _mean_ratio(served - direct, direct),
        "se_dl": served.mean() / (mean["prb_used_dl"] * scenario.prb_hz) if mean["prb_used_dl"] else 0,
        "overconsumption_mean": users.mean(),
        "overconsumption_p99": np.percentile(users, 99),
        "overconsumption_max": users.max(),
        "within_budget": (users < scenario.energy_budget + BUDGET_TOLERANCE).mean(),
    }
    if scenario.link_setup_prb_s:
        metrics["signalling_cost"] = _mean_ratio(steps["prb_signalling"], steps["prb_direct"])
    else:
        del mean["new_links"]
    if scenario.service_weight:
        metrics["service_charge"] = -mean["reward_service"]
    known: dict[str, Any] = mean | metrics
    return {name: float(known[name]) + 0.0 for name in METRICS if name in known}  # + 0.0 turns -0.0 into 0.0
