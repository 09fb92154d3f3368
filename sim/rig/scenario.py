"""A scenario file: which chargers are virtual, what happens to them, and what is expected."""

import json
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import (
    AwareDatetime,
    BeforeValidator,
    Field,
    ValidationError,
    model_validator,
)

from controller.errors import InputError
from controller.files.mistakes import complaint, did_you_mean, key_name
from controller.files.settings import read_toml
from controller.mqtt import decode
from controller.mqtt.topics import ROOT
from controller.site.messages import Inbound, Message
from controller.site.sections.base import Section
from sim.cars import Trouble
from sim.meters import Lie
from sim.rig.gauges import Metered
from sim.rig.plugs import Car
from sim.rig.quirks import Quirk

EXAMPLES = Path(__file__).parent / "examples"

Target = Literal["controller", "broker", "bridge"]
Seconds = Annotated[float, Field(ge=0)]
Patterns = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    Field(min_length=1),
]


def matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


class Virtual(Metered):
    """Which of the settings' chargers the rig plays."""

    chargers: Patterns
    protocol: Literal["1.6", "2.0.1", "mqtt"] = "1.6"
    quirks: tuple[Quirk, ...] = ()
    confirms: bool = True

    @model_validator(mode="after")
    def _fits_protocol(self) -> Self:
        if self.protocol == "mqtt" and self.quirks:
            raise ValueError("quirks are for OCPP chargers")
        if self.protocol != "mqtt" and not self.confirms:
            raise ValueError('confirms = false is for protocol = "mqtt"')
        return self


class Grid(Metered):
    """A virtual grid meter, and the building behind it."""

    meter_s: float = Field(10.0, gt=0)
    other_kw: float = 0.0


class Commands(Section):
    """How to kill and start a process that the rig did not start itself."""

    kill: tuple[str, ...] = Field(min_length=1)
    start: tuple[str, ...] = Field(min_length=1)


class OnChargers(Section):
    chargers: Patterns = ("*",)


class PlugIn(OnChargers):
    do: Literal["plug_in"]
    car: Car = Car()
    over_s: Seconds = 0.0


class Handling(OnChargers):
    do: Literal["unplug", "disconnect", "mute", "reconnect", "reboot"]


class OnMeters(OnChargers):
    grid: bool = False

    @model_validator(mode="after")
    def _one_or_the_other(self) -> Self:
        if self.grid and "chargers" in self.model_fields_set:
            raise ValueError("give grid or chargers, not both")
        return self


class Tell(OnMeters):
    do: Literal["lie"]
    lie: Lie


class Afflict(OnChargers):
    do: Literal["trouble"]
    trouble: Trouble


class Mend(Section):
    do: Literal["mend"]


class Building(Section):
    do: Literal["building"]
    other_kw: float


class Outage(Section):
    do: Literal["kill", "start"]
    target: Target


class Publish(Section):
    do: Literal["publish"]
    topic: str
    payload: dict[str, Any]

    def message(self) -> Message:
        payload = json.dumps(self.payload, default=str).encode()
        message = decode(f"{ROOT}/site/{self.topic}", payload)
        if not isinstance(message, Inbound):
            raise ValueError("the controller does not listen to this topic")
        return message

    @model_validator(mode="after")
    def _is_a_message(self) -> Self:
        self.message()
        return self


class Wait(Section):
    do: Literal["wait"]
    for_s: Seconds


class Timed(Section):
    """It must come true within `within_s`, and then stay true for `for_s`."""

    name: str | None = None
    within_s: Seconds = 60.0
    for_s: Seconds = 0.0


class ExpectState(Timed, OnChargers):
    expect: Literal["online", "controlled", "fallback", "vacant", "charged"]


class ExpectPower(Timed, OnChargers):
    expect: Literal["power"]
    min_kw: float | None = None
    max_kw: float | None = None

    @model_validator(mode="after")
    def _has_a_bound(self) -> Self:
        if self.min_kw is None and self.max_kw is None:
            raise ValueError("give min_kw, max_kw or both")
        return self


class ExpectOutlook(Timed, OnChargers):
    expect: Literal["ready", "on_time", "at_risk"]


class ExpectTrust(Timed, OnMeters):
    expect: Literal["trusted", "distrusted"]


class ExpectAbsent(Timed):
    expect: Literal["absent"]
    vehicle_id: str


OfPage = ExpectOutlook | ExpectTrust | ExpectAbsent
Expectation = ExpectState | ExpectPower | OfPage
Step = PlugIn | Handling | Tell | Afflict | Mend | Building | Outage | Publish | Wait | Expectation

_KINDS: dict[str, dict[str, type[Step]]] = {
    verb: {
        word: kind
        for kind in get_args(Step)
        if verb in kind.model_fields
        for word in get_args(kind.model_fields[verb].annotation)
    }
    for verb in ("do", "expect")
}


def _step(values: object) -> Step:
    """Picks the class by hand, since a union would report a mistake once for each member."""
    verb = next((each for each in _KINDS if isinstance(values, dict) and each in values), None)
    if verb is None or not isinstance(values, dict):
        raise ValueError("a step needs the key do or expect")
    word = str(values[verb])
    if word not in _KINDS[verb]:
        raise ValueError(f"unknown {verb} = {word!r}; {did_you_mean(word, _KINDS[verb])}")
    return _KINDS[verb][word].model_validate(values)


class Scenario(Section):
    config: Path | None = None
    speed: float = Field(1.0, gt=0, le=1000)
    start: AwareDatetime | None = None
    tolerate_overload_s: Seconds = 0.0
    check_readiness: bool = False
    grid: Grid | None = None
    virtual: tuple[Virtual, ...] = ()
    processes: dict[Target, Commands] = Field(default_factory=dict)
    steps: tuple[Annotated[Step, BeforeValidator(_step)], ...] = Field(min_length=1)


def find_scenario(name: str) -> Path:
    """A file, or else the example of that name."""
    examples = {each.parent.name: each for each in sorted(EXAMPLES.glob("*/scenario.toml"))}
    if Path(name).is_file():
        return Path(name)
    if name not in examples:
        raise InputError(f"{name}: there is no such file. The examples are {', '.join(examples)}")
    return examples[name]


def load_scenario(path: Path) -> Scenario:
    try:
        scenario = Scenario.model_validate(read_toml(path))
    except ValidationError as error:
        problems = [each for each in error.errors() if each["type"] != "too_short"]
        raise InputError(
            "\n".join(
                f"{path}: {key_name(each['loc'])}: "
                + ("unknown key" if each["type"] == "extra_forbidden" else complaint(each))
                for each in problems or error.errors()
            )
        ) from None
    return scenario.model_copy(update={"config": scenario.config and path.parent / scenario.config})
