"""Two replays that differ only after a moment must tell the controller the same until then."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from controller.site.calendar import DAY_S
from controller.site.messages import Event
from controller.site.records import RosterLine, Stay
from controller.site.series import Series
from controller.site.settings import Settings
from sim.replay import Replay
from tests.support.core import HOUR, MONDAY_S

NOON_S = MONDAY_S + 12 * HOUR
STAYS = [
    Stay(
        f"day {day}",
        NOON_S + day * DAY_S - 2 * HOUR,
        NOON_S + day * DAY_S + 4 * HOUR,
        energy_kwh=30,
        max_kw=11,
        vehicle_id="bus",
        stated_departure_s=NOON_S + day * DAY_S + 5 * HOUR,
        booked_arrival_s=NOON_S + day * DAY_S - HOUR,
    )
    for day in range(-2, 3)
]
HOURS = Series.regular(MONDAY_S - 2 * DAY_S, HOUR, np.arange(1.0, 121))
REPLAY = Replay(Settings(), STAYS, MONDAY_S, inputs="stated", other_kw=HOURS, prices=HOURS)


@pytest.fixture
def told(monkeypatch):
    """All that a replay hands the controller, and when."""
    log = []

    class Listener:
        next_s, fallbacks = np.inf, 0

        def __init__(self, *given):
            log.append((0, deepcopy(given)))

        def send(self, message, now_s):
            log.append((now_s, message))

        def poll(self, now_s, new_window):
            return []

    def run(replay, until_s=np.inf):
        log.clear()
        replay.controlled()
        return [each for each in log if each[0] < until_s]

    monkeypatch.setattr("sim.replay.Core", Listener)
    return run


def doubled_from(time_s):
    return Series(HOURS.edges_s, HOURS.values * (1 + (HOURS.edges_s[:-1] >= time_s)))


def with_stay(number, **changes):
    return {"stays": [replace(s, **changes) if n == number else s for n, s in enumerate(STAYS)]}


@pytest.mark.parametrize(
    ("future", "known_s"),
    [
        ({"stays": [*STAYS, Stay("surprise", NOON_S, NOON_S + HOUR, 9, 11)]}, NOON_S),
        (with_stay(2, departure_s=NOON_S, energy_kwh=5), NOON_S),
        (with_stay(3, arrival_s=NOON_S + 20 * HOUR, soc_percent=5), NOON_S + 20 * HOUR),
        (with_stay(4, target_soc_percent=50), NOON_S + 23 * HOUR),
        ({"other_kw": doubled_from(NOON_S)}, NOON_S),
        ({"prices": doubled_from(MONDAY_S + DAY_S)}, NOON_S + HOUR),
    ],
    ids=["a session", "a departure", "a booked arrival", "a booking", "the building", "prices"],
)
def test_news_comes_on_time_and_no_sooner(told, future, known_s):
    other = replace(REPLAY, **future)
    assert told(other, known_s) == told(REPLAY, known_s)
    assert told(other, known_s + 1) != told(REPLAY, known_s + 1)


@pytest.mark.parametrize("timetable", [True, False])
def test_the_timetable_can_be_withheld(told, timetable):
    log = told(replace(REPLAY, roster=[RosterLine("bus", None, 600)], timetable=timetable))
    _, state, roster, _ = log[0][1]
    booked = any(isinstance(each, Event) and each.type == "booking" for _, each in log)
    assert booked == bool(roster) == bool(state.history[0].booked_arrival_s) == timetable


@pytest.mark.parametrize("history", [True, False])
def test_the_past_can_be_withheld(told, history):
    _, state, *_ = told(replace(REPLAY, history=history))[0][1]
    assert (len(state.history), len(state.intervals)) == (2 * history, 2 * 96 * history)
