import pytest

from controller.errors import InputError
from controller.files import read_roster
from controller.site.records import RosterLine


@pytest.mark.parametrize(
    ("cell", "weekdays"),
    [
        ("Monday", [0]),
        ("THURS.", [3]),
        ("Sundays", [6]),
        ("7", [6]),
        ("Mon - Wed", [0, 1, 2]),
        ("Sat to Mon", [5, 6, 0]),
        ("Mo, Mi und Fr", [0, 2, 4]),
        ("lørdag", [5]),
        ("weekends", [5, 6]),
        ("every day", [None]),
        ("", [None]),
    ],
)
def test_weekdays(save, cell, weekdays):
    path = save(f"Vehicle;Day;Departure time;Energy (kWh);Priority\nvan;{cell};6:30 PM;40,5;2\n")
    assert read_roster(path).lines == [RosterLine("van", day, 1110, 40.5, 2) for day in weekdays]


def test_bad_rows_are_counted(save):
    rows = ["van,Sun,24:00", "van,Someday,06:00", "van,Mon,early", ",Mon,06:00", "bus,Tue,7am"]
    file = read_roster(save("vehicle_id,weekday,departure\n" + "\n".join(rows)))
    assert file.lines == [RosterLine("van", 0, 0), RosterLine("bus", 1, 420)]
    assert file.skipped == {"unreadable weekday": 1, "unreadable departure": 1, "no vehicle_id": 1}


def test_weekday_zero_is_refused(save):
    with pytest.raises(InputError, match="line 2: weekday 0 could be Sunday or Monday"):
        read_roster(save("vehicle_id,weekday,departure\nvan,0,06:00\n"))
