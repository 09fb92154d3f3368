"""The page, its JSON API, and the endpoints for monitoring."""

from controller.web.server import serve

__all__ = ["serve"]
