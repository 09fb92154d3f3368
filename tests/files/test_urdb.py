import json
from datetime import UTC

import numpy as np
import pytest

from controller.errors import InputError
from controller.files import read_tariff, read_tariff_file
from controller.site.tariff import Window
from tests.support.saved import at

FLAT = [[0] * 24] * 12
SUMMER = frozenset({6, 7, 8})
AFTERNOONS = [[int(m in SUMMER and 12 <= h < 18) for h in range(24)] for m in range(1, 13)]
RATE = {
    "name": "GS-3",
    "energyratestructure": [[{"rate": 0.08, "adj": 0.02}], [{"rate": 0.3, "unit": "kWh"}]],
    "energyweekdayschedule": AFTERNOONS,
    "energyweekendschedule": FLAT,
    "demandratestructure": [[{"rate": 0}], [{"rate": 17, "adj": 1}]],
    "demandweekdayschedule": AFTERNOONS,
    "demandweekendschedule": AFTERNOONS,
    "flatdemandstructure": [[{"rate": 5}], [{"rate": 9}]],
    "flatdemandmonths": [0] * 6 + [1] * 6,
    "fixedchargefirstmeter": 0,
    "demandratchetpercentage": [0] * 12,
}
DOWNLOADED = {
    "energyRateStrux": [{"energyRateTiers": each} for each in RATE["energyratestructure"]],
    "energyWeekdaySched": AFTERNOONS,
    "energyWeekendSched": FLAT,
    "demandRateStrux": [{"demandRateTiers": each} for each in RATE["demandratestructure"]],
    "demandWeekdaySched": AFTERNOONS,
    "demandWeekendSched": AFTERNOONS,
    "flatDemandStrux": [{"flatDemandTiers": each} for each in RATE["flatdemandstructure"]],
    "flatDemandMonths": RATE["flatdemandmonths"],
}


@pytest.mark.parametrize("content", [{"items": [RATE]}, RATE, [RATE], DOWNLOADED])
def test_prices_and_demand_charges(save, content):
    file = read_tariff_file(save(json.dumps(content)))
    tariff = file.tariff
    for start, prices, per_kw in [
        ("2024-07-01T11:45Z", [0.1, 0.3], 9),
        ("2024-06-28T17:45Z", [0.3, 0.1], 5),
        ("2024-07-06T11:45Z", [0.1, 0.1], 9),
        ("2024-02-29T11:45Z", [0.1, 0.1], 5),
    ]:
        assert np.allclose(tariff.prices(at(start), at(start) + 1800, UTC).values, prices)
        assert tariff.demand_charge_per_kw(at(start), UTC) == per_kw
    (charge,) = tariff.demand_charges
    assert charge.per_kw == 18
    assert charge.windows == tuple(
        Window(SUMMER, frozenset(days), 720, 1080) for days in (range(5), (5, 6))
    )
    assert file.warnings == []


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"energyratestructure": [[{"rate": 0.1, "max": 900}, {"rate": 0.2}]] * 2}, "energy tiers"),
        ({"flatdemandstructure": [[{"rate": 0, "max": 20}, {"rate": 9}]] * 2}, "demand tiers"),
        ({"energyratestructure": [[{"rate": 0.1, "sell": 0.03}]] * 2}, "export_price_per_kwh"),
        ({"lookbackpercent": 0.8}, "ratchet"),
        ({"coincidentratestructure": [[{"rate": 3}]]}, "coincident"),
        ({"fixedchargefirstmeter": 300}, "fixed charge"),
        ({"flatdemandunit": "kVA"}, "per kVA"),
        ({"demandwindow": 30}, "interval_minutes"),
    ],
)
def test_a_part_that_is_not_modelled_is_named(save, change, named):
    file = read_tariff_file(save(json.dumps(RATE | change)))
    (warning,) = file.warnings
    assert named in warning
    assert file.tariff.demand_charge_per_kw(at("2024-07-01T00:00Z"), UTC) == 9


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"items": [RATE, RATE]}, "holds 2 rates, such as 'GS-3'"),
        ({"items": []}, "a rate from URDB"),
        (RATE | {"demandweekendschedule": None}, "needs a weekday and a weekend schedule"),
        (RATE | {"flatdemandmonths": [2] * 12}, "period 2, which flatdemandstructure lacks"),
        (RATE | {"energyweekdayschedule": FLAT[1:]}, "energyweekdayschedule: .* 12 items"),
    ],
)
def test_mistakes_are_named(save, content, message):
    with pytest.raises(InputError, match=message):
        read_tariff(save(json.dumps(content)))
