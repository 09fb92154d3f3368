"""What the bridge says of itself, and the operations that it carries out."""

from typing import Literal, Self

from pydantic import Field, JsonValue, model_validator

from controller.site.messages.base import Id, Message, Time

MAX_UNKNOWN_CHARGERS = 20

Operation = Literal[
    "reset",
    "unlock",
    "start",
    "stop",
    "enable",
    "disable",
    "get_config",
    "set_config",
    "trace",
    "commission",
]
_NEEDS: dict[Operation, tuple[str, ...]] = {"start": ("id_tag",), "set_config": ("key", "value")}


def wait_s(operation: Operation) -> float:
    """How long an answer may take."""
    return 600.0 if operation == "commission" else 40.0


class UnknownCharger(Message):
    """One that tried to connect, and is not in the settings."""

    id: Id
    address: Id
    time: Time
    """Of its last attempt, to within a minute."""


class BridgeStatus(Message):
    """`bridge`, retained, last will. While it is offline, its EVSEs cannot be reached."""

    state: Literal["online", "offline"]
    unknown_chargers: tuple[UnknownCharger, ...] = Field((), max_length=MAX_UNKNOWN_CHARGERS)
    problems: tuple[str, ...] = Field((), max_length=20)
    """What a person should know, such as that the backend is away."""


class OperationArguments(Message):
    connector: int | None = Field(None, ge=1, le=32)
    """Unset: the whole charger where the operation allows that, and else its only connector."""
    hard: bool = False
    """For `reset`: at once, without waiting for transactions to end in good order."""
    id_tag: str | None = Field(None, min_length=1, max_length=36)
    """For `start`."""
    key: str | None = Field(None, min_length=1, max_length=128)
    """A key of OCPP 1.6, or `Component.Variable` of 2.0.1."""
    value: str | None = Field(None, max_length=1000)
    """For `set_config`."""


class ChargerCommand(OperationArguments):
    """`bridge/command`: an operation on one charger. It is carried out once at most."""

    id: Id
    """Unique to this command."""
    valid_until: Time
    """By the wall clock. After this, it is not sent to the charger."""
    charger_id: Id
    operation: Operation

    @model_validator(mode="after")
    def _has_its_arguments(self) -> Self:
        for name in _NEEDS.get(self.operation, ()):
            if getattr(self, name) is None:
                raise ValueError(f"{self.operation} needs {name}")
        return self


class ChargerAnswer(Message):
    """`bridge/answer`: what came of a command."""

    id: Id
    """The command's."""
    status: Literal["accepted", "rejected", "not_sent", "timeout"]
    """`not_sent` never reached the charger. After `timeout`, it may have been carried out."""
    detail: str = ""
    """The charger's own word, or why it was not sent."""
    data: dict[str, JsonValue] = Field(default_factory=dict)
    """What `get_config`, `trace` and `commission` found."""
