"""OCPP 1.6J."""

import json

from controller.ocpp.connector import Connector, State
from controller.ocpp.dialect import Call, Dialect, capabilities
from controller.ocpp.fields import Payload, integer, mappings, number, text, word
from controller.ocpp.profiles import Capabilities, Profile
from controller.ocpp.rpc import Handler

_KEYS = (
    "ChargingScheduleAllowedChargingRateUnit",
    "ChargeProfileMaxStackLevel",
    "ChargingScheduleMaxPeriods",
)
_STATES: dict[str, State] = {
    "available": "available",
    "reserved": "available",
    "preparing": "preparing",
    "occupied": "occupied",
    "charging": "charging",
    "suspendedev": "paused",
    "suspendedevse": "paused",
    "finishing": "finishing",
    "faulted": "out",
    "unavailable": "out",
}


class V16(Dialect):
    version = "1.6"
    stacks = False
    notices = (
        "DiagnosticsStatusNotification",
        "FirmwareStatusNotification",
        "LogStatusNotification",
        "SecurityEventNotification",
        "SignedFirmwareStatusNotification",
    )

    def handlers(self) -> dict[str, Handler]:
        return super().handlers() | {
            "Authorize": lambda call: _verdict(self.transactions.allows(text(call.get("idTag")))),
            "MeterValues": self._meter_values,
            "StartTransaction": self._start,
            "StatusNotification": self._status,
            "StopTransaction": self._stop,
        }

    def ask_capabilities(self) -> Call:
        return "GetConfiguration", {"key": list(_KEYS)}

    def read_capabilities(self, reply: Payload) -> Capabilities:
        entries = mappings(reply.get("configurationKey"))
        values = {word(entry.get("key")): entry.get("value") for entry in entries}
        return capabilities(*(values.get(key.lower()) for key in _KEYS))

    def set_profile(self, profile: Profile) -> Call:
        body = profile.header() | {
            "chargingProfileId": profile.id,
            "chargingSchedule": profile.schedule(),
        }
        # A session that began in 2.0.1 has an id that 1.6 cannot carry.
        if (transaction_id := integer(profile.transaction_id)) is not None:
            body["transactionId"] = transaction_id
        return "SetChargingProfile", {"connectorId": profile.connector, "csChargingProfiles": body}

    def clear_profiles(self) -> Call:
        return "ClearChargingProfile", {}

    def set_meter_interval(self, interval_s: int) -> Call:
        return "ChangeConfiguration", {"key": "MeterValueSampleInterval", "value": str(interval_s)}

    def ask_status(self, connector: Connector) -> Call:
        return _trigger("StatusNotification", connector)

    def ask_meter(self, connector: Connector) -> Call:
        return _trigger("MeterValues", connector)

    def _start(self, call: Payload) -> Payload:
        connector, tag = integer(call.get("connectorId")), text(call.get("idTag"))
        meter_wh, stamp = number(call.get("meterStart")), text(call.get("timestamp"))
        if not connector and len(self.charger.connectors) == 1:
            connector = 1
        key = json.dumps([connector, tag, meter_wh, stamp])
        session = self.transactions.by_start(key)
        if session is None:
            transaction_id = str(self.charger.store.next_transaction_id())
            session = self.transactions.begin(
                transaction_id, key, self.transactions.stamp_s(stamp), meter_wh
            )
            if self.transactions.identify(session, tag):
                self.transactions.place(session, connector)
        return {"transactionId": int(session.transaction_id)} | _verdict(
            self.transactions.allows(tag)
        )

    def _stop(self, call: Payload) -> Payload:
        session = self.transactions.by_transaction(str(integer(call.get("transactionId"))))
        if session:
            self.transactions.stop(session, number(call.get("meterStop")))
        else:
            # A stop names no connector, so their states must tell which one it was.
            for connector in self.charger.connectors.values():
                connector.wants_status = connector.session is not None
        return {}

    def _meter_values(self, call: Payload) -> Payload:
        number = integer(call.get("connectorId")) or 0
        transaction_id = integer(call.get("transactionId")) or 0
        samples = self.transactions.samples(call.get("meterValue"))
        if transaction_id > 0:
            stamp_s = samples[-1].stamp_s if samples else None
            session = self.transactions.recover(str(transaction_id), number, stamp_s)
        else:
            connector = self.charger.connector(number)
            session = connector.session if connector else None
        if session:
            self.transactions.meter(session, samples)
        return {}

    def _status(self, call: Payload) -> Payload:
        number, status = integer(call.get("connectorId")), word(call.get("status"))
        fault = None
        if status == "faulted":
            fault = text(call.get("errorCode")) or "Faulted"
        if number == 0:
            self.charger.fault = fault
        elif (connector := self.charger.connector(number)) and status in _STATES:
            connector.fault = fault
            stamp_s = self.transactions.stamp_s(call.get("timestamp"))
            self.transactions.status(connector, _STATES[status], stamp_s)
        return {}


def _verdict(is_allowed: bool) -> Payload:
    return {"idTagInfo": {"status": "Accepted" if is_allowed else "Invalid"}}


def _trigger(message: str, connector: Connector) -> Call:
    return "TriggerMessage", {"requestedMessage": message, "connectorId": connector.number}
