"""Rebuilding a `Snapshot` from an observation, for `predict`."""

import zlib
from functools import cached_property

import numpy as np

from d2d_gym.baselines.common.links import check_table_fits
from d2d_gym.env.observation import LIMIT_FEATURES, Observation, candidate_index, feature
from d2d_gym.errors import InputError
from d2d_gym.network import rows as R
from d2d_gym.network.demand import serve_direct
from d2d_gym.network.pairs import PairPower, Pairs
from d2d_gym.network.params import Model, listed_model
from d2d_gym.network.snapshot import Snapshot, memory_for
from d2d_gym.scenario import Scenario

USE_ASSIGN = "call assign(env.unwrapped.snapshot()) in place of predict"
USE_EXTENDED = f'give the scenario observation="extended", or {USE_ASSIGN}'
# The observed columns that are rows of `Users` as they stand.
_ROWS = (
    *("x_m", "y_m", "vx_mps", "vy_mps", "present", "rate_dl_bps", "rate_ul_bps", "sinr_dl", "sinr_ul"),
    *("phi_dl", "phi_ul", "covered_dl", "covered_ul", "phi_dl_trend", "ul_power_w", "direct_power_w"),
)


class ListedSnapshot(Snapshot):
    """A snapshot that knows only the links to each user's candidates, for scenarios that `needs_gains`."""

    observation: Observation
    knows_all_links = False

    @cached_property
    def _index(self) -> np.ndarray:
        return candidate_index(self.observation)

    def _column(self, name: str, pairs: Pairs) -> np.ndarray:
        slot = (self._index[pairs.member] == pairs.head[:, None]).argmax(axis=1)
        return feature(self.observation, "candidates", name)[pairs.member, slot].astype(float)

    @property
    def coupling_gain_db(self) -> np.ndarray:
        """Raises `InputError`, since an observation does not show channel gains."""
        raise InputError(f"an observation lacks this scenario's channel gains: {USE_ASSIGN}")

    d2d_gain_db = coupling_gain_db

    def link_gain_db(self, member: np.ndarray, head: np.ndarray) -> np.ndarray:
        """Raises `InputError`, as `d2d_gain_db` does."""
        return self.d2d_gain_db[member, head]

    def pair_power(self, pairs: Pairs) -> PairPower:
        """The pairs' power from the observation's columns, which include the effect of power control."""
        own, relay, _ = super().pair_power(pairs)
        draw, direct_w = own[pairs.head] + relay, self.direct_power_w
        connected_w = draw[:, :2].sum(axis=1) if self.scenario.duplex == "half" else draw[:, :2].max(axis=1)
        head_w = direct_w[pairs.head] + self._column("head_extra_w", pairs)
        radiated_w = head_w - self.scenario.idle_power_w - connected_w - own[pairs.head, 2]
        relay[:, 2] = radiated_w.clip(0)  # Rounding can make it slightly negative.
        return PairPower(own, relay, direct_w[pairs.member] - self._column("member_saved_w", pairs))

    def side_effects(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """The pairs' `harm_prbs` and `relief_prbs`, from the observation's columns."""
        if self.scenario.interference == "fixed":
            return super().side_effects(pairs)
        if self.scenario.observation != "extended":
            raise InputError(f"this observation lacks the side effects of links: {USE_EXTENDED}")
        return self._column("harm_prbs", pairs), self._column("relief_prbs", pairs)

    def limit_effects(self, pairs: Pairs) -> np.ndarray:
        """The pairs' air time, service loss and cell load, from the observation's columns."""
        if not self.scenario.phone_limits:
            return super().limit_effects(pairs)
        if self.scenario.observation != "extended":
            raise InputError(f"this observation lacks how near a head is to its limits: {USE_EXTENDED}")
        return np.array([self._column(name, pairs) for name in LIMIT_FEATURES["candidates"]])


def snapshot_from(observation: Observation, scenario: Scenario, model: Model) -> Snapshot:
    """The snapshot behind one observation, to float32 precision. A checksum stands in for the episode seed."""
    n, n_cells = len(observation["users"]), len(observation["cells"])
    users, cells = R.Users.zeros(n), R.Cells.zeros(n_cells)
    for name in _ROWS:
        getattr(users, name)[:] = feature(observation, "users", name)
    users.x_m[:] += model.params["centre_x"]
    users.y_m[:] += model.params["centre_y"]
    users.position_m[:, users.present == 0] = np.nan
    users.serving[:] = np.rint(feature(observation, "users", "cell") * n_cells) - 1
    was_head, was_member = (feature(observation, "users", name) for name in ("was_head", "was_member"))
    users.role[:] = R.HEAD * was_head + R.MEMBER * was_member
    episode_s = scenario.n_steps * scenario.step_s
    users.direct_energy_j[:] = feature(observation, "users", "direct_energy_w") * episode_s
    allowance_j = feature(observation, "users", "allowance_w") * episode_s
    users.energy_j[:] = (1 + scenario.energy_budget) * users.direct_energy_j - allowance_j
    cells.tier[:] = feature(observation, "cells", "small")
    cells.prbs[:] = np.rint(feature(observation, "cells", "prbs"))
    cells.direct_dl[:] = feature(observation, "cells", "load_dl") * cells.prbs
    cells.direct_ul[:] = feature(observation, "cells", "load_ul") * cells.prbs
    served_by = users.serving.clip(0).astype(int)
    cells.direct_covered_dl_bps[:] = np.bincount(served_by, users.rate_dl_bps * users.covered_dl, n_cells)
    serve_direct(users, cells)  # exact where a link's cost follows from its length
    step = round((1 - float(observation["time"][0])) * scenario.n_steps)
    seed, index = zlib.crc32(observation["users"].tobytes()), candidate_index(observation)
    if scenario.observation == "extended":
        users.last_link[:] = ((index + 1) * feature(observation, "candidates", "was_link")).max(axis=1)
    if not scenario.needs_gains:
        received_w = users.sinr_ul * model.params["noise_ul_w"]
        np.divide(received_w, users.ul_power_w, users.gain, where=users.ul_power_w > 0)
        return Snapshot(scenario, model, users, cells, step, seed)
    check_table_fits(n)
    with memory_for("the table of D2D link costs", n, 8):
        phi = np.full((n, n), np.inf)
    member, slot = np.nonzero(index >= 0)
    phi[member, index[member, slot]] = feature(observation, "candidates", "phi_d2d")[member, slot]
    snapshot = ListedSnapshot(scenario, listed_model(model, phi), users, cells, step, seed)
    snapshot.observation = observation
    return snapshot
