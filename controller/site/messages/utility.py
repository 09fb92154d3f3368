"""What the utility asks of the site. It comes from the OpenADR link, and has no topic."""

from controller.site.messages.base import Message
from controller.site.messages.site import Limit
from controller.site.spans import Span


class UtilityOrders(Message):
    """All that the utility's events ask. It replaces all that they asked before.

    So an event that was cancelled while the daemon was down leaves nothing behind, and what others
    have sent is never touched.
    """

    limits: tuple[Limit, ...] = ()
    target_kw: tuple[Span, ...] = ()
    """For the fleet's power. Where it is stated, it goes before a signal's profile."""
    price_per_kwh: tuple[Span, ...] = ()
    """Where it is stated, it goes before every other price."""
