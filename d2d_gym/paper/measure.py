"""Measuring one policy on some drops. A drop is the paper's word for the episode of one seed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d2d_gym.baselines import make_policy
from d2d_gym.env.simulator import Simulator
from d2d_gym.scenario import Scenario

Sample = dict[str, np.ndarray]  # means over each drop's steps: (drops,), or (drops, users)

TOTALS = ("clusters", "members", "throughput_dl_bps", "throughput_ul_bps", "prb_used_dl", "prb_used_ul")
_WHOLE_EPISODE = ("role_changes", "power_w", "offered_bps")
_PAPERS_OPTIONS = {"ceea": {"w": 0.2}}  # where a baseline's own default would follow the scenario


class Case(NamedTuple):
    """A policy with its options, on a number of users."""

    policy: str
    n_users: int = 60
    options: tuple[tuple[str, float], ...] = ()

    def at(self, n_users: int) -> "Case":
        """The same case on another number of users."""
        return self._replace(n_users=n_users)


def measure(scenario: Scenario, case: Case, seeds: Sequence[int], stride: int = 1) -> Sample:
    """Play the middle one of every `stride` steps of each drop.

    A stride above 1 suits only policies without memory, and gives no figures on energy or role changes. Where a
    step depends on the one before, by its interference or its links, that one is played too, but not counted.
    """
    task = scenario.replace(n_users=case.n_users)
    simulator = Simulator(task, len(seeds), "assignment", n_threads=1, masks=False)
    simulator.reset(dict(enumerate(seeds)))
    stride = stride if scenario.n_steps > stride else 1
    counted = np.arange(stride // 2, scenario.n_steps, stride)
    played = counted if stride == 1 or scenario.additive else np.union1d(counted - 1, counted)
    if stride > 1:  # put the played steps' positions and traffic first, and reach them with one idle step
        for course in (simulator.worlds.paths, simulator.worlds.offered):
            if course.shape[1] > 1:
                course[:, 1 : len(played) + 1] = course[:, played]
        simulator.step(np.tile(np.arange(case.n_users), (len(seeds), 1)))
    options = _PAPERS_OPTIONS.get(case.policy, {}) | dict(case.options)
    policies = [make_policy(case.policy, **options) for _ in seeds]
    proven = []
    sample: Sample = {}
    for step in played:
        heads = [policy.assign(simulator.snapshot(b)) for b, policy in enumerate(policies)]
        proven.append([getattr(policy, "proven", np.nan) for policy in policies])
        offered_bps = simulator.worlds.truth.users.rate_bps.sum(axis=1)
        info = simulator.step(heads)[1].infos() | {"offered_bps": offered_bps}
        if step not in counted:
            continue
        for key in TOTALS + (_WHOLE_EPISODE if stride == 1 else ()):
            sample[key] = sample.get(key, 0) + info[key] / len(counted)
    if hasattr(policies[0], "proven"):
        sample["proven"] = np.mean(proven, axis=0)
    if stride == 1:
        sample["overconsumption"] = info["overconsumption"]
        # Power is computed from the offered traffic, so the efficiency counts offered bits too.
        sample["bits_per_j"] = sample["offered_bps"] / sample["power_w"]
        for key in ("offered_bps", "power_w"):
            sample[key] = sample[key].sum(axis=1)
    return sample
