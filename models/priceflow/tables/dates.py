"""Reads a column of dates, as the clock on the wall shows them, with any offsets from UTC that they state."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache, partial
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from priceflow.validation.errors import InputError, unknown

# Says where a row stands in its file.
Place = Callable[[int], str]

DATE_ORDERS = ("dmy", "mdy", "ymd")
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)(?:s|r|rs|(?:s|nes|rs|ur)?day)?\b\.?,?\s*", re.IGNORECASE)
_DIGITS = re.compile(r"(\d{1,4})([./-])\s?(\d{1,2})[./-]\s?(\d{1,4})(?!\d)\.?")
_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_OFFSET = r"(?P<sign>[+\u2212-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
_HALF = r"\s*(?P<half>[ap])\.?\s?m\b\.?"
_ZONE = rf"\s*\(?(?P<zone>(?-i:[A-Z][a-z]+(?:/[\w+-]+)+|[A-Z]{{1,5}})|utc|gmt|z)?\)?\s*(?:{_OFFSET})?"
# After an offset, JavaScript and Java add the zone's name in brackets.
_CLOCK = re.compile(
    rf"(?P<h>\d\d?)(?:[:.h](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?)?(?:{_HALF}|\s*(?:h|uhr)\b)?{_ZONE}"
    r"(?(sign)\s*(?:[(\[].*[)\]]|[A-Z]{2,5})?)",
    re.IGNORECASE,
)
_CLOCK_START = re.compile(r"(?<![\d+])\d\d?(?:[:h]\d\d|\s*[ap]\.?m\b)", re.IGNORECASE)
_TIME = r"\d\d?:\d\d(?::\d\d)?"
_RANGE = re.compile(
    rf"(?P<start>.*?{_TIME})(?P<start_zone>\s*\([A-Z]+\))?\s*(?:-|–|to)\s*(?:\S+[ T])?(?P<end>{_TIME})"
    r"(?:\s*\([A-Z]+/[A-Z]+\)|(?P<zone>\s*\(?[A-Z/]+\)?))?"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d):(\d\d)(\d\d)")


class Dates(NamedTuple):
    """A column of dates, as it was written.

    Each row's time on the `wall`, and its offset from UTC, which is NaT if it states none.

    `zone` is the one that was given, or else one that the rows name.
    """

    wall: np.ndarray
    offsets: np.ndarray
    zone: tzinfo | None


@dataclass(frozen=True)
class _Stamp:
    """One date, as it was written. `name` is a zone's abbreviation, which means nothing without the zone."""

    time: datetime
    name: str = ""


def _offset(match: re.Match[str]) -> tzinfo:
    """East of Greenwich is positive, as people write it. POSIX, and so dateutil, reads GMT+2 the other way."""
    size = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
    return timezone(size if match["sign"] == "+" else -size)


def find_zone(name: str) -> tzinfo:
    try:
        fixed = re.fullmatch(rf"(?:UTC|GMT)?\s*{_OFFSET}", name)
        return _offset(fixed) if fixed else ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(unknown("timezone", name, sorted(available_timezones())).split(" Valid:")[0]) from None


def _split(text: str) -> tuple[str, str]:
    """The day and the time of day."""
    text = _WEEKDAY.sub("", text).strip()
    if day := _DIGITS.match(text):
        return day[0], text[day.end() :].lstrip("T_:, ").removeprefix("at ")
    if not (clock := _CLOCK_START.search(text)):
        return text, ""
    before = text[: clock.start()]
    after = _CLOCK.match(text, clock.start())
    assert after is not None
    return f"{before} {text[after.end() :]}".strip(":, ").removesuffix(" at"), after[0].strip()


@lru_cache(maxsize=1024)
def _day(text: str, order: str) -> date:
    if digits := _DIGITS.fullmatch(text):
        parts = dict(zip("ymd" if len(digits[1]) > 2 else order, map(int, digits.group(1, 3, 4)), strict=True))
        year = parts["y"]
        if year < 100:
            year += 2000 if year < 70 else 1900
        return date(year, parts["m"], parts["d"])
    if not _MONTH.search(text) or re.search(r"UTC|GMT|\+", text, re.IGNORECASE):
        raise ValueError("no month by name")
    from dateutil import parser

    defaults = datetime(2000, 1, 1), datetime(2004, 3, 3)
    first, second = (parser.parse(text, default=d, yearfirst=order == "ymd", ignoretz=True) for d in defaults)
    if first != second or first.hour or first.minute:
        raise ValueError("incomplete date")
    return first.date()


def _parse(text: str, order: str) -> _Stamp:
    if text[8:9] == ":" and _COMPACT.fullmatch(text):
        text = text.replace(":", "T")
    if text[4:5] == "-" or text[8:9] == "T":
        with suppress(ValueError):
            return _Stamp(datetime.fromisoformat(text))
    day, rest = _split(text)
    if (clock := _CLOCK.fullmatch(rest or "0")) is None:
        raise ValueError("unreadable time of day")
    hour = int(clock["h"])
    minute = int(clock["m"] or 0)
    second = float((clock["s"] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or hour + minute / 60 + second / 3600 > (13 if clock["half"] else 24):
        raise ValueError("no such time of day")
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    name = clock["zone"] or ""
    universal = name.upper() in ("UTC", "GMT", "Z")
    if clock["sign"] and name and not universal:
        raise ValueError("an offset from a zone other than UTC")
    zone: tzinfo | None = UTC if universal else None
    if clock["sign"]:
        zone = _offset(clock)
    midnight = datetime.combine(_day(day, order), datetime.min.time(), zone)
    return _Stamp(midnight + timedelta(hours=hour, minutes=minute, seconds=second), "" if zone else name)


def is_date(text: str) -> bool:
    for order in DATE_ORDERS:
        with suppress(ValueError, OverflowError):
            return bool(_parse(text, order))
    return False


def _clock_seconds(text: str) -> int:
    """Those of the last time of day in a text."""
    hours, minutes, *seconds = map(int, re.findall(_TIME, text)[-1].split(":"))
    return 3600 * hours + 60 * minutes + sum(seconds)


def split_intervals(texts: list[str]) -> tuple[list[str], list[int]] | None:
    """If the rows are intervals: their starts, and by how many seconds of a day the clock moves on in each.

    00:00-01:00 is also a time with an offset, but those seldom change.
    """
    if not _RANGE.fullmatch(texts[0]):
        return None
    matches = {text: match for text in dict.fromkeys(texts) if (match := _RANGE.fullmatch(text))}
    if not matches.keys() >= set(texts) or len({match["end"] for match in matches.values()}) < 2:
        return None
    clocks = {text: (_clock_seconds(match["start"]), _clock_seconds(match["end"])) for text, match in matches.items()}
    starts, ends = np.array(list(clocks.values())).T % 86400
    if max(np.mean(ends[:-1] == starts[1:]), np.mean(ends[1:] == starts[:-1])) <= 0.5:
        return None
    names = {text: match["start"] + (match["start_zone"] or match["zone"] or "") for text, match in matches.items()}
    lengths = {text: (end - start) % 86400 for text, (start, end) in clocks.items()}
    return [names[text] for text in texts], [lengths[text] for text in texts]


def _settle_order(texts: Sequence[str], place: Place) -> str:
    """The one order in which every date exists. Dots, and a month by name, imply that the day comes first."""
    if re.match(r"\d{4}", texts[0]) and re.match(r"\d{4}", texts[-1]):
        return "dmy"
    rows = {_split(text)[0]: row for row, text in reversed(list(enumerate(texts)))}
    readings: dict[str, dict[str, date]] = {order: {} for order in DATE_ORDERS}
    for order, days in readings.items():
        for day in rows:
            with suppress(ValueError, OverflowError):
                days[day] = _day(day, order)
    most = max(map(len, readings.values()))
    orders = [order for order, days in readings.items() if len(days) == most]
    first = _split(texts[0])[0]
    if most < len(rows):
        return next((order for order in orders if first in readings[order]), orders[0])  # the caller names the row

    def span(order: str) -> timedelta:
        return max(readings[order].values()) - min(readings[order].values())

    if "dmy" in orders and "mdy" in orders and re.match(r"\d+\.", first):
        orders.remove("mdy")
    # A year of two digits seldom comes first: only with dashes, or where the dates then lie closer together.
    if orders[-1] == "ymd" != orders[0] and span("ymd") >= span(orders[0]) and not re.fullmatch(r"[\d-]{5,8}", first):
        orders.pop()
    for day in sorted(rows, key=rows.__getitem__):
        if len({readings[order][day] for order in orders}) > 1:
            choices = " or ".join(f'"{order}"' for order in orders)
            raise InputError(
                f"{place(rows[day])}: the date {texts[rows[day]]!r} is ambiguous: its day, month and year can be read "
                f"in more than one order. Set date_order = {choices}"
            )
    return orders[0]


def _by_name(stamp: _Stamp, zone: tzinfo | None, place: Callable[[], str]) -> datetime:
    """A time such as 02:00 CEST, in which the abbreviation tells the two autumn hours apart."""
    if zone is None:
        raise InputError(
            f"{place()}: {stamp.name!r} does not say what the offset is, since zones share abbreviations. "
            'Set timezone = "Europe/Berlin" or the like, or a fixed offset such as timezone = "+01:00"'
        )
    for fold in (0, 1):
        local = stamp.time.replace(tzinfo=zone, fold=fold)
        if isinstance(zone, timezone) or local.tzname() == stamp.name:
            return local.replace(tzinfo=timezone(local.utcoffset() or timedelta()))
    raise InputError(
        f"{place()}: at {stamp.time} the time in {zone} is {local.tzname()}, not {stamp.name}. If the table keeps one "
        'offset all year, set that, as in timezone = "+01:00". Otherwise correct `timezone`, or drop the abbreviation'
    )


def read_dates(texts: Sequence[str], place: Place, order: str | None, zone: tzinfo | None) -> Dates:
    """A text that many rows share is read once."""
    if order is not None and order not in DATE_ORDERS:
        raise InputError(unknown("date_order", order, DATE_ORDERS))
    numbers: dict[str, int] = {}
    codes = np.array([numbers.setdefault(text, len(numbers)) for text in texts])
    first_rows = np.unique(codes, return_index=True)[1].tolist()
    order = order or _settle_order(list(numbers), lambda k: place(first_rows[k]))
    parsed = []
    for text, row in zip(numbers, first_rows, strict=True):
        try:
            parsed.append(_parse(text, order))
        except (ValueError, OverflowError):
            raise InputError(
                f"{place(row)}: {text[:40]!r} is neither a number nor a date such as 2026-03-29 14:00+02:00"
            ) from None
    names = {stamp.name for stamp in parsed} - {""}
    if zone is None and len(names) == 1 and "/" in (name := min(names)):
        zone = find_zone(name)
    if len(names) > 1 and isinstance(zone, timezone):
        raise InputError(f'{place(0)}: the table changes between zones. Set timezone = "Europe/Berlin" or the like')
    stamps = []
    for stamp, row in zip(parsed, first_rows, strict=True):
        is_named = stamp.name not in ("", str(zone)) or stamp.name.isupper()
        stamps.append(_by_name(stamp, zone, partial(place, row)) if is_named else stamp.time)
        if zone is None and (stamps[-1].tzinfo is None) != (stamps[0].tzinfo is None):
            raise InputError(f"{place(row)}: some dates have a UTC offset and some do not. Set `timezone`")
    wall = np.array([stamp.replace(tzinfo=None) for stamp in stamps], dtype="datetime64[us]")
    offsets = np.array([stamp.utcoffset() for stamp in stamps], dtype="timedelta64[us]")
    return Dates(wall[codes], offsets[codes], zone)
