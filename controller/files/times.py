"""Dates, times of day and zones, as people and programs spell them."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from dateutil import parser

from controller.errors import InputError
from controller.files.report import DateOrder

_OFFSET = r"(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?"
_CLOCK = re.compile(
    r"(?:t|\b(?:at|kl\.?|klo|um|à|alle|a las) |(?<![\d:+]))(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m\b))"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?|uhr\b|h\b)?"
    r"\s*\(?(?P<zone>(?:utc|gmt)?\s*[-+]\d\d?(?::?\d\d)?|[a-z]+/[a-z_/]+|[a-z]{1,4}\b)?\)?"
)
_DOTTED_CLOCK = re.compile(r"(^|(?<=\d),? (?:klo |kl\.? )?)(\d\d?)\.(\d\d)(?:\.(\d\d))?$")
_DATABASE_CLOCK = re.compile(r"(?<=\d\d)[:_ ](\d\d)[-.:](\d\d)[-.:](\d\d(?:\.\d+)?)( [ap]m)?$")
"""As in 14JUL2024:22:00:00, 14-JUL-24 10.00.00.000 PM and 2024-07-14_22-00-00."""
_NUMERIC_DATE = re.compile(
    r"(?:[^\W\d]+\.?,? )?(\d{1,4}) ?([-/. 年년]) ?(\d\d?) ?[-/. 月월] ?(\d{1,4})[.日일]?"
)
_SHEET_EPOCH = datetime.combine(date(1899, 12, 30), time())
_YEARS = range(1900, 2200)
_OFFSETS_H = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1},
    **{"mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7},
    **{"mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10, "jst": 9, "kst": 9},
    **{"awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
_US_ZONES = {"et": "US/Eastern", "ct": "US/Central", "mt": "US/Mountain", "pt": "US/Pacific"}


class _Months(parser.parserinfo):
    JUMP = [*parser.parserinfo.JUMP, "de"]  # noqa: RUF012
    MONTHS = [  # noqa: RUF012 (dateutil's own way to add names)
        tuple(names.split())  # type: ignore[misc]
        for names in (
            "jan january januar januari janvier janv enero ene gennaio gen",
            "feb february februar februari février févr febrero febbraio",
            "mar march märz mär mrz mars maart mrt marts marzo",
            "apr april avril avr abril abr aprile",
            "may mai mei maj mayo maggio mag",
            "jun june juni juin junio giugno giu",
            "jul july juli juillet juil julio luglio lug",
            "aug august augustus augusti août agosto ago",
            "sep sept september septembre septiembre settembre set",
            "oct october okt oktober octobre octubre ottobre ott",
            "nov november novembre noviembre",
            "dec december dez dezember des desember décembre déc diciembre dicembre dic",
        )
    ]


_WORDED_DATES = parser.parser(_Months())


class Stamp(NamedTuple):
    """The parts of a cell that holds a date, a time of day or both."""

    day: str
    clock_s: float | None
    zone: str


class Instant(NamedTuple):
    """Unix seconds, by the offset before and after a clock change. Mostly they are the same."""

    first_s: float
    second_s: float

    @property
    def repeated(self) -> bool:
        return self.first_s < self.second_s

    @property
    def skipped(self) -> bool:
        return self.first_s > self.second_s

    def after(self, time_s: float) -> float:
        """The first reading, unless only the second comes after `time_s`."""
        return self.first_s if self.first_s > time_s else max(self)


def split_stamp(cell: str) -> Stamp:
    text = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).lower()
    if packed := re.fullmatch(r"((?:19|20)\d{6})[t _]?(\d\d):?(\d\d)(\d\d)?(z|[-+][\d:]+)?", text):
        text = "{} {}:{}:{}{}".format(*packed.groups("00")[:4], packed[5] or "")
    elif len(text) > 15 and (clock := _DATABASE_CLOCK.search(text)):
        text = "{} {}:{}:{}{}".format(text[: clock.start()], *clock.groups(""))
    elif ":" not in text and not _NUMERIC_DATE.fullmatch(text):
        text = _DOTTED_CLOCK.sub(lambda m: f"{m[1]}{m[2]}:{m[3]}:{m[4] or '00'}", text)
    found = _CLOCK.search(text)
    if not found:
        return Stamp(text, None, "")
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"] == "p")
    clock_s = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or clock_s > 86400:
        return Stamp(text, None, "")
    day = f"{text[: found.start()]} {text[found.end() :]}"
    return Stamp(re.sub(r"\[.*\]|\(.*\)", "", day).strip(" ,-_"), clock_s, found["zone"] or "")


def parse_clock_s(cell: str) -> float | None:
    """Seconds after midnight, if the cell is a time of day alone."""
    day, clock_s, _ = split_stamp(cell)
    # Spreadsheets put their day zero before a bare time.
    return clock_s if day in ("", "1899-12-30", "1899-12-31", "1900-01-01") else None


def numbers_as_clocks(cells: Sequence[str], may_be_hours: bool = False) -> list[str]:
    """Respell a column of times that are written as 0630, as hours, or as parts of a day."""

    def all_like(form: str, proof: str) -> bool:
        fits = all(re.fullmatch(form, cell) for cell in cells if cell)
        return fits and any(re.fullmatch(proof, cell) for cell in cells)

    if all_like(r"\d{1,4}", r"\d{3,4}"):
        return [cell and "{}:{:02}".format(*divmod(int(cell), 100)) for cell in cells]
    if all_like(r"0([.,]\d+)?", r"0[.,]\d+"):
        minutes = 1440
    elif may_be_hours and all_like(r"(1?\d|2[0-4])([.,](0|5|[27]5))?|0\d", ".+"):
        minutes = 60
    else:
        return list(cells)
    seconds = (
        round(float(cell.replace(",", ".")) * minutes * 60) if cell else None for cell in cells
    )
    return ["" if s is None else f"{s // 3600}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds]


def date_orders(days: Iterable[str]) -> tuple[dict[DateOrder, str], str | None]:
    """A date that proves each order that occurs, and one that could be read in either."""
    proofs: dict[DateOrder, str] = {}
    doubtful = None
    for day in days:
        if (found := _NUMERIC_DATE.fullmatch(day)) and len(found[1]) <= 2:
            day_first, month_first = parse_day(day, "dmy"), parse_day(day, "mdy")
            if bool(day_first) != bool(month_first):
                proofs.setdefault("dmy" if day_first else "mdy", day)
            elif day_first != month_first and found[2] != ".":  # Dots always put the day first.
                doubtful = doubtful or day
    return proofs, doubtful


@lru_cache(maxsize=16384)
def parse_day(text: str, order: DateOrder) -> datetime | None:
    """Midnight of the date, without a zone."""
    with suppress(ValueError, ArithmeticError):
        if found := _NUMERIC_DATE.fullmatch(text):
            numbers = map(int, found.group(1, 3, 4))
            part = dict(zip("ymd" if len(found[1]) > 2 else order, numbers, strict=True))
            day = date(part["y"] + 2000 * (part["y"] < 100), part["m"], part["d"])
        elif re.fullmatch(r"\d{8}", text):
            day = date.fromisoformat(text)
        elif re.search(r"[^\W\d]{3}", text) and len(text) < 40:
            text = re.sub(r"^[^\W\d]+\.?,? (?=\d+\.? (de )?[^\W\d])", "", text)  # A weekday.
            # Parsing against two defaults shows whether the text lacks a part.
            day, again = (
                _WORDED_DATES.parse(
                    text, default, ignoretz=True, dayfirst=order == "dmy", yearfirst=order == "ymd"
                ).date()
                for default in (_SHEET_EPOCH, _SHEET_EPOCH + timedelta(days=400))
            )
            if day != again:
                return None
        else:
            return None
        return datetime.combine(day, time()) if day.year in _YEARS else None
    return None


def parse_plain(cell: str) -> datetime | None:
    """A time that needs no date order: ISO 8601, Unix time, or a spreadsheet's count of days."""
    if cell[4:5] == "-":
        with suppress(ValueError):
            moment = datetime.fromisoformat(cell)
            return moment if moment.year in _YEARS else None
    elif found := re.fullmatch(r"(\d{5}|1\d{9}(?:\d{3}){0,3})(?:[.,]\d+)?", cell):
        number, digits = float(cell.replace(",", ".")), len(found[1])
        if digits > 5:
            return datetime.fromtimestamp(number / 10 ** (digits - 10), UTC)
        if 36526 <= number < 73051:  # The years 2000 to 2099.
            return _SHEET_EPOCH + timedelta(seconds=round(number * 86400))
    return None


def has_date(cell: str) -> bool:
    day = split_stamp(cell).day
    found = parse_plain(cell) or parse_day(day, "dmy") or parse_day(day, "mdy")
    return bool(found) and parse_clock_s(cell) is None


def has_clock(cell: str) -> bool:
    """Whether a date has a time of day. Midnight may be mere padding."""
    moment = parse_plain(cell)
    return moment.time() != time() if moment else bool(split_stamp(cell).clock_s)


def split_interval(cell: str) -> tuple[str, str]:
    """The start and end of `A - B`, `A to B` or ISO's `A/B`. A single time has no end."""
    found = re.fullmatch(
        r"(.*\d:\d\d.*?)(?: [-\u2013] | to |/(?=\d{4}-))(.*\d:\d\d.*)|(\d\d?:\d\d)-(\d\d?:\d\d)",
        cell,
    )
    return (found[1] or found[3], found[2] or found[4]) if found else (cell, "")


def locate(moment: datetime, zone: tzinfo) -> Instant:
    """A reading of the wall clock in `zone`."""
    return Instant(
        moment.replace(tzinfo=zone).timestamp(), moment.replace(tzinfo=zone, fold=1).timestamp()
    )


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


@lru_cache(maxsize=1024)
def find_zone(name: str) -> tzinfo | None:
    """An IANA zone in any letter case, or a fixed offset such as +01:00 or UTC+1."""
    if found := re.fullmatch(_OFFSET, name.lower()):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
        return timezone(-offset if found[1] == "-" else offset) if offset.days == 0 else None
    known = _zone_names().get(name.lower())
    return ZoneInfo(known) if known else None


def is_zone(cell: str) -> bool:
    name = cell.lower()
    return name in _OFFSETS_H or bool(re.search("[/:]|utc|gmt|^[-+]0", name) and find_zone(name))


def as_zone(zone: str | tzinfo | None) -> tzinfo | None:
    if not isinstance(zone, str):
        return zone
    if found := find_zone(zone.strip()):
        return found
    city = zone.strip().lower().replace(" ", "_").rpartition("/")[2]
    near = (name for key, name in _zone_names().items() if key.endswith(f"/{city}"))
    example = min(near, default="Europe/Oslo")
    raise InputError(f"--timezone: {zone!r} is not an IANA time zone, such as {example}")


def header_zone(header: str) -> tzinfo | None:
    """The zone in a header such as `MTU (CET)` or `UTCTransactionStart`."""
    text = header.lower()
    found = (
        re.search(r"(?:utc|gmt) ?[-+]\d\d?(?::?\d\d)?", text)
        or re.search(r"(?:africa|america|asia|australia|europe|pacific)/[a-z_/]+", text)
        or re.search(r"^utc|utc$|(?<![a-z])(?:utc|gmt|cet|eet|wet)(?![a-z])", text)
    )
    return find_zone(found[0]) if found else None


def locate_named(moment: datetime, name: str, local: tzinfo | None) -> Instant | None:
    """A reading of the wall clock with a zone's name or abbreviation beside it."""
    if local and name in _abbreviations(local, moment.year):
        # Exports print one abbreviation all year, so it only tells a repeated hour's passes apart.
        instant = locate(moment, local)
        if not instant.repeated:
            return instant
        is_first = (moment.replace(tzinfo=local).tzname() or "").lower() == name
        return Instant(*[instant.first_s if is_first else instant.second_s] * 2)
    name = _US_ZONES.get(name, name)
    zone = timezone(timedelta(hours=_OFFSETS_H[name])) if name in _OFFSETS_H else find_zone(name)
    return locate(moment, zone) if zone else None


@lru_cache(maxsize=256)
def _abbreviations(zone: tzinfo, year: int) -> set[str]:
    names = {(datetime(year, month, 1, tzinfo=zone).tzname() or "").lower() for month in (1, 7)}
    # Programs write GMT for UTC, also in a British summer.
    return {name for name in names if name.isalpha()} - {"gmt"}
