"""The oracle itself, against cases worked out from the specifications' rules."""

from datetime import UTC, datetime

import pytest

from sim.rig.profiles import Profile, Store

T0 = 1_772_445_600


def at(offset_s):
    return datetime.fromtimestamp(T0 + offset_s, UTC).isoformat()


def profile(*periods, number=1, connector=1, schedule=(), **fields):
    """An Absolute default that starts at T0, unless `fields` say otherwise."""
    schedule = {
        "chargingRateUnit": "A",
        "startSchedule": at(0),
        "chargingSchedulePeriod": [{"startPeriod": s, "limit": limit} for s, limit in periods],
    } | dict(schedule)
    body = {
        "id": number,
        "stackLevel": 0,
        "chargingProfilePurpose": "TxDefaultProfile",
        "chargingProfileKind": "Absolute",
        "chargingSchedule": [schedule],
    }
    return Profile.parse({"evseId": connector, "chargingProfile": body | fields})


def limits(store, *offsets_s, connector=1):
    found = (store.limit("default", connector, T0 + each, T0 + 1000) for each in offsets_s)
    return [each and each.value for each in found]


def store_of(*profiles, version="1.6"):
    store = Store(version)
    assert all(map(store.install, profiles))
    return store


@pytest.mark.parametrize(
    ("fields", "offsets_s", "expected"),
    [
        ({}, (-1, 0, 59, 60, 10**9), [None, 10, 10, 20, 20]),
        ({"schedule": {"duration": 90}}, (89, 90), [20, None]),
        ({"validFrom": at(30), "validTo": at(70)}, (29, 30, 69, 70), [None, 10, 20, None]),
        ({"chargingProfileKind": "Relative"}, (1000, 1060), [10, 20]),
        ({"chargingProfileKind": "Recurring", "recurrencyKind": "Daily"}, (86399, 86400), [20, 10]),
    ],
)
def test_a_schedule_in_time(fields, offsets_s, expected):
    store = store_of(profile((0, 10), (60, 20), **fields))
    assert limits(store, *offsets_s) == expected
    assert store.next_change_s(T0 + offsets_s[0], T0 + 1000) <= T0 + offsets_s[1]


def test_the_highest_level_in_force_wins():
    upper = profile((0, 16), number=2, stackLevel=1, schedule={"duration": 60})
    assert limits(store_of(upper, profile((0, 6))), 0, 60) == [16, 6]


@pytest.mark.parametrize(("version", "afterwards"), [("1.6", None), ("2.0.1", 6)])
def test_a_connectors_own_default_over_the_chargers(version, afterwards):
    own = profile((0, 16), number=2, stackLevel=1, schedule={"duration": 60})
    store = store_of(profile((0, 6), connector=0), own, version=version)
    assert limits(store, 0, 60) == [16, afterwards]
    assert limits(store, 0, connector=2) == [6]


@pytest.mark.parametrize(("version", "held"), [("1.6", 8), ("2.0.1", 6)])
def test_a_new_id_on_the_same_level_replaces_in_16_and_is_refused_in_201(version, held):
    store = store_of(profile((0, 32)), profile((0, 6)), version=version)
    assert store.install(profile((0, 8), number=2)) == (held == 8)
    assert (limits(store, 0), len(store.profiles)) == ([held], 1)


def test_clearing_takes_what_matches_every_criterion():
    store = store_of(profile((0, 6)), profile((0, 8), number=2, stackLevel=1))
    assert not store.clear(purpose="TxProfile", level=1)
    assert store.clear(purpose="TxDefaultProfile", level=1)
    assert limits(store, 0) == [6]


@pytest.mark.parametrize(
    ("faulty", "rule"),
    [
        (profile((5, 6)), "starts at 0"),
        (profile((0, 6), (0, 8)), "ascend"),
        (profile((0, -5)), "negative"),
        (profile((0, 6.25)), "one decimal"),
        (profile((0, 6), chargingProfilePurpose="TxProfile"), "names a transaction"),
        (profile((0, 6), chargingProfilePurpose="ChargingStationMaxProfile"), "connector 0"),
        (profile((0, 6), schedule={"startSchedule": None}), "have a start"),
        (profile((0, 6), chargingProfileKind="Relative"), "have a start"),
    ],
)
def test_rules_beyond_the_schema(faulty, rule):
    assert rule in faulty.breach("2.0.1")
    assert profile((0, 8.1)).breach("2.0.1") is None
