"""What a virtual charger says of itself, without a bridge."""

import pytest

from controller.site.messages import as_time
from controller.site.settings import Settings
from sim.meters import Liar, Lie, Sample
from sim.rig.gauges import Gauge, Metered
from sim.rig.plugs import Car
from sim.rig.profiles import Profile
from sim.rig.v16 import Station16

pytestmark = pytest.mark.anyio

SETTINGS = Settings.model_validate({"chargers": [{"id": "cp", "max_a": 32}]})


def install(station, number, level, limit_a, **keys):
    periods = [{"startPeriod": 0, "limit": limit_a}]
    profile = {
        "chargingProfileId": number,
        "stackLevel": level,
        "chargingProfilePurpose": "TxDefaultProfile",
        "chargingProfileKind": "Relative",
        "chargingSchedule": {"chargingRateUnit": "A", "chargingSchedulePeriod": periods},
    }
    station.store.install(Profile.parse({"connectorId": 0, "csChargingProfiles": profile | keys}))


def composite(station, unit):
    asked = {"connectorId": 1, "duration": 600, "chargingRateUnit": unit}
    periods = station.handlers()["GetCompositeSchedule"](asked)["chargingSchedule"]
    return [(round(p["startPeriod"], -1), p["limit"]) for p in periods["chargingSchedulePeriod"]]


async def test_the_composite_schedule_shows_what_outranks_what_and_until_when():
    station = Station16(SETTINGS, SETTINGS.chargers[0])
    assert composite(station, "A") == [(0, 32)]
    install(station, 1, 0, 6)
    install(station, 2, 1, 20, validTo=as_time(station.clock.now_s() + 100).isoformat())
    assert composite(station, "A") == [(0, 20), (100, 6)]
    assert composite(station, "W") == [(0, 13800), (100, 4140)]


@pytest.mark.parametrize(
    ("trouble", "power_kw"), [("ignores_setpoints", 22.08), ("faulted", 0), ("asleep", 0)]
)
async def test_a_trouble_changes_the_draw_and_a_lie_only_the_reading(trouble, power_kw):
    station = Station16(SETTINGS, SETTINGS.chargers[0])
    install(station, 1, 0, 6)
    station.plug_in(Car(lag_s=0))
    station.liars.append(Liar("cp.1", Lie(kind="scaled", factor=2)))
    plug = station.plugs[1]
    for each, true_kw in ((trouble, power_kw), (None, 4.14)):
        plug.afflict(each)
        assert (plug.draw.power_kw, plug.sample().power_kw) == pytest.approx((true_kw, 2 * true_kw))


def test_a_lagging_meter_shows_the_past():
    gauge = Gauge("cp.1", [], Metered(meter_lag_s=30, meter_gain=1.02))
    gauge.note(Sample(36, None, 0), 0)
    gauge.note(Sample(72, None, 1), 100)
    assert gauge.read(Sample(72, None, 1.4), 120)[:3] == pytest.approx((36.72, None, 0.918))
    assert gauge.read(Sample(72, None, 1.8), 140)[:3] == pytest.approx((73.44, None, 1.224))
