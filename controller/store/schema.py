"""The file's format, and the way from every older one to it."""

import sqlite3
from pathlib import Path

from controller.errors import InputError

APPLICATION_ID = int.from_bytes(b"FLXD")

# Script n takes version n to n + 1. A released script never changes: add another. A new field
# with a default needs none, but one that is renamed or changes its meaning does. So does a changed
# default, since values at their defaults are not written.
MIGRATIONS = [
    """
    CREATE TABLE records (
        kind TEXT NOT NULL,
        key NOT NULL,
        body TEXT NOT NULL,
        PRIMARY KEY (kind, key)
    );
    """,
]


def version_of(db: sqlite3.Connection, path: Path) -> int:
    """The format version, which is 0 for an empty file. Another program's file is refused."""
    (owner,) = db.execute("PRAGMA application_id").fetchone()
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if owner != APPLICATION_ID:
        if owner or version or db.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise InputError(f"store.path: {path} is another program's database")
    elif version > len(MIGRATIONS):
        raise InputError(
            f"store.path: {path} has format {version}, and this flexdepot reads up to "
            f"{len(MIGRATIONS)}. Upgrade flexdepot, or restore the copy made before the upgrade."
        )
    return int(version)


def migrate(db: sqlite3.Connection, version: int) -> None:
    """All steps are one transaction, so a crash leaves the old format whole."""
    if version < len(MIGRATIONS):
        db.executescript(
            f"BEGIN; {' '.join(MIGRATIONS[version:])} PRAGMA application_id = {APPLICATION_ID}; "
            f"PRAGMA user_version = {len(MIGRATIONS)}; COMMIT;"
        )
