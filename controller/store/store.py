"""The state file: one writer at a time, durable commits, and no write to a file in doubt."""

import errno
import fcntl
import math
import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Self

from pydantic import ValidationError

from controller.control import Changes, State
from controller.errors import InputError
from controller.site.records import Stay
from controller.store import rows, schema

_NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_READ_ERRORS = (sqlite3.DatabaseError, ValidationError, UnicodeDecodeError)
_BUSY_S = 0.2
_CATCH_UP = 100
_NO_ACCESS = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_PERM)


class Store:
    """`state` is what the file held when it was opened.

    Trouble with the disk or the file raises nothing, since the site must stay under control:
    `trouble` says what is wrong. Mistakes in the settings raise InputError.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.state = State()
        self.trouble: str | None = None
        self._given_up = False
        self._db: sqlite3.Connection | None = None
        self._inode = 0
        self._lock: int | None = None
        self._log_ends: dict[str, int] = {}
        self._unsaved: dict[rows.Place, str | None] = {}
        try:
            self._load()
        except InputError:
            self.close()
            raise
        self.save(Changes())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        # Closing copies the write-ahead log into the file, which must not happen to a damaged
        # one. SQLite leaves that to the last connection, and a read-only one cannot do it.
        with ExitStack() as stack:
            if self._db and self._given_up:
                with suppress(*_READ_ERRORS):
                    stack.enter_context(_read_only(self.path)).execute("PRAGMA user_version")
            if self._db:
                self._db.close()
        if self._lock is not None:
            os.close(self._lock)
        self._db = self._lock = None

    def save(self, changes: Changes) -> bool:
        """True once these changes and all earlier ones are on disk."""
        if self._given_up:
            return False
        for place, body in rows.rows_of(changes, self._log_ends):
            self._unsaved.pop(place, None)
            self._unsaved[place] = body
        try:
            self._write()
        except (sqlite3.Error, OSError) as error:
            if _code(error) in _DAMAGE:
                self._give_up(f"is damaged ({error})")
                return False
            mend = "the disk has room and works"
            if _code(error) in _NO_ACCESS:
                mend = "this user may write the file, its -wal and -shm files and its folder"
                # SQLite finds out what it may write only as it opens the files.
                if self._db:
                    self._db.close()
                    self._db = None
            self.trouble = (
                f"cannot write {self.path}: {getattr(error, 'strerror', error)}. Control goes on "
                f"from memory, and all of it is saved once {mend}."
            )
            return False
        return not self._given_up

    def _load(self) -> None:
        try:
            self._take_lock()
        except OSError as error:
            if error.errno not in _NO_SPACE:
                raise InputError(f"store.path: cannot use {self.path}: {error.strerror}") from None
        if not self.path.exists():
            return
        if not (self.path.is_file() and os.access(self.path, os.R_OK | os.W_OK)):
            raise InputError(f"store.path: {self.path} is not a file that this user can write")
        try:
            with _reading(self.path) as db:
                (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
                if verdict != "ok":
                    raise sqlite3.DatabaseError(verdict.splitlines()[-1])
                self.state, self._log_ends = rows.read_state(db), rows.read_log_ends(db)
        except _READ_ERRORS as error:
            self._give_up(_unreadable(error))

    def _take_lock(self) -> None:
        # On a file of its own, because closing any handle on the database drops SQLite's locks.
        self.path.parent.mkdir(parents=True, exist_ok=True)
        lock = os.open(f"{self.path}.lock", os.O_RDWR | os.O_CREAT, 0o644)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
            raise InputError(f"store.path: another daemon is already using {self.path}") from None
        self._lock = lock

    def _write(self) -> None:
        if self._inode and not (self.path.exists() and self.path.stat().st_ino == self._inode):
            self._give_up("was deleted or replaced while in use")
            # SQLite would apply the old file's log to the new file, and ruin it.
            with suppress(OSError):
                Path(f"{self.path}-wal").replace(f"{self.path}.replaced-wal")
            return
        db = self._db or self._open()
        if self._unsaved:
            unsaved = self._unsaved.items()
            with db:
                gone = [place for place, body in unsaved if body is None]
                db.executemany("DELETE FROM records WHERE kind = ? AND key = ?", gone)
                new = [(*place, body) for place, body in unsaved if body is not None]
                db.executemany("REPLACE INTO records VALUES (?, ?, ?)", new)
                if stays := sum(kind == "history" for kind, *_ in new):
                    rows.forget_old_stays(db, self._log_ends["history"], stays + _CATCH_UP)
            self._unsaved.clear()
        self.trouble = None

    def _open(self) -> sqlite3.Connection:
        if self._lock is None:
            self._take_lock()
        with ExitStack() as on_failure:
            db = sqlite3.connect(self.path, timeout=_BUSY_S)
            on_failure.callback(db.close)
            version = schema.version_of(db, self.path)
            if 0 < version < len(schema.MIGRATIONS):
                with closing(sqlite3.connect(f"{self.path}.v{version}")) as copy:
                    db.backup(copy)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            db.execute(f"PRAGMA journal_size_limit = {8 << 20}")
            schema.migrate(db, version)
            db.execute(rows.INDEX)
            on_failure.pop_all()
        self._db, self._inode = db, self.path.stat().st_ino
        return db

    def _give_up(self, what: str) -> None:
        self._given_up = True
        self._unsaved.clear()
        self.trouble = (
            f"{self.path} {what}. It is left as it is, and control goes on from memory. Stop the "
            "daemon, move the file and its -wal file away, restore a backup if there is one, and "
            "start it again."
        )


def read_history(path: Path, from_s: float = -math.inf, to_s: float = math.inf) -> list[Stay]:
    """The ended sessions that arrived in `[from_s, to_s)`. A daemon may be running meanwhile."""
    return [each for each in read_departures(path, -math.inf, to_s) if each.arrival_s >= from_s]


def read_departures(path: Path, from_s: float, to_s: float) -> list[Stay]:
    """The ended sessions that left at `from_s` or later, and arrived before `to_s`."""
    if not path.is_file():
        raise InputError(f"store.path: there is no file {path}")
    try:
        with _reading(path.resolve()) as db:
            return rows.read_stays(db, from_s, to_s)
    except _READ_ERRORS as error:
        raise InputError(f"store.path: {path} {_unreadable(error)}") from None


def _read_only(path: Path) -> closing[sqlite3.Connection]:
    def connect(options: str) -> sqlite3.Connection:
        return sqlite3.connect(f"{path.as_uri()}?{options}", uri=True)

    # With no log beside it the file is whole, and can be read without room for SQLite's index.
    if not any(Path(f"{path}-{suffix}").exists() for suffix in ("wal", "journal")):
        return closing(connect("immutable=1"))
    db = connect("mode=ro")
    try:
        db.execute("PRAGMA user_version")
    except sqlite3.Error:
        # If the disk has no room for the index, this keeps it in memory.
        db.close()
        db = connect("mode=ro&readonly_shm=1")
    return closing(db)


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    """The file in today's format. An older one is migrated in memory."""
    with _read_only(path) as db:
        version = schema.version_of(db, path)
        if version == len(schema.MIGRATIONS):
            yield db
            return
        with closing(sqlite3.connect(":memory:")) as copy:
            if version:
                db.backup(copy)
            schema.migrate(copy, version)
            yield copy


def _code(error: Exception) -> int:
    """SQLite's primary result code, or 0."""
    return int(getattr(error, "sqlite_errorcode", 0)) & 0xFF


def _unreadable(error: Exception) -> str:
    if not isinstance(error, sqlite3.Error):
        return "is damaged (a record cannot be read)"
    return f"is damaged ({error})" if _code(error) in (0, *_DAMAGE) else f"cannot be read ({error})"
