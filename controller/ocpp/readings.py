"""What a connector's samples tell: to the controller, and of the limits that the charger holds."""

from collections.abc import Sequence
from dataclasses import replace

from controller.ocpp.charger import Charger
from controller.ocpp.connector import Connector
from controller.ocpp.fields import mappings
from controller.ocpp.metering import IDLE_W, Sample, read_sample
from controller.ocpp.store import Session
from controller.site.messages import Reading, as_time

OLD_S = 120.0
"""A message that is older has waited in the charger's queue."""
_CATCH_UP_S = 0.5
_MAX_KWH = 100_000
# A sample is a mean over some time, and the charger's clock is not ours to the second.
_SETTLE_S = 30.0
# A spike beyond this share of the rating says more of the meter than of the limit.
_BELIEVABLE = 1.2


class Readings:
    def __init__(self, charger: Charger) -> None:
        self._charger = charger
        self._age_s = 0.0

    def samples(self, meter_values: object) -> list[Sample]:
        charger, samples = self._charger, []
        for each in mappings(meter_values):
            stamp_s = charger.skew.read(each.get("timestamp"), charger.clock.now_s())
            samples.append(read_sample(each, stamp_s, charger.settings, charger.rating.voltage_v))
        return [self._dated(each) for each in sorted(samples, key=lambda each: each.stamp_s or 0)]

    def take(
        self, connector: Connector | None, session: Session | None, samples: Sequence[Sample]
    ) -> None:
        """`session` is the transaction that the samples name, which need not be open."""
        charger, has_energy = self._charger, False
        if session and session.state in ("waiting", "open") and samples:
            tally, before = session.tally, session.tally.basis
            for sample in samples:
                has_energy |= tally.add(sample, charger.clock.now_s(), charger.rating.max_w)
            if tally.basis != before:
                charger.store.save_session(charger.settings.id, session)
        if connector is None or not samples:
            return
        fresh = [each for each in samples if not each.age_s]
        powered = next((each for each in reversed(fresh) if each.power_w is not None), None)
        connector.sample = powered or connector.sample
        if session and connector.session is session:
            soc = next((each.soc_percent for each in reversed(fresh) if each.soc_percent), None)
            age_s = 0 if fresh else samples[-1].age_s
            self.publish(connector, session, powered or Sample(), has_energy, soc, age_s)
            if powered:
                self._check_limits(connector, session, powered)
        elif powered and connector.session is None:
            self._note_stray(connector, powered)

    def publish(
        self,
        connector: Connector,
        session: Session,
        sample: Sample,
        has_energy: bool,
        soc_percent: float | None = None,
        age_s: float = 0.0,
    ) -> None:
        if sample.power_w is None and soc_percent is None and not has_energy:
            return
        reading = Reading(
            evse_id=connector.evse_id,
            session_id=session.id,
            power_kw=_kilo(sample.power_w),
            energy_kwh=round(min(session.tally.energy_kwh, _MAX_KWH), 4) if has_energy else None,
            phases=sample.phases,
            currents_a=sample.currents_a,
            inlet_kw=_kilo(sample.inlet_w),
            soc_percent=soc_percent,
            time=as_time(max(self._charger.clock.now_s() - age_s, 0)),
        )
        self._charger.uplink.send(reading)

    def _dated(self, sample: Sample) -> Sample:
        """A queue catches up. Old stamps that do not are the clock's fault, and are news."""
        charger, before_s = self._charger, self._age_s
        if sample.stamp_s is None:
            return sample
        self._age_s = age_s = charger.skew.age_s(sample.stamp_s, charger.clock.now_s())
        is_replayed = age_s > OLD_S and (before_s <= OLD_S or age_s < before_s - _CATCH_UP_S)
        return replace(sample, age_s=age_s) if is_replayed else sample

    def _note_stray(self, connector: Connector, sample: Sample) -> None:
        """A sample that a later status has overtaken is no news."""
        if sample.stamp_s and sample.stamp_s < (connector.state_stamp_s or 0):
            return
        power_w = max(sample.power_w or 0, sample.inlet_w or 0)
        stray_w = min(power_w, self._charger.rating.max_w * _BELIEVABLE) if power_w > IDLE_W else 0
        if stray_w and not connector.stray_w:
            event = "it draws power outside any session, so that much is reserved"
            self._charger.log.warning(event, evse=connector.evse_id, power_kw=_kilo(power_w))
        connector.stray_w = stray_w

    def _check_limits(self, connector: Connector, session: Session, sample: Sample) -> None:
        charger, held, number = self._charger, connector.held, connector.number
        taken_s = charger.clock.now_s() - charger.settings.response_s
        is_beyond = held and held.accepted_s < taken_s < held.until_s and sample.exceeds(held.limit)
        if is_beyond and connector.repeat_order():
            event = "a vehicle draws more than the accepted limit, which is sent again"
            charger.log.warning(event, evse=connector.evse_id, power_kw=_kilo(sample.power_w))

        bare_s = max(charger.fallback_s, session.received_s, session.overruled_until_s)
        is_bare = taken_s > bare_s + _SETTLE_S and number not in charger.memory.borrowed
        power_w = sample.power_w or 0
        is_excess = sample.exceeds(charger.rating.fallback) and not charger.doubt(number)
        if not (is_bare and is_excess and power_w <= charger.rating.max_w * _BELIEVABLE):
            connector.excesses = 0
            return
        connector.excesses += 1
        if connector.excesses > 1:
            charger.memory.exceeded_w[number] = max(power_w, IDLE_W)
            charger.remember()
            event = "its fallback is not in force, so its full rating is reserved"
            charger.log.warning(event, connector=number, reason=charger.doubt(number))


def _kilo(value: float | None) -> float | None:
    return None if value is None else round(value / 1000, 4)
