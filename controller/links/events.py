"""What an OpenADR event asks of the site: limits, targets and prices."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from controller.links.worker import LinkError
from controller.site.calendar import DAY_S
from controller.site.messages import Limit, as_time
from controller.site.settings import Settings
from controller.site.spans import Span

Use = Literal["limit", "target", "price"]

_MOST_INTERVALS = 1000
_MOST_KW = 1e7
_LEVEL_SHARES = (0.75, 0.5, 0.25)
_OPEN_S = 3650 * DAY_S
"""How long an event without an end is taken to last."""
_LAST_S = 7e9
_SCALES = {"micro": 1e-6, "m": 1e-3, "c": 1e-2, "d": 0.1, "none": 1, "k": 1e3, "M": 1e6, "G": 1e9}


@dataclass
class UtilityEvent:
    event_id: str
    version: int
    wants_answer: bool
    rank: float
    """Where events overlap, the highest one sets the target and the price."""
    end_s: float = 0.0
    asks: dict[Use, list[Span]] = field(default_factory=dict)
    """Empty if it is cancelled, over, a test, or not understood."""
    fault: str | None = None
    """Why it is not understood."""

    @property
    def limits(self) -> list[Limit]:
        return [
            Limit(power_kw=span.value, start=as_time(span.start_s), end=as_time(span.end_s))
            for span in self.asks.get("limit", ())
        ]


def read_event(message: dict[str, Any], settings: Settings) -> UtilityEvent:
    """`message` is an event as openleadr parses it."""
    about = message["event_descriptor"]
    event = UtilityEvent(
        about["event_id"],
        about["modification_number"],
        message["response_required"] == "always" and about["event_status"] != "completed",
        -(about.get("priority") or math.inf),
    )
    if about["event_status"] in ("cancelled", "completed") or about.get("test_event"):
        return event
    event.end_s = math.inf
    try:
        _read_signals(event, message, settings)
    except LinkError as error:
        event.asks, event.fault = {}, str(error)
    except (LookupError, TypeError, AttributeError, ValueError):
        # The schema allows more forms than the library's parser gives a shape to.
        event.asks, event.fault = {}, "its times or signals cannot be read"
    return event


def _read_signals(event: UtilityEvent, message: dict[str, Any], settings: Settings) -> None:
    period, signals = message["active_period"], message["event_signals"]
    signals = signals["event_signals"] if isinstance(signals, dict) else signals
    # The utility may ask sites to spread their starts. The seed keeps ours the same at a restart.
    spread = ((period.get("tolerance") or {}).get("tolerate") or {}).get("startafter")
    chance = random.Random(f"{settings.site.id} {event.event_id}").random()
    delay_s = round(chance * spread.total_seconds()) if spread else 0
    start_s = period["dtstart"].timestamp()
    end_s = start_s + min(period["duration"].total_seconds() or _OPEN_S, _OPEN_S)
    if not 0 < start_s + delay_s < end_s + delay_s < _LAST_S:
        raise _fault("its times make no sense")
    event.end_s = end_s + delay_s
    for signal in signals:
        if use := _use(signal, settings):
            event.asks.setdefault(use, []).extend(
                Span(first_s + delay_s, last_s + delay_s, value)
                for first_s, last_s, stated in _intervals(signal, start_s, end_s)
                if (value := _value(stated, signal, use, settings)) is not None
            )
    if not event.asks:
        names = (f"{each['signal_name']} {each['signal_type']}" for each in signals)
        raise _fault(f"its signal ({', '.join(names)}) is not supported")


def _fault(text: str) -> LinkError:
    return LinkError("nonsense", text)


def _use(signal: dict[str, Any], settings: Settings) -> Use | None:
    match str(signal["signal_name"]).upper(), signal["signal_type"]:
        case "SIMPLE" | "LOAD_DISPATCH", "level":
            return "limit"
        case "LOAD_CONTROL", "x-loadControlCapacity" | "x-loadControlSetpoint":
            return "limit"
        case "LOAD_DISPATCH", "setpoint":
            return settings.openadr.setpoint
        case "ELECTRICITY_PRICE" | "ENERGY_PRICE", "price":
            return "price"
    return None


def _intervals(signal: dict[str, Any], start_s: float, end_s: float) -> Iterator[Span]:
    """Within the event. An interval without a start follows the one before."""
    if len(signal["intervals"]) > _MOST_INTERVALS:
        raise _fault(f"it has over {_MOST_INTERVALS} intervals")
    last_s = start_s
    for interval in signal["intervals"]:
        first_s = interval["dtstart"].timestamp() if interval.get("dtstart") else last_s
        duration = interval.get("duration")
        last_s = first_s + duration.total_seconds() if duration else end_s
        value = interval["signal_payload"]
        if not (isinstance(value, int | float) and math.isfinite(value)):
            raise _fault("one of its values is no number")
        if max(first_s, start_s) < min(last_s, end_s):
            yield Span(max(first_s, start_s), min(last_s, end_s), value)


def _value(stated: float, signal: dict[str, Any], use: Use, settings: Settings) -> float | None:
    """In kW or per kWh. None asks for nothing."""
    if signal["signal_type"] == "level":
        if stated not in (0, 1, 2, 3):
            raise _fault(f"its level {stated:g} is not 0, 1, 2 or 3")
        levels_kw = settings.openadr.levels_kw
        if levels_kw and stated:
            return levels_kw[int(stated) - 1]
        return _of_site_kw(_LEVEL_SHARES[int(stated) - 1], settings) if stated else None
    if signal["signal_type"] == "x-loadControlCapacity" and not signal.get("measurement"):
        if not 0 <= stated <= 1:
            raise _fault(f"its share of the capacity, {stated:g}, is not between 0 and 1")
        return _of_site_kw(stated, settings)
    value = stated * _factor(signal.get("measurement"), use)
    most = settings.prices.max_per_kwh if use == "price" else _MOST_KW
    if not (0 if use == "limit" else -most) <= value <= most:
        raise _fault(
            f"its {use} of {value:g} {'per kWh' if use == 'price' else 'kW'} is out of range"
        )
    return value


def _of_site_kw(share: float, settings: Settings) -> float:
    if settings.site.limit_kw is None:
        raise _fault("it asks for a share of site.limit_kw, which is unset")
    return share * settings.site.limit_kw


def _factor(measurement: dict[str, Any] | None, use: Use) -> float:
    if not measurement:
        return 1.0
    name, scale = measurement["name"], _SCALES.get(measurement.get("scale") or "none")
    if scale is None or name != ("currencyPerKWh" if use == "price" else "powerReal"):
        raise _fault(f"its unit ({name}) does not fit a {use}")
    return scale if use == "price" else scale / 1000
