"""The control core, wired to the broker, the store, the clock and HTTP."""

from controller.daemon.service import run

__all__ = ["run"]
