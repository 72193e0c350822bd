"""`Worlds`: the state of a batch of networks, and how a seed becomes one."""

from typing import Any

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError
from d2d_gym.jit import kernel
from d2d_gym.network import draws, layout, mobility, shadowing
from d2d_gym.network import rows as R
from d2d_gym.network.params import PARAMS, build_model
from d2d_gym.network.snapshot import Snapshot
from d2d_gym.scenario import Scenario
from d2d_gym.scenario.parts import FAR_M


@kernel
def _deal_traffic(seed: int, shares: np.ndarray, rates_bps: np.ndarray, user: np.ndarray) -> None:
    """Clear the users' state and give each a traffic class."""
    classes = draws.deal(draws.stream(seed, draws.TRAFFIC), shares, user.shape[1])
    user[:] = 0.0
    for i in range(user.shape[1]):
        user[R.CLASS_DL, i], user[R.CLASS_UL, i] = rates_bps[classes[i], 0], rates_bps[classes[i], 1]


def empty_cells(scenario: Scenario) -> np.ndarray:
    """(CELL_ROWS, cells) with tiers and capacities, and no load."""
    cell = np.zeros((R.CELL_ROWS, scenario.n_cells))
    cell[R.TIER] = layout.fixed_sites(scenario)[: scenario.n_cells, 2]
    cell[R.PRBS] = np.where(cell[R.TIER] == R.MACRO, scenario.macro_prbs, scenario.small_prbs)
    return cell


class Worlds:
    """B networks of N users, K candidates each, S sites of which the first C serve, over T steps."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        s = self.scenario = scenario
        n, k, sites = s.n_users, s.n_candidates, layout.fixed_sites(s)
        shaded = len(sites) + 1 if s.shadowing_db else 0
        needed = size * (
            n * (16 * s.n_steps + 64 * k + 512) + 16 * shadowing.WAVES * shaded + 128 * len(sites)
        )
        if needed > limits.MAX_BATCH_BYTES:
            raise InputError(
                f"{size:,} environments of {n:,} users and {s.n_steps:,} steps need {needed / 2**30:,.0f} GiB, over "
                f"the limit of {limits.MAX_BATCH_BYTES / 2**30:.0f} GiB: lower num_envs, n_users or n_steps"
            )
        self.model = build_model(s)
        self.seeds = np.zeros(size, np.int64)  # (B,)
        self.clock = np.zeros(size, np.int64)  # (B,) steps taken
        self.sites = np.tile(sites, (size, 1, 1))  # (B, S, 3) x, y, tier
        self.field = np.zeros((size, shaded, shadowing.WAVES, 2))  # (B, S + 1 or 0, WAVES, 2)
        self.paths = np.zeros((size, s.n_steps + 1, n, 2))  # (B, T + 1, N, 2)
        self.user = np.zeros((size, R.USER_ROWS, n))  # (B, USER_ROWS, N)
        self.cell = np.tile(empty_cells(s), (size, 1, 1))  # (B, CELL_ROWS, C)
        self.candidates = np.zeros((size, n, k), np.int64)  # (B, N, K) heads, -1 for none

        spots = [spot.share for spot in s.hotspots]
        self._regions, self._region_shares = layout.user_regions(s), np.array([*spots, 1.0 - sum(spots)])
        self._class_shares = np.array([profile.share for profile in s.traffic])
        self._class_shares /= self._class_shares.sum()
        self._class_bps = np.array([(profile.dl_bps, profile.ul_bps) for profile in s.traffic])

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Numba looks a record type up by identity; a copied dtype would grow its cache with every copy.
        self.__dict__.update(state)
        self.model = self.model._replace(params=self.model.params.view(PARAMS))

    def draw(self, b: int, seed: int) -> None:
        """Make world b the one that `seed` stands for: its sites, paths, traffic and shadowing."""
        s = self.scenario
        if not s.sites and not layout.drop_small_cells(
            seed, s.site_distance_m, s.small_cell_macro_gap_m, s.small_cell_gap_m, self.sites[b]
        ):
            raise InputError(
                f"{s.small_cells_per_macro} small cells do not fit in a macro cell: lower small_cells_per_macro, "
                "small_cell_gap_m or small_cell_macro_gap_m"
            )
        if isinstance(s.mobility, str):
            waypoints, stride_m = s.mobility == "random-waypoint", s.speed_kmh / 3.6 * s.step_s
            pause = s.pause_s / s.step_s
            mobility.walk(seed, self._regions, self._region_shares, waypoints, stride_m, pause, self.paths[b])
        else:
            self.paths[b] = self._checked(s.mobility.paths(np.random.default_rng(seed), s))
        if s.shadowing_db:
            shadowing.draw_field(seed, s.shadowing_db, s.shadowing_distance_m, self.field[b])
        _deal_traffic(seed, self._class_shares, self._class_bps, self.user[b])
        self.seeds[b], self.clock[b] = seed, 0

    def _checked(self, paths: np.ndarray) -> np.ndarray:
        paths, name = np.array(paths, dtype=float), type(self.scenario.mobility).__name__
        if paths.shape != self.paths.shape[1:]:
            raise InputError(
                f"{name}.paths must return (n_steps + 1, n_users, 2) = {self.paths.shape[1:]}, got {paths.shape}"
            )
        if (np.abs(paths) > FAR_M).any():
            raise InputError(
                f"{name}.paths must stay within {FAR_M:,} m of the origin; NaN marks an absent user"
            )
        paths[np.isnan(paths).any(axis=2)] = np.nan
        return paths

    def snapshot(self, b: int) -> Snapshot:
        user, cell = self.user[b].copy(), self.cell[b].copy()
        return Snapshot(self.scenario, self.model, user, cell, int(self.clock[b]), int(self.seeds[b]))
