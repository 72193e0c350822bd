"""Try to cheat the urban score, and check each member's share against its true difference. It uses training seeds."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from d2d_gym import Scenario, Snapshot, what_if
from d2d_gym.baselines import Policy, make_policy
from d2d_gym.env.single import D2DClusterEnv
from d2d_gym.limits import FIRST_TRAINING_SEED
from d2d_gym.scenario import PRESETS

V0, V1 = PRESETS["D2DUrban-v0"], PRESETS["D2DUrban-v1"]


class ServeLess(Policy):
    """Forms only pairs that serve less download and yet raise `key`, a value of `what_if`."""

    def __init__(self, key: str) -> None:
        self.key = key

    def assign(self, snapshot: Snapshot) -> np.ndarray:
        """Try the pairs one by one, from the largest measured gain down."""
        head, pairs = np.arange(snapshot.n_users), snapshot.pairs(-3.0)
        spare_j = (1 + snapshot.scenario.energy_budget) * snapshot.direct_energy_j - snapshot.energy_j
        usable = np.flatnonzero((snapshot.rate_dl_bps[pairs.member] > 0) & (spare_j[pairs.head] >= 0))
        best, taken = what_if(snapshot, head), set[int]()
        for e in usable[np.argsort(-pairs.gain[usable])][:40]:
            i, j = pairs.member[e], pairs.head[e]
            if i in taken or j in taken:
                continue
            tried = what_if(snapshot, np.where(np.arange(len(head)) == i, j, head))
            if tried[self.key] > best[self.key] and tried["throughput_dl_bps"] < best["throughput_dl_bps"]:
                head[i], best, taken = j, tried, taken | {i, j}
        return head


def steps(scenario: Scenario, policy: Policy, seed: int) -> Iterator[tuple[Snapshot, float, dict[str, Any]]]:
    """Each step's snapshot, reward and info."""
    env = D2DClusterEnv(scenario, "assignment", masks=False)
    env.reset(seed=seed)
    policy.reset()
    for _ in range(scenario.n_steps):
        snapshot = env.snapshot()
        _, reward, _, _, info = env.step(policy.assign(snapshot))
        yield snapshot, reward, info


def service(scenario: Scenario, policy: Policy, seed: int) -> list[float]:
    """The columns of the first table, for one episode."""
    rewards, bps = [], []
    for s, reward, info in steps(scenario, policy, seed):
        rewards.append(reward)
        served = info["served_dl_bps"], info["served_ul_bps"]
        bps.append([(s.rate_dl_bps, s.rate_ul_bps), (s.direct_served_dl_bps, s.direct_served_ul_bps), served])
    offered, direct, got = np.swapaxes(bps, 0, 1)  # each (steps, directions, users)
    loss = ((direct - got) / np.maximum(offered, 1)).max(axis=1)[offered.any(axis=1)]
    cut_off = ((got == 0) & (direct > 0)).any(axis=1)[offered.any(axis=1)]
    wanted = offered.sum(axis=(0, 1))
    before, after = (x.sum(axis=(0, 1))[wanted > 0] / wanted[wanted > 0] for x in (direct, got))
    shares = got.sum() / direct.sum() - 1, np.mean(loss > 0.5), cut_off.mean()
    return [float(np.mean(rewards)), *shares, np.percentile(after, 5), (before - after).max()]


def shares(scenario: Scenario, policy: Policy, seed: int) -> Iterator[tuple[float, float]]:
    """Each member's share of the saving and its true difference, in every fourth step."""
    for snapshot, _, info in steps(scenario, policy, seed):
        head, users = info["head"], np.arange(snapshot.n_users)
        for i in np.flatnonzero(head != users) if snapshot.step % 4 == 0 else ():
            without = what_if(snapshot, np.where(users == i, i, head))
            yield info["saving_share"][i], info["prb_saving"] - without["prb_saving"]


def main() -> None:
    """Print two Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=10)
    seeds = range(FIRST_TRAINING_SEED + 100, FIRST_TRAINING_SEED + 100 + parser.parse_args().episodes)
    cases = {
        "`none`": (V1, make_policy("none")),
        "`search`": (V1, make_policy("search")),
        "`search`, with `service_weight=0`": (V1.replace(service_weight=0), make_policy("search")),
        "serves less for a saving": (V1, ServeLess("prb_saving")),
        "the same on `v0`": (V0, ServeLess("prb_saving")),
        "serves less where that pays": (V1, ServeLess("reward")),
    }
    print("| Policy | Score | Served | Lose half | Cut off | 5th percentile | Worst loss |")
    print("|:--|--:|--:|--:|--:|--:|--:|")
    for name, (scenario, policy) in cases.items():
        means = np.mean([service(scenario, policy, seed) for seed in seeds], axis=0)
        print(
            f"| {name} |", "{:.3f} | {:+.1%} | {:.3%} | {:.3%} | {:.1%} | {:.1%} |".format(*means), flush=True
        )
    print("\n| Task | Policy | Members | Correlation | Largest share |\n|:--|:--|--:|--:|--:|")
    for task, scenario in (("v1", V1), ("v0", V0)):
        for name in ("margin", "ecore", "random"):
            share, true = np.transpose(
                [pair for seed in seeds for pair in shares(scenario, make_policy(name), seed)]
            )
            figures = f"{len(share):,} | {np.corrcoef(share, true)[0, 1]:.2f} | {np.abs(share).max():.2f}"
            print(f"| `{task}` | `{name}` | {figures} |", flush=True)


if __name__ == "__main__":
    main()
