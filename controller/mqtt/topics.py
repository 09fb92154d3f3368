"""Which message travels on which topic, and how it becomes bytes and back."""

import codecs
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError
from pydantic_core import from_json, to_json

from controller.site import messages
from controller.site.messages import ClearSetpoint, EvseMessage, Message, Setpoint
from controller.site.messages.bridge import ChargerAnswer, ChargerCommand
from controller.site.settings import Name

ROOT = "flexdepot/v1"
MAX_NESTING = 16
_MAX_PROBLEMS = 3
_NAME: TypeAdapter[str] = TypeAdapter(Name)


@dataclass(frozen=True)
class Topic:
    path: str
    """Under `flexdepot/v1/<site>/`, with `+` for the id of what the first level names."""
    kind: type[Message]
    qos: int = 1
    retain: bool = False
    max_bytes: int = 256 * 1024
    sparse: bool = False
    """Fields at their defaults are left out, for readers that compare the whole payload."""

    def filter(self, site: str) -> str:
        return f"{ROOT}/{site}/{self.path}"

    @property
    def name(self) -> str:
        """Such as `evse/event`, for labels and sentences."""
        return self.path.replace("/+", "")

    @property
    def id_field(self) -> str | None:
        """The message's field that stands in place of the `+`, such as `evse_id`."""
        noun, found, _ = self.path.partition("/+")
        return f"{noun}_id" if found else None


# Readings travel at QoS 0, so that they never take an event's place in the broker's queue.
TOPICS = (
    Topic("evse/+/event", messages.Event),
    Topic("evse/+/meter", messages.Reading, qos=0),
    Topic("evse/+/status", messages.EvseStatus, retain=True),
    Topic("evse/+/result", messages.SetpointResult),
    Topic("evse/+/setpoint", messages.Setpoint, retain=True),
    Topic("vehicle/+/state", messages.VehicleReport, retain=True),
    Topic("bridge", messages.BridgeStatus, retain=True, sparse=True),
    # At QoS 0, a command is never queued and never carried out twice.
    Topic("bridge/command", ChargerCommand, qos=0),
    Topic("bridge/answer", ChargerAnswer, qos=0, max_bytes=1024 * 1024),
    Topic("meter", messages.GridReading, qos=0),
    Topic("limit", messages.Limit),
    Topic("signal", messages.Signal),
    Topic("prices", messages.Prices),
    Topic("plan", messages.PlanSummary, retain=True, max_bytes=16 * 1024 * 1024),
    Topic("offer", messages.Offer, retain=True, max_bytes=16 * 1024 * 1024),
    Topic("offer/csv", messages.OfferCsv, retain=True),
    Topic("commitment", messages.Commitment),
    Topic("commitment/answer", messages.CommitmentAnswer),
    Topic("commitment/status", messages.CommitmentStatus, retain=True),
    Topic("regulation", messages.Band, retain=True),
    Topic("regulation/signal", messages.RegulationSignal, qos=0),
    Topic("status", messages.Status, retain=True),
    Topic("claim", messages.Claim, qos=0),
    Topic("error", messages.Refusal, qos=0),
)
_BY_PATH = {topic.path: topic for topic in TOPICS}
BY_KIND = {topic.kind: topic for topic in TOPICS}
_CLEARED: dict[type[Message], type[EvseMessage]] = {
    Setpoint: ClearSetpoint,
    messages.EvseStatus: messages.ClearStatus,
}
BY_KIND |= {cleared: BY_KIND[kind] for kind, cleared in _CLEARED.items()}


class BadMessageError(ValueError):
    """A message that cannot be read. The text says why, and never repeats the payload."""


class Address(NamedTuple):
    """A topic's name, taken apart."""

    site: str
    topic: Topic
    id: str


class Packet(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool


def locate(name: str) -> Address | None:
    """Where a topic's name points, if it is one of ours."""
    if not name.startswith(f"{ROOT}/"):
        return None
    site, _, path = name[len(ROOT) + 1 :].partition("/")
    level = ""
    match path.split("/"):
        case [noun, level, leaf]:
            path = f"{noun}/+/{leaf}"
    topic = _BY_PATH.get(path)
    return Address(site, topic, level) if topic else None


def encode(site: str, message: Message) -> Packet:
    topic = BY_KIND[type(message)]
    path = topic.path
    if field := topic.id_field:
        path = path.replace("+", _checked_id(field, getattr(message, field)))
    if type(message) in _CLEARED.values():
        payload = b""
    elif isinstance(message, messages.OfferCsv):
        payload = message.text.encode()
    else:
        fields = message.model_dump(mode="json", exclude_none=True, exclude_defaults=topic.sparse)
        payload = to_json(dict.fromkeys(_required(topic.kind)) | fields)
    return Packet(f"{ROOT}/{site}/{path}", payload, topic.qos, topic.retain)


def decode(name: str, payload: bytes) -> Message | None:
    """The message in a payload, or None where it only clears a retained one."""
    address = locate(name)
    if address is None:
        raise BadMessageError("unknown topic")
    topic, field = address.topic, address.topic.id_field
    from_topic = {field: _checked_id(field, address.id)} if field else {}
    if not payload and topic.retain:
        cleared = _CLEARED.get(topic.kind)
        return cleared(**from_topic) if cleared else None
    if topic.kind is messages.OfferCsv:
        return messages.OfferCsv(text=payload.decode(errors="replace"))
    try:
        return topic.kind.model_validate(_json_object(payload, topic.max_bytes) | from_topic)
    except ValidationError as error:
        raise BadMessageError(_explain(error)) from None


def too_large(size: int, max_bytes: int) -> BadMessageError:
    return BadMessageError(f"the payload has {size} bytes, and the limit is {max_bytes}")


@cache
def _required(kind: type[Message]) -> list[str]:
    """The fields that are sent even when they are null."""
    return [name for name, field in kind.model_fields.items() if field.is_required()]


def _checked_id(field: str, text: str) -> str:
    try:
        return _NAME.validate_python(text)
    except ValidationError as error:
        noun = field.removesuffix("_id").replace("evse", "EVSE")
        raise BadMessageError(f"the {noun} id {_explain(error)}") from None


def _json_object(payload: bytes, max_bytes: int) -> dict[str, object]:
    if not payload:
        raise BadMessageError("the payload is empty")
    if len(payload) > max_bytes:
        raise too_large(len(payload), max_bytes)
    too_deep = f"the payload is nested more than {MAX_NESTING} levels deep"
    try:
        value = from_json(payload.removeprefix(codecs.BOM_UTF8), cache_strings="keys")
    except ValueError as error:
        reason = too_deep if "recursion" in str(error) else f"the payload is not JSON: {error}"
        raise BadMessageError(reason) from None
    if not isinstance(value, dict):
        raise BadMessageError("the payload must be a JSON object")
    if payload.count(b"{") + payload.count(b"[") > MAX_NESTING and _depth(value) > MAX_NESTING:
        raise BadMessageError(too_deep)
    return value


def _depth(value: object) -> int:
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def _explain(error: ValidationError) -> str:
    """One problem for each of the first few fields, as `field: what is wrong`."""
    problems: dict[object, tuple[int, str]] = {}
    for problem in error.errors(include_url=False, include_context=False, include_input=False):
        # A union reports every branch, under the branch's type name. The deepest says the most.
        place = [str(step) for step in problem["loc"] if str(step).replace("_", "").isalnum()]
        text = problem["msg"].removeprefix("Value error, ")
        text = text[:1].lower() + text[1:]
        field = place[0] if place else None
        if field not in problems or len(place) > problems[field][0]:
            problems[field] = len(place), f"{'.'.join(place)}: {text}" if place else text
    return "; ".join(text for _, text in list(problems.values())[:_MAX_PROBLEMS])
