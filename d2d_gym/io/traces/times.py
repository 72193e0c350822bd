"""Times written as a clock or as a date."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

_CLOCK = re.compile(r"\s*(?:(\d+):)?(\d+):(\d+):(\d+(?:[.,]\d*)?)\s*")
_DATE = re.compile(r"(\d{1,4})([-./])(\d{1,2})\2(\d{1,4})(?:[ T,]+(\d{1,2})(:.*))?")
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_LONGEST = 100  # characters; no date is longer, and the patterns are slow on long text


def is_clock(text: str) -> bool:
    """Whether the text is h:m:s or d:h:m:s."""
    return _CLOCK.fullmatch(text) is not None


def is_date(text: str) -> bool:
    """Whether the text begins like a date, in any order of day, month and year."""
    return re.match(r"\s*\d{1,4}([-./])\d{1,2}\1\d{1,4}(?![\d.])", text) is not None


def clock_seconds(text: str) -> float:
    """The seconds in h:m:s or d:h:m:s."""
    if not (found := _CLOCK.fullmatch(text)):
        raise ValueError(f"{text[:60]!r} is not hours:minutes:seconds")
    days, hours, minutes, seconds = (float(part.replace(",", ".")) for part in found.groups("0"))
    return round(((days * 24 + hours) * 60 + minutes) * 60 + seconds, 9)


def _day_or_month(text: str, found: re.Match[str]) -> str:
    """The message for a date that does not begin with the year. It proposes each `time_format` that fits."""
    first, mark, second, year, hour, rest = found.groups("")
    clock = "%Y" if len(year) == 4 else "%y"
    if hour:
        half_day = re.search(r"\s*[AP]M", rest, re.IGNORECASE)
        clock += text[found.end(4) : found.start(5)] + ("%I" if half_day else "%H")
        clock += ":%M" + ":%S" * bool(re.match(r":\d+:", rest)) + ".%f" * ("." in rest)
        clock += half_day[0][:-2] + "%p" if half_day else ""
        clock += zone[1] + "%z" if (zone := re.search(r"(\s*)(Z|[+-]\d\d:?\d\d)$", rest)) else ""
    orders = {"day": ("%d", "%m", second), "month": ("%m", "%d", first)}
    fitting = [
        f'for the {name} first set time_format="{a}{mark}{b}{mark}{clock}"'
        for name, (a, b, month) in orders.items()
        if int(month) <= 12
    ]
    return f"does not begin with the year: {'; '.join(fitting) or 'set time_format'}"


def _as_iso(text: str) -> str:
    """2024/3/1 9:00 and 1.3.2024 9:00 in ISO 8601. The order of day and month is not guessed from slashes."""
    text = re.sub(r"\s*(UTC|GMT|z)$", "Z", text)
    if not (found := _DATE.fullmatch(text)):
        return text
    year, mark, month, day, hour, rest = found.groups("")
    if mark == "." and len(day) == 4:
        year, day = day, year
    elif len(year) != 4:
        raise ValueError(_day_or_month(text, found))
    return f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}{rest}"


class Calendar:
    """Reads the dates of one file."""

    def __init__(
        self, time_format: str | None, utc_offset_h: float | None, zoned: set[bool] | None = None
    ) -> None:
        self._format, self._offset_h = time_format, utc_offset_h
        self._zone = timezone(timedelta(hours=utc_offset_h or 0))
        self._zoned = set() if zoned is None else zoned  # files that are read together share it

    def microseconds(self, text: str) -> float:
        """The microseconds since 1970. A float holds these exactly, which it would not do for fractions of a second."""
        moment = self._parse(text.strip()[:_LONGEST])
        self._zoned.add(moment.tzinfo is not None)
        if len(self._zoned) > 1 and self._offset_h is None:
            raise ValueError("mixes times with and without a zone: set utc_offset_h for those without")
        return ((moment if moment.tzinfo else moment.replace(tzinfo=self._zone)) - _EPOCH) / _MICROSECOND

    def _parse(self, text: str) -> datetime:
        if self._format:
            try:
                return datetime.strptime(text, self._format)
            except (ValueError, re.error):
                raise ValueError(f"does not match time_format={self._format!r}") from None
        with suppress(ValueError):
            return datetime.fromisoformat(text)
        iso = _as_iso(text)
        with suppress(ValueError):
            return datetime.fromisoformat(iso)
        remedy = 'mend it, or set time_format, such as "%H:%M"'
        raise ValueError(f"is not seconds, h:m:s or an ISO 8601 date: {remedy}")
