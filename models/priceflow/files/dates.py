"""Reads a column of dates as instants, across time zones and clock changes."""

import re
import warnings
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from priceflow.errors import InputError, unknown

_DATE = re.compile(r"(\d{1,4})([./-])\s?(\d{1,2})[./-]\s?(\d{1,4})\.?(?:[T\s,]+(.*))?")
_CLOCK = re.compile(
    r"(\d{1,2})(?:[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?\s*(?:UTC|GMT|Z)?([+-]\d\d:?(?:\d\d)?)?",
    re.IGNORECASE,
)
DATE_ORDERS = ("dmy", "mdy", "ymd")


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise InputError(unknown("timezone", name, sorted(available_timezones())).split(" Valid:")[0]) from None


def _settle_order(texts: Sequence[str], place: Callable[[int], str]) -> str:
    """Whether the day or the month comes first, from any date that can be read one way only."""
    doubtful = None
    for row, text in enumerate(texts):
        match = _DATE.fullmatch(text)
        if match and len(match[1]) <= 2:
            first, second = int(match[1]), int(match[3])
            if len(match[4]) < 4 and match[2] == "-":
                doubtful = row  # 26-03-04 may well begin with the year
                break
            if first > 12 or second > 12 or match[2] == ".":
                return "mdy" if second > 12 else "dmy"
            if first != second and doubtful is None:
                doubtful = row
    if doubtful is not None:
        raise InputError(
            f"{place(doubtful)}: the date {texts[doubtful]!r} is ambiguous: the day or the month may come first. "
            'Set date_order = "dmy" or "mdy" in the [[supply]] entry'
        )
    return "dmy"


def _in_words(text: str) -> datetime:
    from dateutil import parser

    with warnings.catch_warnings():
        warnings.simplefilter("error")  # an abbreviation such as CET would otherwise be dropped
        first, second = (parser.parse(text, default=datetime(y, m, m)) for y, m in ((2000, 1), (2004, 3)))
    if first != second or not re.search("[A-Za-z]{3}", text):
        raise ValueError("incomplete date")
    return first


def _parse(text: str, order: str) -> datetime:
    if text[4:5] == "-" or text[8:9] == "T":
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    date = _DATE.fullmatch(text)
    if date is None:
        return _in_words(text)
    parts = dict(zip("ymd" if len(date[1]) > 2 else order, map(int, date.group(1, 3, 4)), strict=True))
    year = parts["y"] + (0 if parts["y"] >= 100 else 2000 if parts["y"] < 70 else 1900)
    clock = _CLOCK.fullmatch(date[5] or "0")
    if clock is None:
        raise ValueError("unreadable time of day")
    hour, minute, second = int(clock[1]), int(clock[2] or 0), float((clock[3] or "0").replace(",", "."))
    if minute > 59 or second >= 60 or hour + minute / 60 + second / 3600 > (13 if clock[4] else 24):
        raise ValueError("no such time of day")
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    zone: tzinfo | None = UTC if re.search("(UTC|GMT|Z)$", text, re.IGNORECASE) else None
    if clock[5]:
        zone = datetime.fromisoformat("2000-01-01T00:00" + clock[5]).tzinfo
    return datetime(year, parts["m"], parts["d"], tzinfo=zone) + timedelta(hours=hour, minutes=minute, seconds=second)


def _localise(stamps: list[datetime], zone: ZoneInfo, place: Callable[[int], str]) -> list[datetime]:
    """The hour that autumn repeats is told apart by the order of the rows."""
    result, latest = list(stamps), None
    rows = range(len(stamps))
    newest_first = stamps[0].replace(tzinfo=None) > stamps[-1].replace(tzinfo=None)
    repeated: dict[object, list[int]] = {}
    for row in reversed(rows) if newest_first else rows:
        if stamps[row].tzinfo is None:
            early, late = (stamps[row].replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
            if early > late:
                raise InputError(f"{place(row)}: {stamps[row]} does not exist in {zone}: the clocks skip that hour")
            result[row] = late if latest is not None and early <= latest else early
            if early < late:
                repeated.setdefault(stamps[row].date(), []).append(row if result[row] == early else -1)
        latest = result[row]
    for found in repeated.values():
        if -1 not in found:
            raise InputError(
                f"{place(found[0])}: {stamps[found[0]]} occurs twice in {zone} as the clocks go back, but only "
                "once here. Write its UTC offset, as in 02:00+01:00, or add the missing hour"
            )
    return result


def read_dates(
    texts: Sequence[str], place: Callable[[int], str], order: str | None, zone: ZoneInfo | None
) -> list[datetime]:
    """Datetimes that all have an offset from UTC, or that all lack one."""
    if order is not None and order not in DATE_ORDERS:
        raise InputError(unknown("date_order", order, DATE_ORDERS))
    order = order or _settle_order(texts, place)
    stamps = []
    for row, text in enumerate(texts):
        try:
            stamps.append(_parse(text, order))
        except (ValueError, OverflowError, Warning):
            raise InputError(
                f"{place(row)}: {text[:40]!r} is neither a number nor a date such as 2026-03-29 14:00+02:00"
            ) from None
    if zone is not None:
        return _localise(stamps, zone, place)
    for row, stamp in enumerate(stamps):
        if (stamp.tzinfo is None) != (stamps[0].tzinfo is None):
            raise InputError(f"{place(row)}: some dates have a UTC offset and some do not. Set `timezone`")
    return stamps
