"""What the bridge must remember across a restart, in a SQLite file of its own."""

import sqlite3
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import structlog
from pydantic import TypeAdapter, ValidationError

from controller.errors import InputError
from controller.logs import Throttle
from controller.ocpp.caps import Cap
from controller.ocpp.metering import Tally
from controller.ocpp.profiles import Style
from controller.site.messages import Event, Request

log = structlog.get_logger()

_APPLICATION_ID = int.from_bytes(b"fdOB")
_MIGRATIONS = (
    f"""
CREATE TABLE chargers (id TEXT PRIMARY KEY, body TEXT NOT NULL);
CREATE TABLE sessions (
    id TEXT PRIMARY KEY, charger TEXT NOT NULL, transaction_id TEXT NOT NULL,
    start_key TEXT NOT NULL, ended INTEGER NOT NULL, saved_s REAL NOT NULL, body TEXT NOT NULL
);
CREATE INDEX by_transaction ON sessions (charger, transaction_id);
CREATE INDEX by_start ON sessions (charger, start_key);
CREATE INDEX by_age ON sessions (ended, saved_s);
CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, evse TEXT NOT NULL, body TEXT NOT NULL);
CREATE TABLE counter (last_transaction_id INTEGER NOT NULL);
INSERT INTO counter VALUES (0);
PRAGMA application_id = {_APPLICATION_ID};
""",
    """
CREATE TABLE letters (
    id INTEGER PRIMARY KEY AUTOINCREMENT, charger TEXT NOT NULL, state TEXT NOT NULL,
    action TEXT NOT NULL, saved_s REAL NOT NULL, body TEXT NOT NULL
);
CREATE INDEX by_state ON letters (charger, state);
CREATE TABLE backend_ids (
    charger TEXT NOT NULL, own INTEGER NOT NULL, theirs INTEGER NOT NULL, saved_s REAL NOT NULL,
    UNIQUE (charger, own)
);
CREATE TABLE tags (
    backend TEXT NOT NULL, tag TEXT NOT NULL, is_allowed INTEGER NOT NULL, saved_s REAL NOT NULL,
    UNIQUE (backend, tag)
);
CREATE TABLE commands (id TEXT PRIMARY KEY, until_s REAL NOT NULL);
""",
)
FORMAT = len(_MIGRATIONS)
KEEP_S = 30 * 86400
_COUNTER_EPOCH_S = 1_767_225_600  # 2026. The ids stay within 31 bits until 2094.


@dataclass
class Session:
    """One transaction. The controller hears of it only while it is open."""

    id: str
    transaction_id: str
    start_key: str
    """What a repeat of its start has in common with it."""
    received_s: float
    stamp_s: float | None = None
    connector: int = 0
    """0 while a 2.0.1 charger has not said where it is."""
    plug: int | None = None
    """Which of a 2.0.1 EVSE's connectors it uses."""
    state: Literal["waiting", "open", "closed", "stopped"] = "waiting"
    """It is closed when we infer that it is over, and stopped when the charger says so."""
    awaits_tag: bool = False
    """It would be open, if the charger had named a tag that is on the allow-list."""
    has_charged: bool = False
    has_held_profile: bool = False
    request: Request = field(default_factory=Request)
    tally: Tally = field(default_factory=Tally)
    overruled_until_s: float = 0.0
    """Until then the charger may hold a TxProfile, which outranks every default profile."""
    hides_fallback: bool = False
    """Its TxProfile goes on after the setpoint, so nothing shows what lies beneath."""
    never_ends: bool = False
    """Its TxProfile holds the setpoint for ever, since there was no fallback to end on."""
    max_periods: int | None = None
    """The most that an ISO 15118 vehicle takes in a schedule."""

    @property
    def began_s(self) -> float:
        return min(self.stamp_s or self.received_s, self.received_s)


@dataclass
class Memory:
    """What a charger holds, for as long as it does not say otherwise."""

    connectors: set[int] = field(default_factory=set)
    fallback_w: int = 0
    guarded: set[int] = field(default_factory=set)
    """The connectors that hold the fallback. 0 stands for all."""
    borrowed: dict[int, Style] = field(default_factory=dict)
    """The connectors on which a default profile carries a setpoint."""
    exposed: set[int] = field(default_factory=set)
    """Those of them on which it has replaced the fallback, and never ends."""
    unchecked: set[int] = field(default_factory=set)
    """The connectors whose new fallback has yet to be held against their composite schedule."""
    outranked_w: dict[int, float] = field(default_factory=dict)
    """What a connector's composite schedule allows without a setpoint, where that is too much."""
    exceeded_w: dict[int, float] = field(default_factory=dict)
    """What a connector was seen to draw without a setpoint, where that was too much."""
    refusal: str | None = None
    """Why its last attempt to connect was refused."""
    ends_paused: bool = False
    """It has ended a transaction because it was paused."""
    heartbeat_s: int = 0
    """What its backend asked for."""
    caps: list[Cap] = field(default_factory=list)


_SESSION = TypeAdapter(Session)
_MEMORY = TypeAdapter(Memory)


class BridgeStore:
    """Writes gather in a transaction until `commit`, which must precede any answer or event."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.failure: str | None = None
        """Why it cannot be written, until a write succeeds."""
        self._changes = 0
        self._complaints = Throttle(per_s=1 / 60)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, timeout=1)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"ocpp.state_path: cannot open {path}: {error}") from None
        try:
            self._open()
        except (sqlite3.Error, ValueError) as error:
            self._db.close()
            raise InputError(f"ocpp.state_path: cannot use {path}: {_advice(error)}") from None

    def _open(self) -> None:
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        is_new = not db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if not is_new and db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise ValueError("it is not a bridge's file")
        found = db.execute("PRAGMA user_version").fetchone()[0]
        if found > FORMAT:
            raise ValueError("a newer version of flexdepot wrote it")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        if db.execute("PRAGMA quick_check").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("it is damaged")
        if steps := "".join(_MIGRATIONS[found:]):
            db.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT}; COMMIT;")
        self._last_transaction_id: int = db.execute("SELECT * FROM counter").fetchone()[0]
        self.memories = {
            name: _MEMORY.validate_json(body)
            for name, body in db.execute("SELECT id, body FROM chargers")
        }
        self.live_sessions: dict[str, list[Session]] = {}
        """As they were found, for each charger to take."""
        for name, body in db.execute("SELECT charger, body FROM sessions WHERE NOT ended"):
            self.live_sessions.setdefault(name, []).append(_SESSION.validate_json(body))
        self.unsent = [
            (number, Event.model_validate_json(body).model_copy(update={"evse_id": evse}))
            for number, evse, body in db.execute("SELECT id, evse, body FROM outbox ORDER BY id")
        ]

    def close(self) -> None:
        self.commit()
        self._db.close()

    def commit(self) -> None:
        try:
            self._db.commit()
        except sqlite3.Error as error:
            self._complain(error)
        else:
            self.failure = self.failure if self._db.total_changes == self._changes else None
        self._changes = self._db.total_changes

    def sync(self) -> None:
        """A commit outlasts a kill, and this makes it outlast a power cut."""
        self.commit()
        self.run("PRAGMA wal_checkpoint(PASSIVE)")

    def next_transaction_id(self) -> int:
        """It follows the clock too, so that ids stay unique even if this file is lost."""
        by_clock = int(time.time()) - _COUNTER_EPOCH_S
        self._last_transaction_id = max(self._last_transaction_id + 1, by_clock)
        self.run("UPDATE counter SET last_transaction_id = ?", self._last_transaction_id)
        return self._last_transaction_id

    def save_memory(self, charger_id: str, memory: Memory) -> None:
        self.memories[charger_id] = memory
        body = _MEMORY.dump_json(memory).decode()
        self.run("INSERT OR REPLACE INTO chargers VALUES (?, ?)", charger_id, body)

    def save_session(self, charger_id: str, session: Session) -> None:
        ended = session.state in ("closed", "stopped")
        body = _SESSION.dump_json(session, exclude_none=True).decode()
        keys = session.id, charger_id, session.transaction_id, session.start_key
        sql = "INSERT OR REPLACE INTO sessions VALUES (?, ?, ?, ?, ?, ?, ?)"
        self.run(sql, *keys, ended, time.time(), body)
        if ended:
            sql = "DELETE FROM sessions WHERE ended = 1 AND saved_s < ?"
            self.run(sql, time.time() - KEEP_S)

    def ended_session(
        self, charger_id: str, column: Literal["transaction_id", "start_key"], value: str
    ) -> Session | None:
        sql = f"SELECT body FROM sessions WHERE charger = ? AND {column} = ? AND ended = 1"
        body = self.value(f"{sql} ORDER BY rowid DESC", charger_id, value)
        return _SESSION.validate_json(body) if body else None

    def post(self, event: Event) -> int | None:
        """Keeps an event until `sent` is called with the number returned."""
        body = event.model_dump_json(exclude_none=True)
        cursor = self.run("INSERT INTO outbox (evse, body) VALUES (?, ?)", event.evse_id, body)
        return cursor.lastrowid if cursor else None

    def sent(self, number: int | None) -> None:
        self.run("DELETE FROM outbox WHERE id = ?", number)
        self.commit()

    def is_new_command(self, command_id: str, until_s: float) -> bool:
        """A disk that cannot note it does not hold it up."""
        self.run("DELETE FROM commands WHERE until_s < ?", time.time() - 86400)
        cursor = self.run("INSERT OR IGNORE INTO commands VALUES (?, ?)", command_id, until_s)
        self.commit()
        return cursor is None or cursor.rowcount > 0

    def value(self, sql: str, *values: Any) -> Any:
        """The first column of the first row, or None."""
        cursor = self.run(sql, *values)
        row = cursor and cursor.fetchone()
        return row[0] if row else None

    def run(self, sql: str, *values: Any) -> sqlite3.Cursor | None:
        try:
            return self._db.execute(sql, values)
        except sqlite3.Error as error:
            self._complain(error)
            return None

    def _complain(self, error: sqlite3.Error) -> None:
        """A full disk must not stop the chargers from being limited."""
        self.failure = str(error)
        if self._complaints.allows():
            event = "cannot write the bridge's file: control goes on, but a restart would forget"
            log.error(event, path=str(self._path), reason=str(error))


def _advice(error: Exception) -> str:
    if "locked" in str(error):
        return "another bridge is using it"
    if type(error) in (sqlite3.DatabaseError, ValidationError):
        return "it is damaged. Move it away, and open sessions are recovered from the chargers"
    return str(error)
