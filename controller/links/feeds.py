"""Prices from an HTTP address, as the provider states them."""

import re
import ssl
from datetime import datetime, timedelta, tzinfo
from typing import Any

import httpx
import numpy as np
from pydantic import TypeAdapter, ValidationError

from controller.links.fetch import fetch
from controller.links.values import describe, number, parse, pick, search
from controller.links.worker import LinkError
from controller.site.messages.base import MAX_PERIODS, Time, as_time
from controller.site.sections.links import PriceSettings
from controller.site.series import Series
from controller.site.spans import Span, overlay

_PER_KWH = {"per_kwh": 1.0, "cents_per_kwh": 1e-2, "per_mwh": 1e-3}
_PRESETS = {
    "awattar": {
        "rows": "data",
        "start": "start_timestamp",
        "end": "end_timestamp",
        "price": "marketprice",
        "unit": "per_mwh",
    },
    "octopus": {
        # Some tariffs list each rate once for each way to pay.
        "rows": "results[?payment_method != 'NON_DIRECT_DEBIT']",
        "start": "valid_from",
        "end": "valid_to",
        "price": "value_exc_vat",
        "unit": "cents_per_kwh",
    },
}
_DAY = re.compile(r"\{day(?::([^}]*))?\}")
_TIME: TypeAdapter[datetime] = TypeAdapter(Time)


class Feed:
    def __init__(self, settings: PriceSettings, zone: tzinfo) -> None:
        preset = _PRESETS.get(settings.preset or "", {})
        unset = {key: value for key, value in preset.items() if getattr(settings, key) is None}
        self._settings, self._zone = settings.model_copy(update=unset), zone
        self._url = settings.url.get_secret_value() if settings.url else ""
        lines = (header.get_secret_value().partition(":") for header in settings.headers)
        self._headers = {name: value.strip() for name, _, value in lines}
        self._tls = ssl.create_default_context()

    def read(self, now_s: float, from_s: float, to_s: float) -> Series:
        """Per kWh, before fees and tax."""
        today = datetime.fromtimestamp(now_s, self._zone)
        rows = self._rows(today, from_s, to_s)
        if _DAY.search(self._url):
            try:
                rows += self._rows(today + timedelta(days=1), from_s, to_s)
            except LinkError as error:
                if error.cause not in ("not_found", "missing"):  # Tomorrow's come in the afternoon.
                    raise
        return overlay(self._spans(rows, to_s))

    def _rows(self, day: datetime, from_s: float, to_s: float) -> list[Any]:
        url = _DAY.sub(lambda found: day.strftime(found[1] or "%Y-%m-%d"), self._url)
        if query := self._query(from_s, to_s):
            url = str(httpx.URL(url).copy_merge_params(query))
        answer = fetch(url, self._headers, self._tls)
        if not answer.strip():
            raise LinkError("missing", "the answer is empty")
        data = parse(answer, "the answer")
        rows = search(self._settings.rows or "@", data)
        if not isinstance(rows, list):
            found = "text" if isinstance(data, str) else describe(data)  # It may echo the key.
            raise LinkError(
                "nonsense", f"prices.rows finds no list in the answer, which is {found}"
            )
        if not rows:
            raise LinkError("missing", "the answer lists no prices")
        if len(rows) > MAX_PERIODS:
            raise LinkError("nonsense", f"the answer lists over {MAX_PERIODS:,} prices")
        return rows

    def _query(self, from_s: float, to_s: float) -> dict[str, str | int]:
        """Unasked, aWATTar gives only 24 hours, and Octopus only a page of 100 rates."""
        match self._settings.preset:
            case "awattar":
                return {"start": int(from_s * 1000), "end": int(to_s * 1000)}
            case "octopus":
                first, last = (f"{as_time(each):%Y-%m-%dT%H:%MZ}" for each in (from_s, to_s))
                return {"period_from": first, "period_to": last, "page_size": 1500}
        return {}

    def _spans(self, rows: list[Any], to_s: float) -> list[Span]:
        settings = self._settings
        start, price = settings.start or "", settings.price or ""
        if settings.preset == "awattar":
            units = {str(search("unit", row)).lower() for row in rows} - {"none", "eur/mwh"}
            if units:
                raise LinkError("nonsense", f"the unit is {describe(units.pop())}, not Eur/MWh")
        starts_s = [_time_s(pick(start, row), start) for row in rows]
        if settings.end:
            ends = (search(settings.end, row) for row in rows)
            is_open = settings.preset == "octopus"  # Its current fixed rate has no end.
            ends_s = [
                to_s if end is None and is_open else _time_s(end, settings.end) for end in ends
            ]
        else:
            ends_s = _implied_ends_s(starts_s)
        per_kwh = _PER_KWH[settings.unit or "per_kwh"]
        spans: dict[float, Span] = {}
        for row, start_s, end_s in zip(rows, starts_s, ends_s, strict=True):
            if end_s <= start_s:
                raise LinkError("nonsense", "a price does not end after its start")
            if (value := search(price, row)) is not None:
                span = Span(start_s, end_s, per_kwh * number(value, price))
                if spans.setdefault(start_s, span) != span:
                    text = "it gives two prices for one time; pick one area with prices.rows"
                    raise LinkError("nonsense", text)
        if not spans:
            raise LinkError("missing", f"{price} finds nothing in {describe(rows[0])}")
        return sorted(spans.values())


def _time_s(value: Any, what: str) -> float:
    try:
        return _TIME.validate_python(value).timestamp()
    except ValidationError:
        text = f"{what} is {describe(value)}, which is no time with an offset"
        raise LinkError("nonsense", text) from None


def _implied_ends_s(starts_s: list[float]) -> list[float]:
    """A price lasts until the next, but not across a hole in the list."""
    times_s = np.unique(starts_s)
    steps_s = np.diff(times_s)
    if not len(steps_s):
        raise LinkError("nonsense", "one time alone does not say how long it holds; set prices.end")
    steps_s = np.minimum(steps_s, max(float(np.median(steps_s)), 3600.0))
    ends_s = times_s + np.append(steps_s, steps_s[-1])
    return [float(each) for each in ends_s[np.searchsorted(times_s, starts_s)]]
