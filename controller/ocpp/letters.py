"""A charger's calls on their way to its backend, which wait on disk until it has answered."""

import json
import math
import time
from dataclasses import dataclass
from typing import Literal

from controller.ocpp.fields import Payload
from controller.ocpp.store import KEEP_S, BridgeStore
from controller.site.sections.ocpp import OcppVersion

BILLED = ("StartTransaction", "StopTransaction", "MeterValues", "TransactionEvent")
# A transaction may last long, and its ids must outlast it.
_KEEP_IDS_S = 12 * KEEP_S

_State = Literal["waiting", "answered", "refused"]


@dataclass(eq=False)
class Letter:
    version: OcppVersion
    action: str
    call: Payload
    own_id: int | None = None
    """For a StartTransaction: the id that the charger gets if the backend gives none in time."""
    answer: Payload | None = None
    number: int | None = None
    """None for one that is not on disk."""

    @property
    def key(self) -> object:
        """The same for the copy that is read back from the disk."""
        return self.number or self


class Letters:
    def __init__(self, store: BridgeStore, charger_id: str) -> None:
        self._store = store
        self._id = charger_id
        self._first: Letter | None = None
        self._settled = 0
        """The last letter that is done with, even if a full disk could not note that."""
        sql = "SELECT count(*) FROM letters WHERE charger = ? AND state = ?"
        self.waiting: int = store.value(sql, charger_id, "waiting") or 0
        self.refused: int = store.value(sql, charger_id, "refused") or 0

    def keep(self, letter: Letter) -> None:
        """Gives it a number, unless the disk refuses it."""
        sql = "INSERT INTO letters VALUES (NULL, ?, 'waiting', ?, ?, ?)"
        body = json.dumps(vars(letter))
        cursor = self._store.run(sql, self._id, letter.action, time.time(), body)
        self._store.commit()
        if cursor and not self._store.failure:
            letter.number = cursor.lastrowid
            self._first = self._first if self.waiting else letter
            self.waiting += 1

    def first(self) -> Letter | None:
        if self.waiting and self._first is None:
            self._first = self._find(f"state = 'waiting' AND id > {self._settled} ORDER BY id")
        return self._first

    def last_billed(self) -> Letter | None:
        """The one whose answer the charger may have missed, and that it then sends again."""
        waiting = self._find(f"state = 'waiting' AND action IN {BILLED} ORDER BY id DESC")
        return waiting or self._find("state = 'answered'")

    def settle(self, letter: Letter, state: _State) -> None:
        """Of the answered ones, only the last that is billed stays. Refused ones stay a while."""
        run, now_s = self._store.run, time.time()
        if letter.action in BILLED:
            sql = "DELETE FROM letters WHERE charger = ? AND state = ? AND saved_s < ?"
            run(sql, self._id, "answered", math.inf)
            if self.refused:
                expired = run(sql, self._id, "refused", now_s - KEEP_S)
                self.refused -= expired.rowcount if expired else 0
            sql = "UPDATE letters SET state = ?, saved_s = ?, body = ? WHERE id = ?"
            run(sql, state, now_s, json.dumps(vars(letter)), letter.number)
            self.refused += state == "refused"
        else:
            run("DELETE FROM letters WHERE id = ?", letter.number)
        self._store.commit()
        self.waiting -= 1
        self._first, self._settled = None, letter.number or 0

    def map_id(self, own: int, theirs: int) -> None:
        store, now_s = self._store, time.time()
        sql = "DELETE FROM backend_ids WHERE charger = ? AND saved_s < ?"
        store.run(sql, self._id, now_s - _KEEP_IDS_S)
        sql = "INSERT OR REPLACE INTO backend_ids VALUES (?, ?, ?, ?)"
        store.run(sql, self._id, own, theirs, now_s)

    def their_id(self, own: int) -> int:
        return self._translate("theirs", "own", own)

    def own_id(self, theirs: int) -> int:
        return self._translate("own", "theirs", theirs)

    def _translate(self, wanted: str, given: str, number: int) -> int:
        sql = f"SELECT {wanted} FROM backend_ids WHERE charger = ? AND {given} = ?"
        found: int | None = self._store.value(f"{sql} ORDER BY rowid DESC", self._id, number)
        return number if found is None else found

    def _find(self, which: str) -> Letter | None:
        cursor = self._store.run(
            f"SELECT id, body FROM letters WHERE charger = ? AND {which} LIMIT 1", self._id
        )
        row = cursor and cursor.fetchone()
        return Letter(**json.loads(row[1]) | {"number": row[0]}) if row else None
