"""The controller's state in one SQLite file."""

from controller.store.store import Store, read_departures, read_history

__all__ = ["Store", "read_departures", "read_history"]
