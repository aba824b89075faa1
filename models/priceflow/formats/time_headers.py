"""What the words of a header or a title say about time: its zone, its unit, and whether it ends an interval."""

import re
from contextlib import suppress
from datetime import UTC, tzinfo

from priceflow.tables.dates import find_zone
from priceflow.validation.errors import InputError
from priceflow.validation.labels import fold

_NEW_WORD = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_ZONE_NAME = re.compile(r"[A-Z][a-z]+/[\w/]+")
_OFFSET = re.compile(r"(?<![a-z])(?:utc|gmt)\s?[+\u2212-]\d\d?(?::?\d\d)?|(?<=[(\[])[+-]\d\d:\d\d", re.IGNORECASE)
_UNIVERSAL = re.compile(r"\b(?:utc|gmt|zulu|universal time)\b|[(\[]z[)\]]")
_BRACKETED_ZONE = re.compile(r"[(\[]((?:[A-Z]{1,4}T/?)+)[)\]]")
_COMMON_ZONE = re.compile(r"\b(?:[ce]es?t|[ecmp][sdp]t|a[ecw][sd]t|[bjki]st)\b")
_ENDS = re.compile(r"\b(?:hour|interval|period|time)?end(?:ing|time|date)?\b|^he$|^(?:valid )?(?:to|until)\b")
_STARTS = re.compile(r"\b(?:start|begin|from\b)")
# In running text, the word "end" says nothing by itself.
_INTERVAL_END = re.compile(r"\b(?:hour|interval|period) ?end(?:ing)?\b|\bend of (?:\w+ )?(?:hour|interval|period)\b")
_UNITS = {
    "milliseconds": ("ms", "msec"),
    "seconds": ("s", "sec", "secs"),
    "minutes": ("min", "mins"),
    "hours": ("h", "hr", "hrs"),
    "days": ("d",),
    "weeks": (),
    "months": (),
    "years": (),
}


def _in_words(text: str) -> str:
    """In lower case, with spaces between the words of `HourUTC` or `interval_end`."""
    return fold(_NEW_WORD.sub(" ", text).replace("_", " "))


def stated_zone(text: str) -> tzinfo | None:
    """The zone that a text such as `Time (UTC)` names beyond doubt."""
    for name in (*map(str.upper, _OFFSET.findall(text)), *_ZONE_NAME.findall(text)):
        with suppress(InputError):
            return find_zone(name)
    return UTC if _UNIVERSAL.search(_in_words(text)) else None


def zone_abbreviation(text: str) -> str:
    """Such as CET, which people also write for a clock that has summer time. It is empty if there is none."""
    if bracketed := _BRACKETED_ZONE.search(text):
        return bracketed[1]
    common = _COMMON_ZONE.search(_in_words(text))
    return common[0].upper() if common else ""


def heads_ends(header: str) -> bool:
    """Whether the header of a time column says that its times are the ends of intervals."""
    words = _in_words(header)
    return bool(_ENDS.search(words)) and not _STARTS.search(words)


def mentions_ends(text: str) -> bool:
    """Whether a title or a legend speaks of times that end their intervals."""
    return bool(_INTERVAL_END.search(_in_words(text)))


def stated_unit(text: str) -> str:
    """The unit of time that this text ends with, in the plural. It is empty if there is none."""
    words = re.findall(r"\w+", _in_words(text))
    for unit, abbreviations in _UNITS.items():
        if words and words[-1] in (unit, unit.removesuffix("s"), *abbreviations):
            return unit
    return ""
