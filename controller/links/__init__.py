"""Links to other systems: the grid meter, a price feed, the utility and people's phones.

Each turns the outside into the core's messages, and says in words what is wrong with it. Whatever
can wait runs on a thread of its own, so no link can hold up control.
"""

from controller.links.links import Links, check_links
from controller.links.worker import Host, LinkError

__all__ = ["Host", "LinkError", "Links", "check_links"]
