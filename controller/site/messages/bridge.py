"""What the bridge says of itself, and the operations that it carries out."""

from typing import Literal

from controller.site.messages.base import Message


class BridgeStatus(Message):
    """`bridge`, retained, last will. While it is offline, its EVSEs cannot be reached."""

    state: Literal["online", "offline"]
