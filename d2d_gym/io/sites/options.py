"""`SiteOptions`: which rows of a site list to keep, and how cells become masts."""

import dataclasses
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

from d2d_gym.errors import InputError, suggest
from d2d_gym.fields import check_choice, check_number
from d2d_gym.io.sites import carriers
from d2d_gym.io.traces.options import ReadOptions, check_flag

_READING = (
    *("encoding", "delimiter", "decimal", "columns", "length_unit", "origin"),
    *("geographic", "order", "sheet", "around", "radius_m"),
)
_RADIOS = {"2g": "gsm", "3g": "umts", "4g": "lte", "5g": "nr"}


def label(text: str) -> str:
    """The normal form of an operator or a radio, for comparing: `262-01` becomes `262-1`, and `4G` becomes `lte`."""
    text = text.strip().casefold()
    if re.fullmatch(r"\d{1,9}(\.0)?([-/ ]\d{1,9}(\.0)?)?", text):
        return "-".join(str(int(float(part))) for part in re.split("[-/ ]", text))
    return _RADIOS.get(text, text)


def _carrier_names(value: Any) -> tuple[str, ...]:
    values = value if isinstance(value, list | tuple) else [value]
    plain = all(isinstance(item, str | Real) and not isinstance(item, bool) for item in values)
    if not (plain and (found := tuple(name for item in values for name in carriers.names(str(item))))):
        raise InputError(f'carrier must be like 1300, 1842.5 or "B3", or a list of such, got {value!r}')
    return found


@dataclass(frozen=True, kw_only=True)
class SiteOptions:
    """The keywords of `load_sites`, whose docstring explains them. `reading` holds those shared with traces."""

    reading: ReadOptions
    operator: Any = None
    radio: Any = None
    crop: str = "auto"
    margin_m: float = 1000.0  # covers two rings of urban macro sites, which cause nearly all interference
    merge: bool = True
    merge_m: float | None = None
    sectors: bool = True
    carrier: Any = None
    merge_deg: float = 0.0

    @classmethod
    def of(cls, options: dict[str, Any]) -> "SiteOptions":
        """Check the keywords of `load_sites`, and put those shared with traces into `reading`."""
        for name in sorted(options.keys() - set(SITE_OPTIONS)):
            raise InputError(f"unknown sites option {name!r}: {suggest(name, SITE_OPTIONS)}")
        reading = ReadOptions(**{name: value for name, value in options.items() if name in _READING})
        own = {name: value for name, value in options.items() if name not in _READING and value is not None}
        return cls(reading=reading, **own)

    def __post_init__(self) -> None:
        check_choice("crop", self.crop, ("auto", "area", "trace"))
        if self.crop != "auto" and self.reading.around:
            raise InputError("crop and around each choose a place: keep one")
        check_number("margin_m", self.margin_m, 0, 100_000)
        if self.merge_m is not None:
            check_number("merge_m", self.merge_m, 0, 10_000)
        check_number("merge_deg", self.merge_deg, 0, 180)
        if self.carrier is not None:
            object.__setattr__(self, "carrier", _carrier_names(self.carrier))
        for name in ("merge", "sectors"):
            check_flag(name, getattr(self, name))
        for name, example in (("operator", '"262-1" (MCC and MNC) or a name'), ("radio", '"LTE"')):
            if (value := getattr(self, name)) is not None:
                values = value if isinstance(value, list | tuple) else [value]
                if not values or not all(type(item) in (str, int) for item in values):
                    raise InputError(f"{name} must be like {example}, or a list of such, got {value!r}")
                if name == "operator" and len(values) == 2 and all(type(v) is int for v in values):
                    values = [f"{values[0]}-{values[1]}"] if values[0] >= 200 else values  # MCCs begin at 200
                object.__setattr__(self, name, tuple(label(str(item)) for item in values))


SITE_OPTIONS = (*_READING, *(field.name for field in dataclasses.fields(SiteOptions)[1:]))
