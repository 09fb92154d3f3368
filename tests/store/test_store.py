import dataclasses
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from controller.control import Changes, Controller, State
from controller.errors import InputError
from controller.site.messages import Event, GridReading, Limit, Prices, Reading, Signal, as_time
from controller.site.records import Stay
from controller.site.settings import Settings
from controller.state.journal import Ending
from controller.store import Store, read_departures, read_history, rows, schema
from tests.support.disk import full_disk

NOW_S = 1_800_000_000.0


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.db"


def stays(*numbers):
    return [Stay(f"s{n}", NOW_S + n, NOW_S + n + 60, 1.0) for n in numbers]


def fill(path, count=3):
    with Store(path) as store:
        assert store.save(Changes(history=stays(*range(count)), seq=7))


def sql(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def test_every_part_of_the_state_can_be_saved():
    names = [{field.name for field in dataclasses.fields(kind)} for kind in (State, Changes)]
    assert names[0] == names[1]


def test_a_working_sites_state_comes_back_as_it_was(path):
    start = as_time(NOW_S)
    messages = [
        Event(evse_id="a", type="plug_in", session_id="'; DROP TABLE records; --", energy_kwh=9),
        Event(evse_id="b", type="plug_in", session_id="ø\0", departure=as_time(NOW_S + 9000)),
        Event(evse_id="c", type="booking", session_id="7", arrival=as_time(NOW_S + 9000)),
        Reading(evse_id="b", session_id="ø\0", power_kw=3, energy_kwh=0.1),
        GridReading(power_kw=20),
        Limit(power_kw=30, start=start),
        Prices(start=start, period_minutes=60, price_per_kwh=(0.1, -0.2)),
        Signal(start=start, period_minutes=60, power_kw=(1, 2)),
        Event(evse_id="a", type="plug_out", session_id="'; DROP TABLE records; --"),
    ]
    with Store(path) as store:
        controller = Controller(Settings(), store.state)
        for number, message in enumerate(messages):
            controller.handle(message, NOW_S + 200 * number)
            controller.request(NOW_S + 200 * number)
            controller.step(NOW_S + 200 * number)
            assert store.save(controller.take_changes())
    assert store.state.history and store.state.intervals and store.state.billing.interval_start_s
    with Store(path) as again:
        assert again.state == store.state


def test_a_copy_taken_as_by_a_crash_holds_every_commit(path, tmp_path):
    with Store(path) as store:
        store.save(Changes(seq=5))
        for end in ("", "-wal"):
            shutil.copy(f"{path}{end}", tmp_path / f"crashed.db{end}")
    with Store(tmp_path / "crashed.db") as store:
        assert (store.state.seq, store.trouble) == (5, None)


def test_one_writer_at_a_time_by_any_name(path, tmp_path):
    (link := tmp_path / "link.db").symlink_to(path)
    with Store(path), pytest.raises(InputError, match="another daemon is already using"):
        Store(link)
    Store(path).close()


def test_the_file_stops_growing(path, monkeypatch):
    monkeypatch.setitem(rows.KEPT_ROWS, "history", 500)
    sizes = []
    for day in range(8):
        today = range(day * 500, day * 500 + 500)
        endings = {f"a/{n - 500}": None for n in today} | {f"a/{n}": Ending(1, 1) for n in today}
        with Store(path) as store:
            store.save(Changes(history=stays(*today), endings=endings))
        sizes.append(path.stat().st_size)
    assert sizes[-1] <= 1.1 * sizes[2]
    assert read_history(path) == stays(*today)


def test_stays_are_kept_for_13_months_and_the_latest_at_any_age(path, monkeypatch):
    monkeypatch.setattr(rows, "AGELESS_STAYS", 5)
    month_s = 31 * 86_400
    with Store(path) as store:
        for month in range(20):
            store.save(Changes(history=stays(month * month_s)))
        assert read_history(path) == stays(*range(6 * month_s, 20 * month_s, month_s))
        store.save(Changes(history=stays(100 * month_s)))
    assert len(read_history(path)) == 5


def test_a_spans_stays_are_found_by_the_index(path):
    fill(path, 200)
    assert read_departures(path, NOW_S + 100, NOW_S + 120) == stays(*range(40, 120))
    assert read_history(path, NOW_S + 100, NOW_S + 120) == stays(*range(100, 120))
    with closing(sqlite3.connect(path)) as db:
        queries = []
        db.set_trace_callback(queries.append)
        rows.read_stays(db, NOW_S, NOW_S + 1)
        assert "departures" in str(db.execute(f"EXPLAIN QUERY PLAN {queries[0]}").fetchall())


MEND_PERMISSIONS = """
import pathlib, sys
from controller.control import Changes
from controller.store import Store
with Store(path := pathlib.Path(sys.argv[1])) as store:
    assert not store.save(Changes(seq=store.state.seq + 1))
    assert "may write" in store.trouble
    for file in path.parent.iterdir():
        file.chmod(0o644)
    assert store.save(Changes()), store.trouble
"""


def test_saving_resumes_once_a_read_only_log_is_mended(path, tmp_path):
    with Store(tmp_path / "live.db") as store:
        store.save(Changes(seq=5))
        for end in ("", "-wal", "-shm"):
            shutil.copy(f"{store.path}{end}", f"{path}{end}")
            path.with_name(path.name + end).chmod(0o444 if end else 0o644)
    # Without its capabilities, root too is bound by a file's mode.
    plain_user = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.getuid() == 0 else []
    subprocess.run([*plain_user, sys.executable, "-c", MEND_PERMISSIONS, path], check=True)
    with Store(path) as store:
        assert store.state.seq == 6


def test_format_1_is_still_read(path):
    """These rows are as the first release wrote them, and must never be changed."""
    sql(
        path,
        """
        PRAGMA application_id = 1179408452; PRAGMA user_version = 1;
        CREATE TABLE records (
            kind TEXT NOT NULL, key NOT NULL, body TEXT NOT NULL, PRIMARY KEY (kind, key));
        INSERT INTO records VALUES
            ('seq', '', '41'),
            ('billing', '', '{"period_start_s": 1798761600, "settled_kw": 55.5}'),
            ('orders', '', '{"limits": [{"power_kw": 30}]}'),
            ('endings', 'a/old', '{"ended_s": 1800000000, "event_time_s": null}'),
            ('sessions', 'a/s', '{"evse_id": "a", "session_id": "s", "arrival_s": 1800000000,
                "request": {"energy_kwh": 20}, "heard_s": 1800000000, "counted_kwh": 4.5}');
        """,
    )
    with Store(path) as store:
        state = store.state
    assert (state.seq, state.billing.settled_kw, state.orders.limits[0].power_kw) == (41, 55.5, 30)
    assert (state.sessions["a/s"].counted_kwh, list(state.endings)) == (4.5, ["a/old"])


def test_an_older_format_is_copied_and_then_migrated(path, monkeypatch):
    fill(path)
    old = list(schema.MIGRATIONS)
    doubling = "UPDATE records SET body = body * 2 WHERE kind = 'seq';"
    monkeypatch.setattr(schema, "MIGRATIONS", [*old, doubling])
    for _ in range(2):
        with Store(path) as store:
            assert store.state.seq == 14
    monkeypatch.undo()

    newer = path.read_bytes()
    with pytest.raises(InputError, match=f"has format {len(old) + 1}.*Upgrade flexdepot"):
        Store(path)
    assert path.read_bytes() == newer
    with Store(path.with_name(f"state.db.v{len(old)}")) as copy:
        assert copy.state.seq == 7


def test_a_migration_that_fails_changes_nothing(path, monkeypatch):
    fill(path)
    before = path.read_bytes()
    steps = ["DELETE FROM records;", "SELECT * FROM absent;"]
    monkeypatch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS, *steps])
    with Store(path) as store:
        assert "no such table" in store.trouble
    assert path.read_bytes() == before


def test_what_is_not_a_store_is_refused(path, tmp_path):
    sql(path, "CREATE TABLE invoices (amount)")
    before = path.read_bytes()
    with pytest.raises(InputError, match="another program's database"):
        Store(path)
    assert path.read_bytes() == before
    (tmp_path / "folder").mkdir()
    with pytest.raises(InputError, match="is not a file"):
        Store(tmp_path / "folder")


def test_a_full_disk_loses_nothing_once_it_has_room(path):
    with Store(path) as store:
        store.save(Changes(history=stays(1)))
        with full_disk():
            saved = [store.save(Changes(history=stays(n), seq=n)) for n in (2, 3)]
        assert saved == [False, False]
        assert f"cannot write {path}" in store.trouble
        assert store.save(Changes())
        assert store.trouble is None
    with Store(path) as store:
        assert (store.state.history, store.state.seq) == (stays(1, 2, 3), 3)


@pytest.mark.parametrize("count", [0, 3])
def test_it_starts_on_a_full_disk(path, count, cleanup):
    if count:
        fill(path, count)
    with full_disk():
        store = cleanup.enter_context(Store(path))
        saved = store.save(Changes(history=stays(count)))
    assert (saved, len(store.state.history)) == (False, count)
    assert store.save(Changes())
    assert read_history(path) == stays(*range(count + 1))


def test_it_starts_on_a_full_disk_after_a_crash(path, tmp_path, cleanup):
    with Store(tmp_path / "live.db") as store:
        store.save(Changes(seq=5))
        for end in ("", "-wal"):
            shutil.copy(f"{store.path}{end}", f"{path}{end}")
    with full_disk():
        store = cleanup.enter_context(Store(path))
    assert store.state.seq == 5
    assert store.save(Changes(seq=6))


DAMAGE = {
    "cut short": lambda data: data[: len(data) // 2],
    "no header": lambda data: bytes(100) + data[100:],
    "a page of zeros": lambda data: data[:16_384] + bytes(4096) + data[20_480:],
    "a garbled record": lambda data: data.replace(b'"arrival_s"', b'"arrival\xff\xff"', 1),
    "text": lambda _: b"notes on the depot\n" * 100,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_named_and_never_written(path, damage):
    fill(path, 300)
    path.write_bytes(damaged := DAMAGE[damage](path.read_bytes()))
    with Store(path) as store:
        assert not store.save(Changes(seq=8))
        assert f"{path} is damaged" in store.trouble
        assert store.state == State()
    assert path.read_bytes() == damaged


def test_a_file_that_is_replaced_while_in_use_is_left_alone(path, tmp_path):
    fill(backup := tmp_path / "backup.db")
    before = backup.read_bytes()
    with Store(path) as store:
        store.save(Changes(seq=1))
        backup.replace(path)
        assert not store.save(Changes(seq=2))
        assert "was deleted or replaced" in store.trouble
    assert path.read_bytes() == before
    with Store(path) as store:
        assert (store.state.seq, store.state.history) == (7, stays(0, 1, 2))
