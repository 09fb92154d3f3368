"""What all sections of site.toml share."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict

MAX_NAME_LENGTH = 128


def _topic_level(name: str) -> str:
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"must have 1 to {MAX_NAME_LENGTH} characters")
    if not name.isprintable() or set(name) & set("/+#"):
        raise ValueError("must be printable and free of '/', '+' and '#', as it is part of a topic")
    return name


Name = Annotated[str, AfterValidator(_topic_level)]
"""An id that is safe as one level of an MQTT topic."""


def split_address(address: str) -> tuple[str, int]:
    """The host and port of `HOST:PORT` or `[IPV6]:PORT`."""
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and int(port) <= 65535):
        raise ValueError("must look like HOST:PORT, such as 127.0.0.1:9000")
    return host.strip("[]"), int(port)


def _address(address: str) -> str:
    split_address(address)
    return address


Listen = Annotated[str, AfterValidator(_address)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        hide_input_in_errors=True,
    )
