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

KEPT_ROWS = {"history": 250_000, "intervals": int(INTERVALS_S / 300)}
"""How long each log may grow."""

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
            bodies = db.execute(newest, (kind, MAX_HISTORY)).fetchall()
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
    rows = db.execute(
        "SELECT body, json_extract(body, '$.arrival_s') AS arrival_s FROM records "
        "WHERE kind = 'history' AND arrival_s >= ? AND arrival_s < ? ORDER BY arrival_s, key",
        (from_s, to_s),
    )
    return [_CODECS["history"].validate_json(body) for body, _ in rows]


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
    return _CODECS[kind].dump_json(record).decode()
