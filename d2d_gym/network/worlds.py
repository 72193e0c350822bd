"""`Worlds`: the state of a batch of networks, and how a seed becomes a network."""

import operator
from typing import Any

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError
from d2d_gym.jit import of_network
from d2d_gym.network import layout, mobility, streets
from d2d_gym.network.channels import channels_of
from d2d_gym.network.files.state import empty_files
from d2d_gym.network.params import PARAMS, build_model
from d2d_gym.network.radio import map_channel
from d2d_gym.network.rows import MACRO, CellHistory, Cells, UserHistory, Users
from d2d_gym.network.snapshot import Snapshot, history_in, memory_for, upgraded_tables
from d2d_gym.network.state import Episode, History, Network, Reports, Truth, copy_into
from d2d_gym.network.traffic import TrafficModel
from d2d_gym.pickles import Versioned
from d2d_gym.scenario import FAR_M, Scenario


def empty_cells(scenario: Scenario) -> np.ndarray:
    """The array of `Cells` with tiers and capacities, and no load."""
    cells = Cells.zeros(scenario.n_cells)
    cells.tier[:] = layout.fixed_sites(scenario)[: scenario.n_cells, 2]
    cells.prbs[:] = np.where(cells.tier == MACRO, scenario.macro_prbs, scenario.small_prbs)
    return cells.array


def world_bytes(s: Scenario) -> int:
    """About how much memory one network takes while it steps."""
    per_user = 16 * (s.n_steps + TrafficModel(s).n_times) + 64 * s.n_candidates + 768
    per_user += 200 * s.queue_capacity  # the queues, their report, and room for the files that end
    return s.n_users * per_user + channels_of(s).bytes_each(s, len(layout.fixed_sites(s)))


def _short_for(path: str) -> Any:
    return property(operator.attrgetter(path), doc=f"`{path}`")


class Worlds(Versioned):
    """B networks of one scenario. `batch` is their state, and `clock`, (B,), the steps that each has taken."""

    truth = _short_for("batch.truth")
    history = _short_for("batch.history")
    reports = _short_for("batch.reports")
    sites = _short_for("batch.episode.sites")
    paths = _short_for("batch.episode.paths")
    offered = _short_for("batch.episode.offered")
    surroundings = _short_for("batch.episode.surroundings")
    field = _short_for("channels.field")
    # The names of earlier releases.
    user = _short_for("batch.reports.users.array")
    cell = _short_for("batch.reports.cells.array")
    air = _short_for("batch.reports.radio")

    def __init__(self, scenario: Scenario, size: int) -> None:
        s = self.scenario = scenario
        n = s.n_users
        if (needed := size * world_bytes(s)) > limits.MAX_BATCH_BYTES:
            raise InputError(
                f"{size:,} environments of {n:,} users and {s.n_steps:,} steps need {needed / 2**30:,.0f} GiB, over "
                f"the limit of {limits.MAX_BATCH_BYTES / 2**30:.0f} GiB: lower num_envs, n_users or n_steps"
                + ", or report_delay_steps"
                * bool(s.report_delay_steps)
            )
        self.model = build_model(s)
        self.channels = channels = channels_of(s)(s, self.model, size)
        self._traffic = TrafficModel(s)
        self.seeds = np.zeros(size, np.int64)
        self.clock = np.zeros(size, np.int64)
        self.candidates = np.zeros((size, n, s.n_candidates), np.int64)
        cells = Cells(np.tile(empty_cells(s), (size, 1, 1)))
        true_files, past_files, reported_files = empty_files(s, size) if s.file_traffic else (None,) * 3
        self.batch = Network(
            Episode(
                sites=np.tile(layout.fixed_sites(s), (size, 1, 1)),
                paths=np.zeros((size, s.n_steps + 1, n, 2)),
                offered=np.zeros((size, self._traffic.n_times, n, 2)),
                shadowing=channels.shadowing,
                surroundings=channels.surroundings,
                seed=np.zeros((size, 1), np.int64) if s.has_delays else None,
            ),
            Truth(Users.zeros(n, size), cells, channels.gains, true_files),
            History(
                UserHistory.zeros(n, size),
                CellHistory.zeros(s.n_cells, size),
                channels.activity,
                channels.past_gains,
                past_files,
            ),
            Reports(Users.zeros(n, size), cells.copy(), self.candidates, channels.radio, reported_files),
        )
        spots = [spot.share for spot in s.hotspots]
        self._regions, self._region_shares = layout.user_regions(s), np.array([*spots, 1.0 - sum(spots)])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Numba looks a record type up by identity; a copied dtype would grow its cache with every copy.
        self.model = self.model._replace(params=self.model.params.view(PARAMS))

    def _upgrade(self, from_format: int) -> None:
        """Up to format 2, the tables `user` and `cell` held the truth, the history and the reports together."""
        if from_format > 2:
            return
        old, new = vars(self), Worlds(self.scenario, len(self.seeds))
        for name in old.keys() & {"clock", "sites", "paths", "offered", "candidates", "seeds", "field"}:
            copy_into(getattr(new, name), old[name])
        for ours, theirs in ((new.surroundings, old.get("surroundings")), (new.air, old.get("air"))):
            for part, stored in zip(ours or (), theirs or (), strict=True):
                copy_into(getattr(part, "array", part), getattr(stored, "array", stored))
        if "_own_gains" in old:
            new.channels.own_gains = old["_own_gains"]  # type: ignore[attr-defined]
        for b in range(len(self.seeds)):
            users, cells = upgraded_tables(old["user"][b], old["cell"][b])
            past = history_in(users, cells)
            for state, values in (
                (new.truth, (users, cells)),
                (new.reports, (users, cells)),
                (new.history, past),
            ):
                state.users.array[b], state.cells.array[b] = values[0].array, values[1].array
        self.__dict__ = vars(new)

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
            grid = map_channel.grid_of(s.radio_map, s.carrier_ghz)
            streets.walk(seed, grid, self._regions, self._region_shares, stride_m, self.paths[b])
        elif isinstance(s.mobility, str):
            waypoints, stride_m = s.mobility == "random-waypoint", s.speed_kmh / 3.6 * s.step_s
            pause = s.pause_s / s.step_s
            mobility.walk(seed, self._regions, self._region_shares, waypoints, stride_m, pause, self.paths[b])
        else:
            self.paths[b] = self._checked(s.mobility.paths(np.random.default_rng(seed), s))
        self.channels.draw(b, seed)
        self._traffic.draw(seed, self.truth.users.array[b], self.offered[b])
        self.reports.users.class_bps[b] = self.truth.users.class_bps[b]  # so that they show at once
        self.seeds[b], self.clock[b] = seed, 0
        if s.has_delays:
            self.batch.episode.seed[b] = seed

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
        """The array of `Users` for outdoor phones at these positions, if only the first `n_cells` sites served."""
        users = Users.zeros(len(position_m))
        users.position_m[:] = position_m.T
        users.present[:] = np.isfinite(position_m[:, 0])
        self.channels.probe(b, self.model, self.sites[b], n_cells or self.scenario.n_cells, users)
        return users.array

    def reports_of(self, b: int) -> Reports:
        """A copy of network b's reports."""
        with memory_for("a snapshot", self.scenario.n_users, 4 * self.scenario.needs_gains):
            return of_network(self.batch.reports, b, copy=True)

    def snapshot(self, b: int, reports: Reports | None = None) -> Snapshot:
        """Network b as its reports show it, or as these do."""
        users, cells, candidates, radio, files = reports or self.reports_of(b)
        snapshot = Snapshot(
            self.scenario, self.model, users, cells, int(self.clock[b]), int(self.seeds[b]), radio
        )
        snapshot.candidates, snapshot.files = candidates, files
        return snapshot
