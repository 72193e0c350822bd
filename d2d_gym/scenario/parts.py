"""The parts of a `Scenario`, and the interfaces of those that users can replace."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from d2d_gym.fields import check_fields, setting

FAR_M = 10_000_000  # the largest coordinate
MOST_BPS = 10**10  # the largest rate of one user


@dataclass(frozen=True)
class Site:
    """One cell of a base station. The sectors of a mast are sites at one position, each with its azimuth."""

    x_m: float = setting(doc="east", low=-FAR_M, high=FAR_M)
    y_m: float = setting(doc="north", low=-FAR_M, high=FAR_M)
    kind: str = setting("macro", "the tier, which sets power, band and path loss", choices=("macro", "small"))
    serves: bool = setting(True, "false for a site that only interferes")
    azimuth_deg: float | None = setting(
        None, "where a sector's antenna points, clockwise from north; none for all round", low=-360, high=360
    )
    height_m: float | None = setting(
        None, "of the antenna, under a 3GPP channel; none for that channel's own", low=2, high=500
    )

    def __post_init__(self) -> None:
        check_fields(self, "site ")


@dataclass(frozen=True)
class TrafficClass:
    """A traffic profile and the share of users who have it."""

    share: float = setting(doc="share of users; the shares add up to 1", low=0, high=1)
    dl_bps: float = setting(doc="offered downlink rate", low=0, high=MOST_BPS)
    ul_bps: float = setting(0.0, "offered uplink rate", low=0, high=MOST_BPS)
    name: str = setting("", "a label")

    def __post_init__(self) -> None:
        check_fields(self, "traffic ")


@dataclass(frozen=True)
class Hotspot:
    """A disc in which a share of the users start and stay."""

    x_m: float = setting(doc="centre, east", low=-FAR_M, high=FAR_M)
    y_m: float = setting(doc="centre, north", low=-FAR_M, high=FAR_M)
    radius_m: float = setting(doc="radius", low=0, high=FAR_M)
    share: float = setting(doc="share of all users", low=0, high=1)

    def __post_init__(self) -> None:
        check_fields(self, "hotspot ")


@dataclass(frozen=True)
class LogDistance:
    """Path loss in dB: `at_1km_db + per_decade_db * log10(distance in km)`."""

    at_1km_db: float = setting(doc="loss at 1 km", low=0, high=300)
    per_decade_db: float = setting(doc="added loss at ten times the distance", low=1, high=100)

    def __post_init__(self) -> None:
        check_fields(self, "path loss ")

    def __call__(self, distance_m: np.ndarray, /) -> np.ndarray:
        """The loss in dB at each distance in metres."""
        return self.at_1km_db + self.per_decade_db * np.log10(np.asarray(distance_m) / 1000)


class PathLoss(Protocol):
    """An own path-loss law: any function of this form."""

    def __call__(self, distance_m: np.ndarray, /) -> np.ndarray:
        """The loss in dB at each distance."""


class Gains(Protocol):
    """An own channel. Each episode gets a copy, whose method `reset(rng, scenario)` is called if it has one."""

    def __call__(self, position_m: np.ndarray, /) -> np.ndarray:
        """Gains in dB, (sites, N) or (N, N), from the (N, 2) positions, which are NaN while a user is absent."""


class MapLike(Protocol):
    """What a scenario reads of a `RadioMap`."""

    gain_db: np.ndarray
    x_m: np.ndarray
    y_m: np.ndarray
    sites: tuple[Site, ...]
    streets: np.ndarray | None
    buildings: np.ndarray | None
    carrier_ghz: float | None
    path: Any
    digest: str

    @property
    def cell_m(self) -> tuple[float, float]:
        """A cell's width and height."""

    @property
    def bounds_m(self) -> tuple[float, float, float, float]:
        """The outer edges of the cells."""

    def __hash__(self) -> int: ...


class Mobility(Protocol):
    """An own mobility model. `scenario` is the `Scenario` being played."""

    def paths(self, rng: np.random.Generator, scenario: Any, /) -> np.ndarray:
        """Positions in metres, (n_steps + 1, n_users, 2), NaN while a user is absent. Draw from `rng` alone."""


class Traffic(Protocol):
    """An own traffic model. `scenario` is the `Scenario` being played."""

    def rates(self, rng: np.random.Generator, scenario: Any, /) -> np.ndarray:
        """Offered bit/s, (n_steps + 1, n_users, 2): downlink, then uplink. Draw from `rng` alone."""


class Reward(Protocol):
    """An own reward. `snapshot` is a `Snapshot`."""

    def __call__(self, snapshot: Any, info: dict[str, Any], /) -> float | np.ndarray:
        """The step's reward, or each user's share of it, from the state acted on and the step's `info`."""
