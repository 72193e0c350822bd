"""`Scenario`: every parameter of the network, the episode and the reward."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError, UnknownKeyword, suggest
from d2d_gym.fields import check_choice, check_fields, check_number, setting
from d2d_gym.scenario.parts import (
    FAR_M,
    Gains,
    Hotspot,
    LogDistance,
    MapLike,
    Mobility,
    PathLoss,
    Reward,
    Site,
    Traffic,
    TrafficClass,
)

AREAS = ("auto", "central", "all")
PATH_LOSSES = ("macro_path_loss", "small_path_loss", "d2d_path_loss")
MOBILITY_MODELS = ("random-direction", "random-waypoint")

_episode = partial(setting, section="episode")
_layout = partial(setting, section="layout")
_users = partial(setting, section="users")
_files = partial(setting, section="files")
_delays = partial(setting, section="delays", low=0)
_radio = partial(setting, section="radio")
_power = partial(setting, section="radio", low=-150, high=100)
_channel = partial(setting, section="channel")
_interference = partial(setting, section="interference")
_energy = partial(setting, section="energy")
_reward = partial(setting, section="reward", low=0, high=10**6)


def _head_limit(who: str) -> Any:
    return _radio(None, f"M_max of {who}", low=1, high=100_000)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A validated, frozen description of a task. The defaults are those of `D2DCluster-v0`.

    Every field is a keyword, here and in `gym.make`. Units are in the names. `d2d-gym scenario` prints each field
    with its meaning and the source of its default.

    Raises:
        InputError: for an unknown keyword, a value out of range, or values that contradict each other.
    """

    n_users: int = _episode(60, "users", source="paper", low=1, high=limits.MAX_USERS)
    n_steps: int = _episode(120, "steps in an episode", low=1, high=limits.MAX_STEPS)
    step_s: float = _episode(5.0, "length of a step", low=0.001, high=86_400)
    n_candidates: int = _episode(8, "candidate heads offered to each user", low=1, high=limits.MAX_CANDIDATES)
    gaining_candidates: bool = _episode(False, "offer only links that gain, or were in use in the last step")
    conflicts_per_user: int = _episode(
        0, 'rows of the observation\'s "conflicts" for each user; 0 leaves that array out', low=0, high=100
    )
    observation: str = _episode(
        "basic",
        "extended adds columns on interference and on the last step's links",
        choices=("basic", "extended"),
    )

    n_macros: int = _layout(7, "macro sites on a hexagonal grid: 7 or 19", source="paper", low=7, high=19)
    sectors: int = _layout(1, "cells of each macro of that grid: 1 or 3", source="paper", low=1, high=3)
    wrap_around: bool = _layout(False, "repeat that grid on all sides, so that it has no edge")
    site_distance_m: float = _layout(500.0, "distance between macros", source="paper", low=1, high=100_000)
    small_cells_per_macro: int = _layout(4, "redrawn for each episode", source="paper", low=0, high=200)
    small_cell_macro_gap_m: float = _layout(125.0, "least distance to the macro", source="paper", low=0)
    small_cell_gap_m: float = _layout(25.0, "least distance between small cells", source="paper", low=0)
    sites: tuple[Site, ...] = _layout((), "own sites, in place of the grid and its small cells")
    area: str | tuple[float, float, float, float] = _layout(
        "auto",
        'where users are: "central" (that hexagon), "all" (every hexagon, every site serving), '
        '[x_min, y_min, x_max, y_max], or "auto": central, all with wrap_around, or a rectangle around own sites',
        source="paper",
    )

    traffic: tuple[TrafficClass, ...] | Traffic = _users(
        (TrafficClass(0.5, 64e3, 64e3, "voip"), TrafficClass(0.5, 700e3, 0.0, "download")),
        "traffic classes",
        source="paper",
    )
    session_s: float = _users(0.0, "mean length of a traffic session; 0 for traffic that never stops", low=0)
    session_gap_s: float = _users(60.0, "mean silence between a user's sessions", low=0)
    hotspots: tuple[Hotspot, ...] = _users((), "discs that hold a share of the users")
    mobility: str | Mobility = _users(
        "random-direction", "how users move", source="paper", choices=MOBILITY_MODELS
    )
    speed_kmh: float = _users(3.0, "speed of every user", source="paper", low=0, high=1000)
    pause_s: float = _users(0.0, "wait at each waypoint", low=0)

    file_traffic: bool = _files(
        False, "users download and upload files in their sessions, in place of `traffic`"
    )
    file_mbyte: float = _files(0.5, "size of a file", source="3GPP", low=1e-4, high=10_000)
    files_per_s: float = _files(
        0.2, "downloads of a user, averaged over its sessions and gaps", low=0, high=1000
    )
    upload_share: float = _files(0.1, "uploads for each download", low=0, high=10)
    file_drop_s: float = _files(8.0, "a file is dropped once it has waited so long", low=0.01, high=86_400)
    path_switch_s: float = _files(0.05, "a change of path stops a user's files for so long", low=0)

    report_delay_steps: int = _delays(
        0, "age of the reported gains and positions", high=limits.MAX_DELAY_STEPS
    )
    report_noise_db: float = _delays(0.0, "standard deviation of each reported gain's error", high=30)
    link_setup_steps: int = _delays(0, "steps before a new link carries traffic", high=limits.MAX_DELAY_STEPS)
    head_standby_w: float = _delays(0.0, "drawn by a head while it holds or sets up a link", high=1000)

    macro_prbs: int = _radio(50, "PRBs of a macro, each way", source="paper", low=1, high=100_000)
    small_prbs: int = _radio(25, "PRBs of a small cell, each way", source="paper", low=1, high=100_000)
    prb_hz: float = _radio(180e3, "bandwidth W of a PRB", source="paper", low=1, high=10**9)
    macro_power_dbm: float = _power(46.0, "macro power over its band", source="paper")
    small_power_dbm: float = _power(27.0, "small-cell power over its band", source="paper")
    ue_power_dbm: float = _power(20.0, "most uplink power, over max_prbs_ul", source="paper")
    d2d_power_dbm: float = _power(18.0, "D2D power, over max_prbs_ul", source="paper")
    p0_dbm: float = _power(-87.0, "uplink power control: target P0 per PRB", source="fitted")
    compensation: float = _radio(0.8, "uplink power control: factor xi", low=0, high=1)
    max_prbs_dl: int = _radio(
        15, "M_max: most PRBs a user gets in a downlink subframe", source="fitted", low=1, high=100_000
    )
    max_prbs_ul: int = _radio(25, "M_max in the uplink band, D2D included", low=1, high=100_000)
    max_prbs_head_dl: int | None = _head_limit("a head in the downlink; by default max_prbs_dl")
    max_prbs_head_ul: int | None = _head_limit("a head towards its cell; by default max_prbs_ul")
    max_prbs_to_member: int | None = _head_limit("a head towards a member; by default max_prbs_ul")
    max_prbs_to_head: int | None = _head_limit("a member towards its head; by default max_prbs_ul")
    phone_limits: bool = _radio(False, "send only the traffic that fits those limits and the cells")
    macro_path_loss: PathLoss = _radio(LogDistance(128.1, 37.6), "macro to user", source="paper")
    small_path_loss: PathLoss = _radio(LogDistance(140.7, 36.7), "small cell to user", source="paper")
    d2d_path_loss: PathLoss = _radio(LogDistance(148.0, 40.0), "user to user", source="paper")
    macro_min_distance_m: float = _radio(35.0, "floor on the distance to a macro", low=0.01, high=10_000)
    small_min_distance_m: float = _radio(10.0, "floor on the distance to a small cell", low=0.01, high=10_000)
    d2d_min_distance_m: float = _radio(3.0, "floor on the distance between users", low=0.01, high=10_000)
    d2d_range_m: float = _radio(
        125.0, "users farther apart have no D2D link", source="fitted", low=0, high=FAR_M
    )
    shadowing_db: float = _radio(0.0, "standard deviation of cellular shadowing", low=0, high=30)
    shadowing_distance_m: float = _radio(50.0, "distance at which its correlation is 1/e", low=0.1)
    noise_dbm_hz: float = _radio(-174.0, "thermal noise density", low=-250, high=0)
    ue_noise_figure_db: float = _radio(9.0, "noise figure of a phone", low=0, high=150)
    bs_noise_figure_db: float = _radio(5.0, "noise figure of a base station", low=0, high=150)
    ul_interference_db: float = _radio(6.0, "uplink interference plus noise, over noise", low=0, high=150)
    d2d_interference_db: float = _radio(2.5, "the same on D2D links", source="fitted", low=0, high=150)
    association: str = _radio(
        "sinr", "how a user picks its cell", source="fitted", choices=("sinr", "rsrp", "rsrp-expanded")
    )
    range_expansion_db: float = _radio(6.0, "small-cell bias under rsrp-expanded", low=0, high=100)
    link_model: str = _radio("shannon", "eq. (1), or the LTE CQI table", choices=("shannon", "cqi"))
    attenuation: float = _radio(0.55, "r in eq. (1)", source="fitted", low=0.01, high=1)
    sinr_cap_db: float = _radio(25.0, "eq. (1) is truncated at this SINR", source="fitted", low=-30, high=100)
    outage_db: float = _radio(-10.0, "a link below this SINR carries nothing", low=-40, high=100)
    link_setup_prb_s: float = _radio(
        0.0,
        "signalling for each new D2D link, in PRBs times seconds; it costs reward only through saving_weight",
        low=0,
        high=10**6,
    )

    channel: str = _channel(
        "paper",
        "the path losses above, or 3GPP's urban macro or micro with TR 36.843 between phones",
        source="paper",
        choices=("paper", "uma", "umi"),
    )
    radio_map: MapLike | None = _channel(None, "each site's gain on a grid; it brings its sites and its area")
    site_gains: Gains | None = _channel(None, "own gains from the sites to the phones (Python only)")
    d2d_gains: Gains | None = _channel(None, "own gains between the phones (Python only)")
    carrier_ghz: float = _channel(2.0, "carrier frequency, for 3GPP channels and walls", low=0.5, high=100)
    indoor_share: float = _channel(0.0, "share of users who are indoors", low=0, high=1)
    high_loss_share: float = _channel(
        0.5, "share of those behind high-loss walls, from 6 GHz up", low=0, high=1
    )
    antenna_elements: int = _channel(
        10, "elements in a sector antenna's column", source="3GPP", low=1, high=64
    )
    downtilt_deg: float = _channel(12.0, "electrical tilt of that column", source="3GPP", low=-90, high=90)

    interference: str = _interference(
        "fixed",
        "sites at full power and a fixed noise rise, or by each cell's load",
        choices=("fixed", "load"),
    )
    d2d_power_control: bool = _interference(False, "lower the D2D power to the next two limits")
    d2d_target_snr_db: float = _interference(
        30.0, "most D2D signal at the peer, over noise", low=-40, high=150
    )
    d2d_over_uplink_db: float = _interference(10.0, "most D2D power, over the uplink's", low=-100, high=150)

    idle_power_w: float = _energy(0.04, "P_I, drawn while idle", source="fitted", low=1e-6, high=1000)
    connected_power_w: float = _energy(1.0, "P_C, drawn while sending or receiving", low=1e-6, high=1000)
    duplex: str = _energy("full", "whether phones use both bands at once", choices=("full", "half"))

    saving_weight: float = _reward(1.0, "weight of the saving in PRBs needed")
    energy_weight: float = _reward(5.0, "weight of the mean overconsumption beyond the budget")
    energy_budget: float = _reward(0.2, "overconsumption that is free", source="paper")
    throughput_weight: float = _reward(0.0, "weight of the downlink throughput gain")
    role_change_weight: float = _reward(0.0, "weight of the share of users who change role")
    service_weight: float = _reward(0.0, "weight of the mean share of its traffic that clusters cost a user")
    waiting_weight: float = _reward(1.0, "weight of the share of waiting time saved, under file_traffic")
    reward: Reward | None = _reward(None, "own reward, in place of the weighted terms (Python only)")

    def __post_init__(self) -> None:
        check_fields(self)
        for name, part in (("sites", Site), ("traffic", TrafficClass), ("hotspots", Hotspot)):
            if not (name == "traffic" and callable(getattr(self.traffic, "rates", None))):
                object.__setattr__(self, name, _parts(name, getattr(self, name), part))
        self._check_layout()
        self._check_users()
        self._check_own_gains()
        if self.file_traffic:
            self._check_files()
        if self.radio_map is not None:
            self._take_map(self.radio_map)
        for name in PATH_LOSSES:
            if not callable(getattr(self, name)):
                raise InputError(f"{name} must be a LogDistance or a function from metres to dB")
        if self.reward is not None and not callable(self.reward):
            raise InputError(f"reward must be a function of (snapshot, info), got {self.reward!r}")
        if self.outage_db > self.sinr_cap_db:
            raise InputError(f"outage_db ({self.outage_db}) must not exceed sinr_cap_db ({self.sinr_cap_db})")
        if self.d2d_power_control and self.d2d_target_snr_db < self.outage_db:
            raise InputError(
                f"d2d_target_snr_db ({self.d2d_target_snr_db}) must be at least outage_db ({self.outage_db})"
            )
        if self.connected_power_w < self.idle_power_w:
            raise InputError("connected_power_w must be at least idle_power_w")
        if hasattr(self.mobility, "check"):
            self.mobility.check(self)

    def _check_layout(self) -> None:
        for name, (one, other) in (("n_macros", (7, 19)), ("sectors", (1, 3))):
            if getattr(self, name) not in (one, other):
                raise InputError(f"{name} must be {one} or {other}, got {getattr(self, name)}")
        if isinstance(self.area, str):
            check_choice("area", self.area, AREAS)
        else:
            if not isinstance(self.area, list | tuple | np.ndarray) or len(self.area) != 4:
                raise InputError(
                    f"area must be in {AREAS} or [x_min, y_min, x_max, y_max], got {self.area!r}"
                )
            box = tuple(check_number("each area bound", edge, -FAR_M, FAR_M) for edge in self.area)
            if box[0] > box[2] or box[1] > box[3]:
                raise InputError(f"area must be ordered [x_min, y_min, x_max, y_max], got {list(box)}")
            object.__setattr__(self, "area", box)
        if len(self.sites) > limits.MAX_SITES:
            raise InputError(f"sites may hold at most {limits.MAX_SITES:,} sites, got {len(self.sites):,}")
        if self.sites and not any(site.serves for site in self.sites):
            raise InputError("at least one of the sites must serve users")
        corner_m = self.site_distance_m / math.sqrt(3)
        if not self.sites and self.small_cells_per_macro and self.small_cell_macro_gap_m >= corner_m:
            raise InputError(
                f"small_cell_macro_gap_m ({self.small_cell_macro_gap_m}) leaves no room for small cells: "
                f"with this site_distance_m a cell ends {corner_m:.0f} m from its macro"
            )

    def _check_own_gains(self) -> None:
        for name in ("site_gains", "d2d_gains"):
            if (function := getattr(self, name)) is not None and (
                not callable(function) or isinstance(function, type)
            ):
                raise InputError(
                    f"{name} must be a function from positions to gains in dB, got {function!r:.80}"
                )
        if self.site_gains is not None and self.radio_map is not None:
            raise InputError("site_gains and radio_map both give the sites' gains: keep one")
        if self.site_gains is not None and not self.sites and self.small_cells_per_macro:
            raise InputError(
                "site_gains cannot know the small cells that are drawn for each episode: list all sites in `sites`, "
                "or set small_cells_per_macro=0"
            )

    def _check_files(self) -> None:
        for name, value in {"interference": "load", "phone_limits": True, "observation": "extended"}.items():
            if getattr(self, name) != value:
                raise InputError(f"file_traffic needs {name}={value!r}")
        if self.service_weight:
            raise InputError(
                "service_weight does not apply to file_traffic, where lost service shows as waiting"
            )
        if not isinstance(self.traffic, tuple):
            raise InputError(
                "file_traffic and an own model of traffic both give the users' traffic: keep one"
            )
        if self.path_switch_s > self.step_s:
            raise InputError(f"path_switch_s ({self.path_switch_s}) must not exceed step_s ({self.step_s})")
        if self.session_share < 1 and (cycle_s := self.session_s + self.session_gap_s) < self.step_s / 100:
            raise InputError(
                f"a session and a gap must together last at least step_s / 100, got {cycle_s:g} s"
            )
        if (room := 2.0 * self.n_users * self._most_queued) > limits.MAX_QUEUED_FILES:
            raise InputError(
                f"the queues of {self.n_users:,} users would need room for {room:,.0f} files, over the limit of "
                f"{limits.MAX_QUEUED_FILES:,}: lower files_per_s, file_drop_s or n_users, or lengthen the sessions"
            )

    def _take_map(self, radio_map: MapLike) -> None:
        if not hasattr(radio_map, "gain_db"):
            raise InputError(
                f"radio_map must be a RadioMap, such as RadioMap.load(path), got {radio_map!r:.80}"
            )
        if self.sites not in ((), radio_map.sites):
            raise InputError("a radio map brings its own sites: leave `sites` out, or set sites=()")
        object.__setattr__(self, "sites", radio_map.sites)
        edges, box = radio_map.bounds_m, self.bounds_m
        inside = all(edges[k] <= box[k] and box[k + 2] <= edges[k + 2] for k in range(2))
        if self.area in AREAS[1:] or not inside:
            raise InputError(f'with a radio map, area must be "auto" or a rectangle within {list(edges)}')
        if radio_map.streets is not None and self.mobility == "random-waypoint":
            raise InputError(
                '"random-waypoint" would walk through the buildings of the map: use "random-direction"'
            )

    def _check_users(self) -> None:
        total = sum(profile.share for profile in self.traffic) if isinstance(self.traffic, tuple) else 1
        if abs(total - 1) > 1e-3:
            raise InputError(f"the traffic shares must add up to 1, got {total:g}")
        if sum(spot.share for spot in self.hotspots) > 1 + 1e-9:
            raise InputError("the hotspots' shares must add up to at most 1")
        if isinstance(self.mobility, str):
            check_choice("mobility", self.mobility, MOBILITY_MODELS)
        elif not callable(getattr(self.mobility, "paths", None)):
            raise InputError(f"mobility must be in {MOBILITY_MODELS} or have a method paths(rng, scenario)")
        elif self.hotspots:
            raise InputError(
                "hotspots need a built-in mobility model: a trace or own model places users itself"
            )

    @classmethod
    def _check_names(cls, names: Mapping[str, Any]) -> None:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in names:
            if name not in known:
                raise UnknownKeyword(  # in Python's own words too, which TorchRL looks for
                    f"unknown scenario key {name!r}: {suggest(name, known)} "
                    f"(__init__() got an unexpected keyword argument {name!r})"
                )

    def __new__(cls, *_args: Any, **values: Any) -> "Scenario":
        """Check the keywords' names before the dataclass sees them, to suggest the right one."""
        cls._check_names(values)
        return super().__new__(cls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the newer fields, which take their defaults."""
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        if unknown := ", ".join(sorted(state.keys() - defaults.keys())):
            raise InputError(
                f"this Scenario was pickled by a later d2d-gym, which added {unknown}: upgrade d2d-gym"
            )
        vars(self).update(defaults | state)

    def replace(self, **changes: Any) -> "Scenario":
        """A validated copy with some fields changed."""
        if "radio_map" in changes and self.radio_map is not None:
            changes = {"sites": ()} | changes  # they came with the old map
        return dataclasses.replace(self, **changes)

    @property
    def bounds_m(self) -> tuple[float, float, float, float]:
        """The users' area, or the rectangle around it: x_min, y_min, x_max, y_max."""
        if not isinstance(self.area, str):
            return self.area
        if self.radio_map is not None:
            return self.radio_map.bounds_m
        half = self.site_distance_m / 2
        if self.area == "auto" and self.sites:
            xs, ys = zip(*((site.x_m, site.y_m) for site in self.sites if site.serves), strict=True)
            return min(xs) - half, min(ys) - half, max(xs) + half, max(ys) + half
        corner = self.site_distance_m / math.sqrt(3)
        rings = {1: 0, 7: 1, 19: 2}[self.n_hexagons]
        x, y = (2 * rings + 1) * half, (1.5 * rings + 1) * corner
        return -x, -y, x, y

    @property
    def n_cells(self) -> int:
        """The number of sites that serve users."""
        if self.sites:
            return sum(site.serves for site in self.sites)
        return (self.sectors + self.small_cells_per_macro) * self.n_hexagons

    @property
    def n_hexagons(self) -> int:
        """How many hexagons of the grid hold users: the central one, or all."""
        central = self.area == "central" or (self.area == "auto" and not self.wraps)
        return 1 if central else self.n_macros

    @property
    def wraps(self) -> bool:
        """Whether distances wrap around. Own sites never do."""
        return self.wrap_around and not self.sites

    @property
    def additive(self) -> bool:
        """Whether a step's PRBs are the sum of its pairs' gains, which makes the ILP that step's optimum."""
        return self.interference == "fixed" and self.link_setup_prb_s == 0 and not self.has_delays

    @property
    def has_delays(self) -> bool:
        """Whether reports are late or noisy, links take time or standby power, or files wait."""
        inexact = self.report_delay_steps or self.report_noise_db
        return bool(inexact or self.link_setup_steps or self.head_standby_w or self.file_traffic)

    @property
    def session_share(self) -> float:
        """The share of the time in which a user is in a session."""
        return self.session_s / (self.session_s + self.session_gap_s) if self.session_s else 1.0

    @property
    def _most_queued(self) -> float:
        mean = (
            self.files_per_s
            / self.session_share
            * max(self.upload_share, 1)
            * (self.file_drop_s + self.step_s)
        )
        return mean + 8 * math.sqrt(mean) + 12

    @property
    def queue_capacity(self) -> int:
        """The files that a flow has room for. Under 10⁻¹⁴ of them find it full, and never arrive."""
        return math.ceil(self._most_queued) if self.file_traffic else 0

    @property
    def needs_gains(self) -> bool:
        """Whether the simulator keeps the gain of every link, at a cost that grows with the square of the users."""
        sectored = (
            any(site.azimuth_deg is not None for site in self.sites) if self.sites else self.sectors > 1
        )
        coupled = self.interference == "load" or self.d2d_power_control or self.observation == "extended"
        physical = self.wraps or self.channel != "paper" or self.indoor_share > 0 or self.phone_limits
        own = self.radio_map is not None or self.site_gains is not None or self.d2d_gains is not None
        return sectored or coupled or physical or own or self.has_delays

    @property
    def laws_in_use(self) -> tuple[str, ...]:
        """The path-loss fields that give their links' gains. Under a 3GPP channel, only those that were changed."""
        given = self.radio_map is not None or self.site_gains is not None
        return tuple(
            name
            for name, replaced in zip(PATH_LOSSES, (given, given, self.d2d_gains is not None), strict=True)
            if not replaced and (self.channel == "paper" or getattr(self, name) != getattr(Scenario, name))
        )

    @property
    def reads_shadowing(self) -> bool:
        """Whether `shadowing_db` applies, which it does to the links to sites that follow a path-loss field."""
        return any(name != "d2d_path_loss" for name in self.laws_in_use)

    @property
    def head_limits(self) -> dict[str, int]:
        """The four PRB limits of a head in the paper's Appendix A, by field name, with their defaults filled in."""
        return {
            "max_prbs_head_dl": self.max_prbs_head_dl or self.max_prbs_dl,
            "max_prbs_head_ul": self.max_prbs_head_ul or self.max_prbs_ul,
            "max_prbs_to_member": self.max_prbs_to_member or self.max_prbs_ul,
            "max_prbs_to_head": self.max_prbs_to_head or self.max_prbs_ul,
        }


def _parts(name: str, items: Any, part: type) -> tuple[Any, ...]:
    """A list of parts, each given as the part itself, a dict of its fields or a row of them."""
    known = [field.name for field in dataclasses.fields(part)]
    expected = f"{name} must be a list of {part.__name__}({', '.join(known)})"
    if part is TrafficClass:
        expected += " or have a method rates(rng, scenario)"
    if not isinstance(items, list | tuple | np.ndarray):
        raise InputError(f"{expected}, got {items!r}")
    built = []
    for item in items:
        try:
            if isinstance(item, Mapping):
                for key in item.keys() - known:
                    raise InputError(f"unknown key {key!r} in {name}: {suggest(key, known)}")
                item = part(**item)
            built.append(item if isinstance(item, part) else part(*item))
        except TypeError:
            raise InputError(f"{expected}, but holds {item!r}") from None
    return tuple(built)
