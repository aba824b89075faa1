"""Reads a column of dates as instants, across time zones and clock changes."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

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
COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d):(\d\d)(\d\d)")


class Dates(NamedTuple):
    """`skipped` and `twice` have a complaint for each row in an hour that the clocks skip, or repeat in vain."""

    stamps: list[datetime]
    skipped: dict[int, str]
    twice: dict[int, str]


@dataclass(frozen=True)
class _Stamp:
    """`name` is a zone's abbreviation, which means nothing without the zone."""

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
    if text[8:9] == ":" and COMPACT.fullmatch(text):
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


def interval_starts(texts: list[str]) -> list[str] | None:
    """The starts, if the rows are intervals. 00:00-01:00 is also a time with an offset, but those seldom change."""
    found = [_RANGE.fullmatch(text) for text in texts] if _RANGE.fullmatch(texts[0]) else [None]
    matches = [match for match in found if match]
    if len(matches) < len(texts) or len({match["end"] for match in matches}) < 2:
        return None
    chained = [match["end"][-5:].zfill(5) in later["start"].zfill(5) for match, later in pairwise(matches)]
    if sum(chained) <= len(chained) / 2:
        return None
    return [match["start"] + (match["start_zone"] or match["zone"] or "") for match in matches]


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


def _by_name(stamp: _Stamp, zone: tzinfo | None, place: str) -> datetime:
    """A time such as 02:00 CEST, in which the abbreviation tells the two autumn hours apart."""
    if zone is None:
        raise InputError(
            f"{place}: {stamp.name!r} does not say what the offset is, since zones share abbreviations. "
            'Set timezone = "Europe/Berlin" or the like, or a fixed offset such as timezone = "+01:00"'
        )
    for fold in (0, 1):
        local = stamp.time.replace(tzinfo=zone, fold=fold)
        if isinstance(zone, timezone) or local.tzname() == stamp.name:
            return local.astimezone(UTC)
    raise InputError(
        f"{place}: at {stamp.time} the time in {zone} is {local.tzname()}, not {stamp.name}. If the table keeps one "
        'offset all year, set that, as in timezone = "+01:00". Otherwise correct `timezone`, or drop the abbreviation'
    )


def _localise(stamps: list[datetime], zone: tzinfo, place: Place) -> Dates:
    """The hour that autumn repeats is told apart by the order of the rows."""
    result = list(stamps)
    skipped = {}
    latest = None
    rows = range(len(stamps))
    newest_first = stamps[0].replace(tzinfo=None) > stamps[-1].replace(tzinfo=None)
    repeated: dict[object, list[int]] = {}
    for row in reversed(rows) if newest_first else rows:
        if stamps[row].tzinfo is None:
            early, late = (stamps[row].replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
            if early > late:
                skipped[row] = (
                    f"{place(row)}: {stamps[row]} does not exist in {zone}: the clocks skip that hour. If the table "
                    'keeps one offset all year, set that, as in timezone = "+01:00"'
                )
                result[row] = early
                continue
            result[row] = late if latest is not None and early <= latest else early
            if early < late:
                repeated.setdefault(stamps[row].date(), []).append(row if result[row] == early else -1)
        latest = result[row]
    twice = {
        row: f"{place(row)}: {stamps[row]} occurs twice in {zone} as the clocks go back, but only once here. "
        "Write its UTC offset, as in 02:00+01:00, or add the missing hour"
        for found in repeated.values()
        if -1 not in found
        for row in found
    }
    return Dates(result, skipped, twice)


def read_dates(texts: Sequence[str], place: Place, order: str | None, zone: tzinfo | None) -> Dates:
    """Datetimes that all have an offset from UTC, or that all lack one."""
    if order is not None and order not in DATE_ORDERS:
        raise InputError(unknown("date_order", order, DATE_ORDERS))
    order = order or _settle_order(texts, place)
    parsed = []
    for row, text in enumerate(texts):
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
    stamps = [
        _by_name(stamp, zone, place(row)) if stamp.name not in ("", str(zone)) or stamp.name.isupper() else stamp.time
        for row, stamp in enumerate(parsed)
    ]
    if zone is not None:
        return _localise(stamps, zone, place)
    for row, stamp in enumerate(stamps):
        if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
            raise InputError(f"{place(row)}: some dates have a UTC offset and some do not. Set `timezone`")
    return Dates(stamps, {}, {})
