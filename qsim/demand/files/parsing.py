"""Read one cell: what kind of value it holds, and the parts of a date or a time of day."""

from __future__ import annotations

import math
import re
from functools import lru_cache

from qsim.demand import vocabulary

LONGEST_CELL = 80
NUMBER = re.compile(r"[-+]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][-+]?\d{1,3})?", re.ASCII)

CLOCK = re.compile(
    r"(?<![\d:])(\d{1,2})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b))"
    r" ?(?:([ap])\.?m\.?)?",
    re.IGNORECASE | re.ASCII,
)
_PACKED = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)[T_ ]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z?)", re.ASCII
)
_DOTTED = re.compile(r"(\S{6,} )(\d{1,2})\.(\d\d)(?:\.(\d\d))?", re.ASCII)
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d{1,2})(?::?(\d\d))?(?: ?\[.*\]| [a-z]{3,4})?", re.ASCII)
_LABEL = re.compile(
    r"[a-z]{0,4}|(?:[-\u2013]|to) ?\d{1,2}(?:[:h]\d\d){0,2} ?(?:[ap]\.?m\.?)?", re.ASCII
)
_RANGE_TO_HALF_DAY = re.compile(
    r"(.*?)(?<![\d:])(\d{1,2})(:\d\d)? ?(?:[-\u2013]|to) ?(\d{1,2})(?::\d\d)? ?([ap])\.?m\.?",
    re.IGNORECASE | re.ASCII,
)
_FILLER = {"t", "st", "nd", "rd", "th", "of", "de", "at", "年", "月", "日", "년", "월", "일"}

DateFields = tuple[tuple[int, int, int], tuple[str, ...]]


def split_stamp(text: str) -> tuple[str, float, float]:
    """Split a cell into its date text, seconds since midnight and offset from UTC in seconds.

    What is not there is NaN. A range such as "07:00 - 07:30" gives its start.
    """
    if text[-1:] in "mM." and (ranged := _RANGE_TO_HALF_DAY.fullmatch(text[:LONGEST_CELL])):
        date, start, minutes, end, half = ranged.groups(":00")
        if not date or date[-1] == " ":  # "11:30 - 12:00 PM" starts in the half before its end's
            early = (half in "aA") != (int(start) % 12 > int(end) % 12)
            text = f"{date}{start}{minutes} {'am' if early else 'pm'}"
    match = CLOCK.search(text) if len(text) <= LONGEST_CELL else None
    if match is None:
        if packed := _PACKED.fullmatch(text):
            return split_stamp("{} {}:{}:{}{}".format(*packed.groups("00")))
        if dotted := _DOTTED.fullmatch(text[:LONGEST_CELL]):
            return split_stamp("{}{}:{}:{}".format(*dotted.groups("00")))
        return text, math.nan, math.nan
    hour, minute = int(match[1]), int(match[2] or 0)
    second = float(match[3].replace(",", ".")) if match[3] else 0.0
    if match[4] and hour <= 12:
        hour = hour % 12 + (12 if match[4] in "pP" else 0)
    seconds = 3600 * hour + 60 * minute + second
    before, after = text[: match.start()], text[match.end() :]
    offset = _offset(after, bool(before))
    if offset is None and not before and date_fields(after):
        before, offset = after, math.nan
    if offset is None or minute > 59 or second >= 61 or seconds > 86400:
        return text, math.nan, math.nan
    return before, seconds, offset


@lru_cache(maxsize=1024)
def _offset(text: str, dated: bool) -> float | None:
    text = text.strip().lower()
    if text in ("z", "utc", "gmt"):
        return 0.0
    match = _OFFSET.fullmatch(text)
    if match and (dated or match[1] == "+"):
        return (3600.0 * int(match[2]) + 60 * int(match[3] or 0)) * (1 if match[1] == "+" else -1)
    return math.nan if _LABEL.fullmatch(text) else None


@lru_cache(maxsize=4096)
def date_fields(text: str) -> DateFields | None:
    """Return a date's three numbers as written, and the orders in which they could be meant."""
    if len(text) > LONGEST_CELL:
        return None
    numbers: list[str] = []
    month_at = None
    for token in re.findall(r"[0-9]+|[^\W\d_]+", text):
        if token.isascii() and token.isdigit():
            numbers.append(token)
            continue
        word = vocabulary.plain(token.lower())
        if word in _FILLER or word in vocabulary.WEEKDAY_NUMBERS:
            continue
        if month(word) is None or month_at is not None:
            return None
        month_at = len(numbers)
        numbers.append(str(month(word)))
    if len(numbers) != 3 or max(map(len, numbers)) > 4:
        return None
    orders = tuple(
        order
        for order in ("ymd", "dmy", "mdy")
        if len(numbers[order.index("y")]) == max(2, *map(len, numbers))
        and month_at in (None, order.index("m"))
    )
    return ((int(numbers[0]), int(numbers[1]), int(numbers[2])), orders) if orders else None


def month(text: str) -> int | None:
    """Return 1 for a cell that says January, up to 12 for December."""
    word = vocabulary.plain(text[:LONGEST_CELL].lower())
    return vocabulary.MONTHS.get(word[:4]) or vocabulary.MONTHS.get(word[:3])


def weekday(text: str) -> int | None:
    """Return 0 for a cell that says Monday, up to 6 for Sunday."""
    return vocabulary.WEEKDAY_NUMBERS.get(vocabulary.plain(text[:LONGEST_CELL].lower()))


@lru_cache(maxsize=4096)
def kind(text: str) -> str:
    """Name what a cell holds: empty, stamp, date, clock, weekday, number or text."""
    if text.lower() in vocabulary.MISSING:
        return "empty"
    if text.isascii() and text.isdigit() and len(text) < 12:
        return "number"
    date, seconds, _ = split_stamp(text)
    if not math.isnan(seconds):
        if not date or weekday(date) is not None:
            return "clock"
        return "stamp" if date_fields(date) or re.fullmatch(r"\d{8}\D{1,2}", date) else "text"
    grouped = re.fullmatch(r"\d{1,3}(\D\d{3})+([.,]\d+)?", text)
    if not grouped and date_fields(text):
        return "date"
    if NUMBER.fullmatch(text):
        return "number"
    return "text" if weekday(text) is None else "weekday"
