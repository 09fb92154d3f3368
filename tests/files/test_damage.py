"""A damaged file is read with every row accounted for, or refused. It never crashes a reader."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.errors import InputError
from controller.files import (
    load_settings,
    read_fleet,
    read_roster,
    read_series,
    read_sessions,
    read_tariff,
)
from tests.files.test_days import KWH, channel, lines, nem12
from tests.files.test_forms import EXPORTS, SAVED
from tests.files.test_series import HALF_HOURS
from tests.files.test_tariff import SUMMER, WINTER
from tests.files.test_units import LOADS
from tests.files.test_urdb import RATE

SCRAPS = [*'",;\t\n\r-+:./=[]{}0 9T', "1e308", "9" * 30, "NA", "24:00", "kWh", "\0", "²", "٣"]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(SCRAPS)), max_size=4
)


def sessions(path):
    file = read_sessions(path, "Europe/Oslo")
    assert file.rows == len(file.stays) + file.skipped.total()
    assert all(stay.arrival_s < stay.departure_s for stay in file.stays)
    assert np.isfinite([stay.energy_kwh for stay in file.stays]).all()


def series(path):
    file = read_series(path, "power", "Europe/Oslo", start_s=1.7e9, period_s=900)
    assert file.rows == np.isfinite(file.series.values).sum() + file.skipped.total()
    assert (np.diff(file.series.edges_s) > 0).all()


SAMPLES = {
    sessions: [*SAVED.values(), *(f"{header}\n{row}\n{row}" for header, row, _ in EXPORTS)],
    series: [
        *HALF_HOURS,
        *LOADS.values(),
        lines(["Date", "Unit", *range(1, 49)], ["2024-03-31", "kWh", *KWH]),
        nem12(*channel("E1", "kWh", 60, 1), [400, 1, 2, "N"]),
        "year,month,day,hour,minute,kW\n2024,3,14,0,0,5\n2024,3,14,0,30,6",
    ],
    read_fleet: ["id,type,tags\nbus,big,04A1B2C3;04A1B2C4\nvan,,\n"],
    read_roster: [
        "vehicle,day,departure,kWh,priority\nvan,Mon-Fri,06:30,40,1\nbus,,7am,,\n",
        "vehicle,departure,Mon,Tue\nvan,06:30,x,7:00\n",
        "vehicle,date,arrival,departure\nvan,2026-03-17,18:00,25:30\nvan,2026-03-18,,off",
    ],
    read_tariff: [json.dumps({"schedule": [SUMMER, WINTER]}), json.dumps(RATE)],
    load_settings: ['[site]\ntimezone = "UTC"\nlimit_kw = 9\n[[chargers]]\nid = "a"\nphases = 1\n'],
}


@pytest.mark.parametrize("read", SAMPLES, ids=lambda read: read.__name__)
@settings(max_examples=150)
@given(pick=st.integers(0, 100), edits=EDITS)
def test_damage(tmp_path_factory, read, pick, edits):
    sample = SAMPLES[read][pick % len(SAMPLES[read])]
    data = bytearray(sample.encode() if isinstance(sample, str) else sample)
    for share, length, scrap in edits:
        start = int(share * len(data))
        data[start : start + length] = scrap.encode()
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(data)
    with suppress(InputError):
        read(path)
