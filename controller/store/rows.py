"""State as rows of JSON. Each field of `State` is a kind of row, and its type says how it is kept.

A dict has a row for each key. A list is a log, whose rows are numbered and whose oldest rows are
dropped. Anything else is one row.
"""

import sqlite3
from collections.abc import Iterator
from typing import Any, get_args, get_origin, get_type_hints

from pydantic import ConfigDict, TypeAdapter

from controller.control import Changes, State
from controller.site.records import Stay
from controller.state.billing import INTERVALS_S
from controller.state.session_book import HISTORY_S, MAX_HISTORY

Place = tuple[str, str | int]
"""A row's kind and key."""

KEPT_ROWS = {"history": 5_000_000, "intervals": int(INTERVALS_S / 300)}
"""How long each log may grow."""
AGELESS_STAYS = 250_000
"""So many are kept whatever their age, so that a wrong clock cannot empty the history."""
_LOADED_ROWS = KEPT_ROWS | {"history": MAX_HISTORY}

_ARRIVAL, _DEPARTURE = (f"json_extract(body, '$.{name}_s')" for name in ("arrival", "departure"))
INDEX = (
    f"CREATE INDEX IF NOT EXISTS departures ON records (kind, {_DEPARTURE}, {_ARRIVAL}) "
    "WHERE kind = 'history'"
)
"""It only makes reading faster, and so is no part of the format."""

_TYPES = get_type_hints(State)
_SHAPES = {kind: get_origin(hint) for kind, hint in _TYPES.items()}
_CODECS: dict[str, TypeAdapter[Any]] = {
    # The union with None lets a dataclass take a configuration.
    kind: TypeAdapter(
        (get_args(hint)[-1] if _SHAPES[kind] in (dict, list) else hint) | None,
        config=ConfigDict(ser_json_inf_nan="strings"),
    )
    for kind, hint in _TYPES.items()
}


def read_state(db: sqlite3.Connection) -> State:
    fields: dict[str, Any] = {}
    for kind, shape in _SHAPES.items():
        load = _CODECS[kind].validate_json
        if shape is list:
            newest = "SELECT body FROM records WHERE kind = ? ORDER BY key DESC LIMIT ?"
            bodies = db.execute(newest, (kind, _LOADED_ROWS[kind])).fetchall()
            fields[kind] = [load(body) for (body,) in reversed(bodies)]
            continue
        rows = db.execute("SELECT key, body FROM records WHERE kind = ? ORDER BY rowid", (kind,))
        records = {key: load(body) for key, body in rows}
        if records:
            fields[kind] = records if shape is dict else records.popitem()[1]
    state = State(**fields)
    if state.history:
        since_s = state.history[-1].departure_s - HISTORY_S
        state.history = [stay for stay in state.history if stay.departure_s > since_s]
    return state


def read_log_ends(db: sqlite3.Connection) -> dict[str, int]:
    """The number of each log's last row."""
    last = "SELECT ifnull(max(key), 0) FROM records WHERE kind = ?"
    return {kind: int(db.execute(last, (kind,)).fetchone()[0]) for kind in KEPT_ROWS}


def read_stays(db: sqlite3.Connection, from_s: float, to_s: float) -> list[Stay]:
    """Those that had not left before `from_s`, and arrived before `to_s`, by arrival."""
    rows = db.execute(
        f"SELECT body FROM records WHERE kind = 'history' AND {_DEPARTURE} >= ? AND {_ARRIVAL} < ? "
        f"ORDER BY {_ARRIVAL}, key",
        (from_s, to_s),
    )
    return [_CODECS["history"].validate_json(body) for (body,) in rows]


def forget_old_stays(db: sqlite3.Connection, last_key: int, most: int) -> None:
    """Among the `most` oldest, drop those from before the billing periods that are kept."""
    db.execute(
        "DELETE FROM records WHERE rowid IN ("
        "SELECT rowid FROM records WHERE kind = 'history' AND key <= ? ORDER BY key LIMIT ?"
        f") AND {_DEPARTURE} < ("
        f"SELECT {_DEPARTURE} - ? FROM records WHERE kind = 'history' AND key = ?)",
        (last_key - AGELESS_STAYS, most, INTERVALS_S, last_key),
    )


def rows_of(changes: Changes, log_ends: dict[str, int]) -> Iterator[tuple[Place, str | None]]:
    """What to write, with None for what to delete. It moves `log_ends` along."""
    for kind, shape in _SHAPES.items():
        changed = getattr(changes, kind)
        if shape is dict:
            for key, record in changed.items():
                yield (kind, key), None if record is None else _body(kind, record)
        elif shape is list:
            for record in changed:
                log_ends[kind] = number = log_ends.get(kind, 0) + 1
                yield (kind, number), _body(kind, record)
                if number > KEPT_ROWS[kind]:
                    yield (kind, number - KEPT_ROWS[kind]), None
        elif changed is not None:
            yield (kind, ""), _body(kind, changed)


def _body(kind: str, record: object) -> str:
    # A session is a quarter as long without its defaults, and thousands are saved at once.
    return _CODECS[kind].dump_json(record, exclude_defaults=True).decode()
