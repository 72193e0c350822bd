"""Sites that remember where on the globe their metres count from, so that a trace given later shares their map."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, fields

from d2d_gym.io.coordinates import Origin
from d2d_gym.scenario.parts import Site


def _values(site: Site) -> tuple[object, ...]:
    return tuple(getattr(site, field.name) for field in fields(Site))


@dataclass(frozen=True, eq=False)
class MappedSite(Site):
    """A site that was given in degrees. `origin` is the longitude and latitude of (0, 0).

    The origin is not a field, so the site equals the plain `Site` with the same values.
    """

    origin: InitVar[Origin | None] = None

    def __post_init__(self, origin: Origin | None) -> None:  # type: ignore[override]
        super().__post_init__()
        object.__setattr__(self, "origin", origin)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Site) and _values(self) == _values(other)

    def __hash__(self) -> int:
        return hash(_values(self))


def mapped(sites: Sequence[Site], origin: Origin | None) -> tuple[Site, ...]:
    """The sites with this origin, if there is one."""
    if origin is None:
        return tuple(sites)
    return tuple(MappedSite(*_values(site), origin=origin) for site in sites)  # type: ignore[arg-type, misc]


def map_origin(sites: Sequence[Site]) -> Origin | None:
    """The origin of the first site that has one. Sites added by hand count their metres from it too."""
    return next(filter(None, (getattr(site, "origin", None) for site in sites)), None)
