"""What drivers said, from the records of the ACN-Data API."""

from email.utils import mktime_tz, parsedate_tz
from typing import Any

from controller.files.times import parse_plain

_CLAIM_WITHIN_S = 300
"""Drivers answer in an app just after plugging in."""


def with_statement(record: dict[str, Any]) -> dict[str, Any]:
    """The record with its `userInputs` replaced by the one known at plug-in.

    Later revisions are left out: they would show a controller the future.
    """
    if "userInputs" not in record:
        return record
    flat = dict(record)
    inputs = flat.pop("userInputs")
    plug_in_s = _time_s(record.get("connectionTime"))
    made = {
        made_s - plug_in_s: each
        for each in (inputs if isinstance(inputs, list) else [])
        if isinstance(each, dict) and plug_in_s and (made_s := _time_s(each.get("modifiedAt")))
    }
    delay_s = max((delay_s for delay_s in made if delay_s <= 0), default=min(made, default=0))
    known = made.get(delay_s, {}) if delay_s <= _CLAIM_WITHIN_S else {}
    return flat | {key: known.get(key) for key in ("requestedDeparture", "kWhRequested")}


def _time_s(value: object) -> float | None:
    if moment := parse_plain(str(value)):
        return moment.timestamp()
    parts = parsedate_tz(str(value))
    return mktime_tz(parts) if parts and parts[0] < 9999 else None
