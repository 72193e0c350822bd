"""`Worlds`: the state of a batch of networks, and how a seed becomes a network."""

import copy
from contextlib import nullcontext
from typing import Any

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError
from d2d_gym.network import layout, links, mobility, streets
from d2d_gym.network import rows as R
from d2d_gym.network import state as S
from d2d_gym.network.interference import coupled
from d2d_gym.network.params import PARAMS, build_model
from d2d_gym.network.radio import map_channel, own_gains, shadowing, spatial
from d2d_gym.network.shared_state import watched
from d2d_gym.network.snapshot import Snapshot, memory_for
from d2d_gym.network.traffic import TrafficModel
from d2d_gym.pickles import Versioned
from d2d_gym.scenario import FAR_M, Scenario

_STEPS_WATCHED = 3  # at the start of an episode, for state that an own function shares with other episodes


def empty_cells(scenario: Scenario) -> np.ndarray:
    """(CELL_ROWS, cells) with tiers and capacities, and no load."""
    cell = np.zeros((R.CELL_ROWS, scenario.n_cells))
    cell[R.TIER] = layout.fixed_sites(scenario)[: scenario.n_cells, 2]
    cell[R.PRBS] = np.where(cell[R.TIER] == R.MACRO, scenario.macro_prbs, scenario.small_prbs)
    return cell


def world_bytes(s: Scenario) -> int:
    """About how much memory one network takes while it steps."""
    n, n_sites = s.n_users, len(layout.fixed_sites(s))
    per_user = 16 * (s.n_steps + TrafficModel(s).n_times) + 64 * s.n_candidates + 512
    if s.needs_gains:
        per_user += (8 + 4 * (s.d2d_gains is not None) + (s.radio_map is not None)) * n + 24 * n_sites
    return n * per_user + (128 + 16 * shadowing.WAVES * bool(s.shadowing_db) + 512 * s.needs_gains) * n_sites


def _padded(n: int) -> int:
    return -(-n // S.LANES) * S.LANES


def _given_rows(s: Scenario, n_sites: int) -> tuple[int, int, int]:
    """The rows of the sites' gains, the phones' gains and their lines of sight that come from outside."""
    walled = s.radio_map is not None and s.radio_map.buildings is not None
    by_sight = walled and s.d2d_gains is None and "d2d_path_loss" not in s.laws_in_use
    of_sites = s.radio_map is not None or s.site_gains is not None
    return n_sites * of_sites, s.n_users * (s.d2d_gains is not None), s.n_users * by_sight


class Worlds(Versioned):
    """B networks of one scenario. The fields of `state` are attributes too.

    `field` is the shadowing of the paper's channel. `surroundings` and `air` are None unless the scenario
    `needs_gains`.
    """

    def __init__(self, scenario: Scenario, size: int) -> None:
        s = self.scenario = scenario
        n, sites = s.n_users, layout.fixed_sites(s)
        if (needed := size * world_bytes(s)) > limits.MAX_BATCH_BYTES:
            raise InputError(
                f"{size:,} environments of {n:,} users and {s.n_steps:,} steps need {needed / 2**30:,.0f} GiB, over "
                f"the limit of {limits.MAX_BATCH_BYTES / 2**30:.0f} GiB: lower num_envs, n_users or n_steps"
            )
        self.model, self._traffic = build_model(s), TrafficModel(s)
        self.seeds = np.zeros(size, np.int64)  # (B,)
        self.state = S.State(
            clock=np.zeros(size, np.int64),
            sites=np.tile(sites, (size, 1, 1)),
            paths=np.zeros((size, s.n_steps + 1, n, 2)),
            offered=np.zeros((size, self._traffic.n_times, n, 2)),
            user=np.zeros((size, R.USER_ROWS, n)),
            cell=np.tile(empty_cells(s), (size, 1, 1)),
            candidates=np.zeros((size, n, s.n_candidates), np.int64),
        )
        self.clock, self.sites, self.paths, self.offered, self.user, self.cell, self.candidates = self.state
        self.shaded = s.shadowing_db > 0 and s.reads_shadowing
        self.field = np.zeros((size, (len(sites) + 1) * self.shaded, shadowing.WAVES, 2))
        self.surroundings: S.Surroundings | None = None
        self.air: S.Air | None = None
        if s.needs_gains:
            width = _padded(n)
            self.surroundings = spatial.empty_surroundings(
                layout.antennas(s), size, width, _given_rows(s, len(sites))
            )
            self.air = S.Air(
                site_gain=np.zeros((size, len(sites), width), np.float32),
                d2d_gain=np.zeros((size, n, width), np.float32),
                activity=np.zeros((size, S.ACTIVITY_ROWS, width), np.float32),
                busy=np.zeros((size, S.BUSY_ROWS, len(sites))),
                heard=np.zeros((size, s.n_cells, width), np.float32),
                harm=np.zeros((size, s.n_cells, width), np.float32),
            )
            self.air.busy[:, S.DL_SHARE], self.air.busy[:, S.UL_NOISE] = 1.0, self.model.params["noise_ul_w"]
            self.air.busy[:, S.TIER] = sites[:, 2]
        self._own_gains: list[dict[str, Any]] = [{} for _ in range(size)]  # each episode's copies, by field
        self.has_given_gains = any(_given_rows(s, len(sites)))
        spots = [spot.share for spot in s.hotspots]
        self._regions, self._region_shares = layout.user_regions(s), np.array([*spots, 1.0 - sum(spots)])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Numba looks a record type up by identity; a copied dtype would grow its cache with every copy.
        self.model = self.model._replace(params=self.model.params.view(PARAMS))

    def _upgrade(self, from_format: int) -> None:
        if from_format > 1:
            return
        old, new = vars(self), Worlds(self.scenario, len(self.seeds))
        new.user[:, R.GAIN] = new.cell[:, R.LAST_COVERED_DL] = np.nan  # unless the pickle has them
        new.user[:, R.DIRECT_SERVED_DL :] = new.cell[:, R.DIRECT_USED_DL :] = np.nan
        for name in old.keys() & {*S.State._fields, "seeds", "field"}:
            S.copy_into(getattr(new, name), old[name])
        for name in ("surroundings", "air"):
            for ours, theirs in zip(getattr(new, name) or (), old.get(name) or (), strict=True):
                S.copy_into(ours, theirs)
        old.update(vars(new))

    def draw(self, b: int, seed: int) -> None:
        """Make network b the one that `seed` stands for: its sites, paths, traffic and channels."""
        s = self.scenario
        drops = not s.sites and s.small_cells_per_macro
        if drops and not layout.drop_small_cells(
            seed, s.site_distance_m, s.small_cell_macro_gap_m, s.small_cell_gap_m, self.sites[b]
        ):
            raise InputError(
                f"{s.small_cells_per_macro} small cells do not fit in a macro cell: lower small_cells_per_macro, "
                "small_cell_gap_m or small_cell_macro_gap_m"
            )
        if isinstance(s.mobility, str) and s.radio_map is not None and s.radio_map.streets is not None:
            stride_m = s.speed_kmh / 3.6 * s.step_s
            streets.walk(seed, self._grid(), self._regions, self._region_shares, stride_m, self.paths[b])
        elif isinstance(s.mobility, str):
            waypoints, stride_m = s.mobility == "random-waypoint", s.speed_kmh / 3.6 * s.step_s
            pause = s.pause_s / s.step_s
            mobility.walk(seed, self._regions, self._region_shares, waypoints, stride_m, pause, self.paths[b])
        else:
            self.paths[b] = self._checked(s.mobility.paths(np.random.default_rng(seed), s))
        if self.shaded:
            shadowing.draw_field(seed, s.shadowing_db, s.shadowing_distance_m, self.field[b])
        if self.surroundings is not None:
            spatial.draw_surroundings(seed, s, S.Surroundings(*(part[b] for part in self.surroundings)))
        given = [name for name in own_gains.NAMES if getattr(s, name) is not None]
        self._own_gains[b] = {name: own_gains.for_episode(s, name, seed) for name in given}
        self.user[b] = 0.0
        self._traffic.draw(seed, self.user[b], self.offered[b])
        self.seeds[b], self.clock[b] = seed, 0

    def _grid(self) -> map_channel.Grid:
        return map_channel.grid_of(self.scenario.radio_map, self.scenario.carrier_ghz)

    def give_gains(self, b: int, t: int) -> None:
        """Put into `surroundings` what the radio map and the own functions give for network b at step t."""
        assert self.surroundings is not None
        s, own, around, position_m = self.scenario, self._own_gains[b], self.surroundings, self.paths[b, t]
        if s.radio_map is not None:
            map_channel.read_map(self._grid(), position_m, around.site_gain[b], around.seen[b])
        for name, function in own.items():
            with watched(name, getattr(s, name)) if b == 0 and t < _STEPS_WATCHED else nullcontext():
                if name == "site_gains":
                    gain = own_gains.site_gains(function, s, self.sites.shape[1], position_m)
                    around.site_gain[b, :, : s.n_users] = gain
                else:
                    around.d2d_gain[b, :, : s.n_users] = own_gains.d2d_gains(function, position_m)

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
        if self.scenario.radio_map is not None:
            low, high = np.reshape(edges := self.scenario.radio_map.bounds_m, (2, 2))
            if ((paths < low - 1e-3) | (paths > high + 1e-3)).any():
                raise InputError(
                    f"{name}.paths leave the radio map, which covers {list(edges)}: mark users outside it as absent "
                    "with NaN, or crop the trace"
                )
        return paths

    def probe(self, b: int, position_m: np.ndarray, n_cells: int | None = None) -> np.ndarray:
        """(USER_ROWS, positions): the links that outdoor phones would have there to the first `n_cells` sites."""
        user = np.zeros((R.USER_ROWS, len(position_m)))
        user[R.X : R.Y + 1], user[R.PRESENT] = position_m.T, np.isfinite(position_m[:, 0])
        (p,), tables = self.model
        sites, n_cells = self.sites[b], n_cells or self.scenario.n_cells
        if self.surroundings is None:
            links.connect(p, tables, sites, n_cells, self.field[b] if self.shaded else None, user)
            return user
        around, width = S.Surroundings(*(part[b] for part in self.surroundings)), _padded(len(position_m))
        outdoors = spatial.empty_surroundings(around.antennas, 1, width, (len(around.site_gain), 0, 0))
        around = around._replace(phone=outdoors.phone[0], site_gain=outdoors.site_gain[0])
        self._probe_given(b, np.ascontiguousarray(position_m), around.site_gain)
        coupled.attach(
            p, tables, sites, n_cells, self.field[b], around, user, np.empty((len(sites), width), np.float32)
        )
        return user

    def _probe_given(self, b: int, position_m: np.ndarray, gain: np.ndarray) -> None:
        """An own function is asked on a copy, and for as many positions at a time as there are users."""
        s, function = self.scenario, copy.deepcopy(self._own_gains[b].get("site_gains"))
        if s.radio_map is not None:
            map_channel.read_site_gains(self._grid(), position_m, gain)
        for first in range(0, len(position_m) if function is not None else 0, s.n_users):
            part = position_m[first : first + s.n_users]
            of_part = own_gains.site_gains(function, s, len(gain), np.resize(part, (s.n_users, 2)))
            gain[:, first : first + len(part)] = of_part[:, : len(part)]

    def snapshot(self, b: int) -> Snapshot:
        """A copy of network b as it stands."""
        with memory_for("a snapshot", self.scenario.n_users, 0 if self.air is None else 4):
            user, cell = self.user[b].copy(), self.cell[b].copy()
            air = None if self.air is None else S.Air(*(part[b].copy() for part in self.air))
        return Snapshot(self.scenario, self.model, user, cell, int(self.clock[b]), int(self.seeds[b]), air)
