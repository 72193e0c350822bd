"""`Scenario`: every parameter of the network, the episode and the reward."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from d2d_gym import limits
from d2d_gym.errors import InputError, suggest
from d2d_gym.fields import check_choice, check_fields, check_number, setting
from d2d_gym.scenario.parts import FAR_M, Hotspot, LogDistance, Mobility, PathLoss, Reward, Site, TrafficClass

AREAS = ("auto", "central", "all")
MOBILITY_MODELS = ("random-direction", "random-waypoint")

_episode = partial(setting, section="episode")
_layout = partial(setting, section="layout")
_users = partial(setting, section="users")
_radio = partial(setting, section="radio")
_power = partial(setting, section="radio", low=-150, high=100)
_energy = partial(setting, section="energy")
_reward = partial(setting, section="reward", low=0, high=10**6)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A validated, frozen description of a task. The defaults are those of `D2DCluster-v0`."""

    n_users: int = _episode(60, "users", source="paper", low=1, high=limits.MAX_USERS)
    n_steps: int = _episode(120, "steps in an episode", low=1, high=limits.MAX_STEPS)
    step_s: float = _episode(5.0, "length of a step", low=0.001, high=86_400)
    n_candidates: int = _episode(8, "candidate heads offered to each user", low=1, high=limits.MAX_CANDIDATES)

    site_distance_m: float = _layout(500.0, "distance between macros", source="paper", low=1, high=100_000)
    small_cells_per_macro: int = _layout(4, "redrawn for each episode", source="paper", low=0, high=200)
    small_cell_macro_gap_m: float = _layout(125.0, "least distance to the macro", source="paper", low=0)
    small_cell_gap_m: float = _layout(25.0, "least distance between small cells", source="paper", low=0)
    sites: tuple[Site, ...] = _layout((), "own sites, in place of the seven macros and their small cells")
    area: str | tuple[float, float, float, float] = _layout(
        "auto",
        'where users are: "central" (that hexagon), "all" (seven hexagons, every site serving), '
        '[x_min, y_min, x_max, y_max], or "auto": central, or a rectangle around own sites',
        source="paper",
    )

    traffic: tuple[TrafficClass, ...] = _users(
        (TrafficClass(0.5, 64e3, 64e3, "voip"), TrafficClass(0.5, 700e3, 0.0, "download")),
        "traffic classes",
        source="paper",
    )
    hotspots: tuple[Hotspot, ...] = _users((), "discs that hold a share of the users")
    mobility: str | Mobility = _users(
        "random-direction", "how users move", source="paper", choices=MOBILITY_MODELS
    )
    speed_kmh: float = _users(3.0, "speed of every user", source="paper", low=0, high=1000)
    pause_s: float = _users(0.0, "wait at each waypoint", low=0)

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

    idle_power_w: float = _energy(0.04, "P_I, drawn while idle", source="fitted", low=1e-6, high=1000)
    connected_power_w: float = _energy(1.0, "P_C, drawn while sending or receiving", low=1e-6, high=1000)
    duplex: str = _energy("full", "whether phones use both bands at once", choices=("full", "half"))

    saving_weight: float = _reward(1.0, "weight of the share of PRBs saved")
    energy_weight: float = _reward(5.0, "weight of the mean overconsumption beyond the budget")
    energy_budget: float = _reward(0.2, "overconsumption that is free", source="paper")
    throughput_weight: float = _reward(0.0, "weight of the downlink throughput gain")
    role_change_weight: float = _reward(0.0, "weight of the share of users who change role")
    reward: Reward | None = _reward(None, "own reward, in place of the weighted terms (Python only)")

    def __post_init__(self) -> None:
        check_fields(self)
        for name, part in (("sites", Site), ("traffic", TrafficClass), ("hotspots", Hotspot)):
            object.__setattr__(self, name, _parts(name, getattr(self, name), part))
        self._check_layout()
        self._check_users()
        for name in ("macro_path_loss", "small_path_loss", "d2d_path_loss"):
            if not callable(getattr(self, name)):
                raise InputError(f"{name} must be a LogDistance or a function from metres to dB")
        if self.reward is not None and not callable(self.reward):
            raise InputError(f"reward must be a function of (snapshot, info), got {self.reward!r}")
        if self.outage_db > self.sinr_cap_db:
            raise InputError(f"outage_db ({self.outage_db}) must not exceed sinr_cap_db ({self.sinr_cap_db})")
        if self.connected_power_w < self.idle_power_w:
            raise InputError("connected_power_w must be at least idle_power_w")
        if hasattr(self.mobility, "check"):
            self.mobility.check(self)

    def _check_layout(self) -> None:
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

    def _check_users(self) -> None:
        total = sum(profile.share for profile in self.traffic)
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
                raise InputError(f"unknown scenario key {name!r}: {suggest(name, known)}")

    def __new__(cls, *_args: Any, **values: Any) -> "Scenario":
        cls._check_names(values)
        return super().__new__(cls)

    def replace(self, **changes: Any) -> "Scenario":
        """A validated copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    @property
    def bounds_m(self) -> tuple[float, float, float, float]:
        """The users' area, or the rectangle around it: x_min, y_min, x_max, y_max."""
        if not isinstance(self.area, str):
            return self.area
        half = self.site_distance_m / 2
        if self.area == "auto" and self.sites:
            xs, ys = zip(*((site.x_m, site.y_m) for site in self.sites if site.serves), strict=True)
            return min(xs) - half, min(ys) - half, max(xs) + half, max(ys) + half
        corner = self.site_distance_m / math.sqrt(3)
        x, y = (3 * half, 2.5 * corner) if self.area == "all" else (half, corner)
        return -x, -y, x, y

    @property
    def n_cells(self) -> int:
        """The number of sites that serve users."""
        if self.sites:
            return sum(site.serves for site in self.sites)
        return (1 + self.small_cells_per_macro) * (1 if self.area in ("auto", "central") else 7)


def _parts(name: str, items: Any, part: type) -> tuple[Any, ...]:
    """A list of parts, each given as the part itself, a dict of its fields or a row of them."""
    known = [field.name for field in dataclasses.fields(part)]
    expected = f"{name} must be a list of {part.__name__}({', '.join(known)})"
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
