"""OCPP 1.6J."""

import json
from collections.abc import Callable
from functools import partial

from controller.ocpp.connector import IN_TRANSACTION, Connector, State
from controller.ocpp.dialect import NO_RULING, Call, Dialect, Ruling, capabilities, tag_in
from controller.ocpp.fields import Payload, integer, mappings, number, text, word
from controller.ocpp.metering import IDLE_W, Sample
from controller.ocpp.profiles import Capabilities, Profile, Unit
from controller.ocpp.rpc import Handler
from controller.ocpp.store import Session

_KEYS = (
    "ChargingScheduleAllowedChargingRateUnit",
    "ChargeProfileMaxStackLevel",
    "ChargingScheduleMaxPeriods",
)
_STATES: dict[str, State] = {
    "available": "available",
    "reserved": "reserved",
    "preparing": "preparing",
    "occupied": "occupied",
    "charging": "charging",
    "suspendedev": "suspended_ev",
    "suspendedevse": "suspended_evse",
    "finishing": "finishing",
    "faulted": "faulted",
    "unavailable": "unavailable",
}


class V16(Dialect):
    version = "1.6"
    stacks = False
    notices = (
        "DiagnosticsStatusNotification",
        "FirmwareStatusNotification",
        "LogStatusNotification",
        "SignedFirmwareStatusNotification",
    )

    def handlers(self) -> dict[str, Handler]:
        return super().handlers() | {
            "MeterValues": self._meter_values,
            "StartTransaction": self._start,
            "StatusNotification": self._status,
            "StopTransaction": self._stop,
        }

    def awaits_ruling(self, action: str, call: Payload) -> Callable[[Ruling], Payload] | None:
        return partial(self._start, call) if action == "StartTransaction" else None

    def ask_capabilities(self) -> Call:
        return "GetConfiguration", {"key": list(_KEYS)}

    def read_capabilities(self, reply: Payload) -> Capabilities:
        values = {key.lower(): value for key, value in self.read_config(reply).items()}
        return capabilities(*(values.get(key.lower()) for key in _KEYS))

    def set_profile(self, profile: Profile) -> Call:
        body = profile.header() | {
            "chargingProfileId": profile.id,
            "chargingSchedule": profile.schedule(),
        }
        # A session that began in 2.0.1 has an id that 1.6 cannot carry.
        if (transaction_id := _on_the_wire(profile.transaction_id)) is not None:
            body["transactionId"] = transaction_id
        return "SetChargingProfile", {"connectorId": profile.connector, "csChargingProfiles": body}

    def clear_profiles(self, purpose: str) -> Call:
        return "ClearChargingProfile", {"chargingProfilePurpose": purpose}

    def ask_composite(self, number: int, duration_s: int, unit: Unit) -> Call:
        asked = {"connectorId": number, "duration": duration_s, "chargingRateUnit": unit}
        return "GetCompositeSchedule", asked

    def ask_status(self, connector: Connector) -> Call:
        return _trigger("StatusNotification", connector)

    def ask_meter(self, connector: Connector) -> Call:
        return _trigger("MeterValues", connector)

    def reset(self, *, hard: bool) -> Call:
        return "Reset", {"type": "Hard" if hard else "Soft"}

    def unlock(self, connector: Connector) -> Call:
        return "UnlockConnector", {"connectorId": connector.number}

    def start(self, connector: Connector, tag: str) -> Call:
        return "RemoteStartTransaction", {"connectorId": connector.number, "idTag": tag}

    def stop(self, session: Session) -> Call:
        return "RemoteStopTransaction", {"transactionId": _on_the_wire(session.transaction_id)}

    def set_availability(self, number: int | None, status: str) -> Call:
        return "ChangeAvailability", {"connectorId": number or 0, "type": status}

    def get_config(self, key: str | None) -> Call:
        return "GetConfiguration", {"key": [key]} if key else {}

    def read_config(self, reply: Payload) -> dict[str, object]:
        entries = mappings(reply.get("configurationKey"))
        return {text(entry.get("key")): entry.get("value") for entry in entries}

    def set_config(self, key: str, value: str) -> Call:
        return "ChangeConfiguration", {"key": key, "value": value}

    def _start(self, call: Payload, ruling: Ruling = NO_RULING) -> Payload:
        connector, tag = integer(call.get("connectorId")), tag_in(call)
        if not connector and len(self.charger.connectors) == 1:
            connector = 1
        key, is_allowed = start_key(call), self._allows(tag, ruling)
        session = self.transactions.by_start(key)
        if session is None:
            transaction_id = ruling.transaction_id or self.charger.store.next_transaction_id()
            stamp_s = self.transactions.stamp_s(text(call.get("timestamp")))
            meter_wh = number(call.get("meterStart"))
            session = self.transactions.begin(str(transaction_id), key, stamp_s, meter_wh)
            if self.transactions.identify(session, tag, is_allowed):
                self.transactions.place(session, connector)
        is_allowed |= session.state == "open"
        return {"transactionId": int(session.transaction_id)} | self._verdict(is_allowed)

    def _stop(self, call: Payload) -> Payload:
        session = self.transactions.by_transaction(str(integer(call.get("transactionId"))))
        if session:
            # `Local` is the default, and only a tag shows that it was a person's doing.
            reason = word(call.get("reason")).removeprefix("local") or "tag" * ("idTag" in call)
            self.transactions.stop(session, number(call.get("meterStop")), reason)
        else:
            # A stop names no connector, so their states must tell which one it was.
            for connector in self.charger.connectors.values():
                connector.wants_status = connector.session is not None
        return {}

    def _meter_values(self, call: Payload) -> Payload:
        number = integer(call.get("connectorId")) or 0
        samples = self.transactions.readings.samples(call.get("meterValue"))
        session = self._metered(integer(call.get("transactionId")) or 0, number, samples)
        self.transactions.meter(session, number, samples)
        return {}

    def _metered(self, transaction_id: int, number: int, samples: list[Sample]) -> Session | None:
        last = samples[-1] if samples else Sample()
        if transaction_id > 0:
            return self.transactions.recover(str(transaction_id), number, last.stamp_s)
        connector = self.charger.connector(number)
        if connector is None:
            return None
        if known := connector.session or next(iter(self.transactions.on(connector)), None):
            return known
        if transaction_id and (connector.state in IN_TRANSACTION or (last.power_w or 0) > IDLE_W):
            # Its start was never answered. All such transactions of a charger share one id.
            return self.transactions.recover(f"{transaction_id}/{number}", number, last.stamp_s)
        return None

    def _status(self, call: Payload) -> Payload:
        number, state = integer(call.get("connectorId")), _STATES.get(word(call.get("status")))
        connector = self.charger.connector(number)
        if state is None or number is None or not (connector or number == 0):
            return {}
        code, details = text(call.get("errorCode")), ("vendorErrorCode", "info")
        cause = " ".join(filter(None, [code, *(text(call.get(each)) for each in details)]))
        self.charger.alarms.set(number, "status", None if word(code) in ("", "noerror") else cause)
        if connector:
            stamp_s = self.transactions.stamp_s(call.get("timestamp"), may_be_queued=False)
            self.transactions.status(connector, state, stamp_s)
        else:
            self.charger.state = state
        return {}


def start_key(call: Payload) -> str:
    """What a repeat of a StartTransaction has in common with it."""
    where, meter_wh = integer(call.get("connectorId")) or 1, number(call.get("meterStart"))
    return json.dumps([where, tag_in(call), meter_wh, text(call.get("timestamp"))])


def _on_the_wire(transaction_id: str | None) -> int | None:
    return integer((transaction_id or "").partition("/")[0])


def _trigger(message: str, connector: Connector) -> Call:
    return "TriggerMessage", {"requestedMessage": message, "connectorId": connector.number}
