"""A charger's recent frames, and what is taken out of them before anyone sees them."""

import json
import re
import time
from collections import deque
from typing import Any, Literal

from controller.ocpp.fields import Payload, mapping
from controller.site.messages import as_time

HIDDEN = "***"
_FRAMES = 100
_MAX_FRAME_BYTES = 4096
_SECRET_FIELDS = re.compile(r"id(tag|token)$|password|pin$|^data$|^exi|^csr$", re.IGNORECASE)
_SECRET_SETTINGS = re.compile(
    r"pass|pwd|secret|token|credential|psk|pin\b|pincode|key|id_?tag|rfid", re.IGNORECASE
)
_SECRETS_IN_URLS = re.compile(r"(?<=://)[^/\s]*(?=@)|(?<=\?)\S*=\S*")

Side = Literal["charger", "backend"]


class Trace:
    def __init__(self) -> None:
        self._frames: deque[tuple[float, Side, bool, str | bytes | int]] = deque(maxlen=_FRAMES)

    def note(self, side: Side, is_ours: bool, frame: str | bytes) -> None:
        kept = frame if len(frame) <= _MAX_FRAME_BYTES else len(frame)
        self._frames.append((time.time(), side, is_ours, kept))

    def read(self) -> list[Payload]:
        return [
            {
                "time": as_time(time_s).isoformat(timespec="milliseconds"),
                "direction": f"{'to' if is_ours else 'from'} {side}",
                "frame": _shown(frame),
            }
            for time_s, side, is_ours, frame in self._frames
        ]


def is_secret(setting: str) -> bool:
    """Judged by its name, since makers add settings of their own."""
    return bool(_SECRET_SETTINGS.search(setting))


def without_secrets(value: Any) -> Any:
    match value:
        case list():
            return [without_secrets(each) for each in value]
        case str():
            return _SECRETS_IN_URLS.sub(HIDDEN, value).encode(errors="replace").decode()
        case dict():
            name = mapping(value.get("variable")).get("name") or value.get("key")
            is_setting = isinstance(name, str) and is_secret(name)
            hidden = {"value", "attributeValue", "actualValue", "variableAttribute"}
            hidden = {"vpn"} | (hidden if is_setting else set())
            return {
                without_secrets(key): HIDDEN
                if key in hidden or (_SECRET_FIELDS.search(key) and not _is_token(each))
                else without_secrets(each)
                for key, each in value.items()
            }
    return value


def _is_token(value: object) -> bool:
    """2.0.1 wraps a tag in an object, whose other fields are worth seeing."""
    return isinstance(value, dict) and "idToken" in value


def _shown(frame: str | bytes | int) -> Any:
    """A frame that cannot be searched for secrets is not shown."""
    if isinstance(frame, int):
        return f"a frame of {frame} bytes"
    try:
        parts = json.loads(frame, parse_constant=str)
        if isinstance(parts, list):
            # An error's details often quote the call.
            return without_secrets([*parts[:4], HIDDEN] if parts[:1] == [4] else parts)
    except (RecursionError, ValueError):
        pass
    return f"{len(frame)} bytes that are not OCPP-J"
