"""What an episode with file traffic is measured by: user-perceived throughput (UPT), as in 3GPP, and waiting."""

from typing import Any

import numpy as np

from d2d_gym.scenario import Scenario

_PERCENTILES = (5, 50, 95)
_UPT = (*(f"p{percent}" for percent in _PERCENTILES), "mean")
_DOWNLOADS = (*(f"upt_{name}_bps" for name in _UPT), "dropped_share")
_UPLOADS = (*(f"upt_ul_{name}_bps" for name in _UPT), "dropped_ul_share")
FILE_METRICS = (*_DOWNLOADS, *_UPLOADS, "busy_share", "waiting_saved", "new_links_per_min", "worse_off_share")
WORSE_OFF = 0.01  # a user is worse off if it waits longer than without clusters by more than this share


class FileTally:
    """Sums over an episode's steps. Those of the files are (2, users): downloads, then uploads."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.ended, self.dropped, self.throughput_bps = np.zeros((3, 2, scenario.n_users))
        self.waited_s, self.direct_waited_s = np.zeros((2, scenario.n_users))
        self.totals = dict.fromkeys(("busy_share", "reward_waiting", "new_links"), 0.0)

    def add(self, info: dict[str, Any]) -> None:
        """Count one step. A file's throughput is its size over its time, or 0 if it was dropped."""
        files = np.asarray(info["files"])
        flows, took_s = (files["uplink"].astype(int), files["user"]), files["ended_s"] - files["arrived_s"]
        np.add.at(self.ended, flows, 1)
        np.add.at(self.dropped, flows, files["dropped"])
        np.add.at(self.throughput_bps, flows, np.where(files["dropped"], 0, files["bits"] / took_s))
        self.waited_s += info["waited_s"]
        self.direct_waited_s += info["direct_waited_s"]
        for name in self.totals:
            self.totals[name] += info[name]

    def upt_bps(self, uplink: bool = False) -> np.ndarray:
        """The mean throughput of each user's files, for the users of whom a file ended."""
        ended = self.ended[int(uplink)]
        return self.throughput_bps[int(uplink), ended > 0] / ended[ended > 0]

    def metrics(self) -> dict[str, float]:
        """`FILE_METRICS`, without those of a direction in which no file ended."""
        found: dict[str, Any] = {}
        for uplink, names in enumerate((_DOWNLOADS, _UPLOADS)):
            if len(upt := self.upt_bps(bool(uplink))):
                dropped = self.dropped[uplink].sum() / self.ended[uplink].sum()
                found.update(
                    zip(names, (*np.percentile(upt, _PERCENTILES), upt.mean(), dropped), strict=True)
                )
        mean = {name: total / self.scenario.n_steps for name, total in self.totals.items()}
        with_files = int(np.count_nonzero(self.waited_s + self.direct_waited_s))
        worse_off = np.count_nonzero(self.waited_s > (1 + WORSE_OFF) * self.direct_waited_s)
        found |= {
            "busy_share": mean["busy_share"],
            "waiting_saved": mean["reward_waiting"],
            "new_links_per_min": 60 * mean["new_links"] / self.scenario.step_s,
            "worse_off_share": worse_off / max(with_files, 1),
        }
        return {name: float(value) + 0.0 for name, value in found.items()}
