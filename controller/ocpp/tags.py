"""Which id tags may charge: what the backend says, and the rule for when it says nothing."""

import time

from controller.ocpp.charger import Charger
from controller.ocpp.store import KEEP_S


def allows(charger: Charger, tag: str) -> bool:
    """For a tag on which no backend rules at this moment."""
    tag, ocpp = tag.casefold(), charger.ocpp
    if charger.backend_url:
        sql = "SELECT is_allowed FROM tags WHERE backend = ? AND tag = ?"
        if (last := charger.store.value(sql, charger.backend_url, tag)) is not None:
            return bool(last)
    if ocpp.allowed_tags is not None:
        return any(tag == each.casefold() for each in ocpp.allowed_tags)
    return not charger.backend_url or ocpp.offline_tags == "all"


def learn(charger: Charger, tag: str, status: str) -> None:
    """Remembers the backend's verdict, unless that was on the moment and not on the tag."""
    if tag and status in ("accepted", "blocked", "expired", "invalid", "unknown", "nocredit"):
        store, now_s = charger.store, time.time()
        verdict = charger.backend_url, tag.casefold(), status == "accepted", now_s
        store.run("INSERT OR REPLACE INTO tags VALUES (?, ?, ?, ?)", *verdict)
        store.run("DELETE FROM tags WHERE saved_s < ?", now_s - KEEP_S)
