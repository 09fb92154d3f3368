import json
from datetime import UTC, datetime

import pytest

from controller.errors import InputError
from controller.files import read_tariff

SUMMER = {
    "effective_start": "03-01",
    "effective_end": "09-30",
    "dow_mask": "ALL",
    "times": [0, 8.5],
    "tariffs": [0.1, 0.3],
    "demand_charge": 15,
}
WINTER = SUMMER | {"effective_start": "10-1", "effective_end": "2-28", "tariffs": [0.2, 0.4]}


def test_prices_by_season_and_hour(save):
    tariff = read_tariff(save(json.dumps({"schedule": [SUMMER, WINTER]}).encode("utf-16")))
    for month, day, prices in [(7, 1, [0.1, 0.3]), (2, 29, [0.2, 0.4])]:
        start_s = datetime(2024, month, day, 8, 15, tzinfo=UTC).timestamp()
        assert list(tariff.prices(start_s, start_s + 1800, UTC).values) == prices
    assert tariff.seasons[0].demand_charge_per_kw == 15


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dow_mask": "weekdays"}, "no entry covers 01-06 on a Saturday"),
        ({"effective_start": "10-02"}, "no entry covers 10-01"),
        ({"effective_end": "30-09"}, r"schedule\[1\].effective_end: must be a month and a day"),
        ({"times": [1, 8]}, "start at 0"),
        ({"times": [0]}, "equally long"),
        ({"tariffs": [0.1, None]}, r"schedule\[1\].tariffs\[1\]: must be a valid number"),
    ],
)
def test_mistakes_are_named(save, change, message):
    with pytest.raises(InputError, match=message):
        read_tariff(save(json.dumps({"schedule": [SUMMER, WINTER | change]})))
