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


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        hide_input_in_errors=True,
    )
