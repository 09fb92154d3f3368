"""OCPP 2.0.1. What it calls an EVSE is our connector, and its connectors are that one's plugs."""

from contextlib import suppress

from pydantic import ValidationError

from controller.ocpp.connector import Connector, State
from controller.ocpp.dialect import Call, Dialect, capabilities
from controller.ocpp.fields import (
    Payload,
    integer,
    mapping,
    mappings,
    moment_s,
    number,
    text,
    word,
)
from controller.ocpp.profiles import Capabilities, Profile
from controller.ocpp.rpc import Handler
from controller.ocpp.store import Session
from controller.site.messages import Request, as_time

_VARIABLES = ("RateUnit", "ProfileStackLevel", "PeriodsPerSchedule")
_STATES: dict[str, State] = {
    "available": "available",
    "reserved": "available",
    "occupied": "occupied",
    "faulted": "out",
    "unavailable": "out",
}
_CHARGING_STATES: dict[str, State] = {
    "charging": "charging",
    "suspendedev": "paused",
    "suspendedevse": "paused",
    "evconnected": "occupied",
}
_PHASES = {"ac_single_phase": 1, "ac_two_phase": 2, "ac_three_phase": 3}
_MAX_TRANSACTION_ID = 36


class V201(Dialect):
    version = "2.0.1"
    stacks = True
    notices = (
        "ClearedChargingLimit",
        "FirmwareStatusNotification",
        "LogStatusNotification",
        "NotifyChargingLimit",
        "NotifyCustomerInformation",
        "NotifyDisplayMessages",
        "NotifyEvent",
        "NotifyMonitoringReport",
        "NotifyReport",
        "PublishFirmwareStatusNotification",
        "ReportChargingProfiles",
        "ReservationStatusUpdate",
        "SecurityEventNotification",
    )

    def handlers(self) -> dict[str, Handler]:
        return super().handlers() | {
            "Authorize": lambda call: _verdict(self.transactions.allows(_tag(call))),
            "MeterValues": self._meter_values,
            "NotifyEVChargingNeeds": self._needs,
            "NotifyEVChargingSchedule": lambda _: {"status": "Accepted"},
            "StatusNotification": self._status,
            "TransactionEvent": self._transaction,
        }

    def ask_capabilities(self) -> Call:
        wanted = [_variable("SmartChargingCtrlr", name) for name in _VARIABLES]
        return "GetVariables", {"getVariableData": wanted}

    def read_capabilities(self, reply: Payload) -> Capabilities:
        values = {
            word(mapping(result.get("variable")).get("name")): result.get("attributeValue")
            for result in mappings(reply.get("getVariableResult"))
        }
        return capabilities(*(values.get(name.lower()) for name in _VARIABLES))

    def set_profile(self, profile: Profile) -> Call:
        schedule = {"id": profile.id} | profile.schedule()
        body = profile.header() | {"id": profile.id, "chargingSchedule": [schedule]}
        if profile.transaction_id:
            body["transactionId"] = profile.transaction_id[:_MAX_TRANSACTION_ID]
        return "SetChargingProfile", {"evseId": profile.connector, "chargingProfile": body}

    def clear_profiles(self) -> Call:
        criteria = {"chargingProfilePurpose": "TxDefaultProfile"}
        return "ClearChargingProfile", {"chargingProfileCriteria": criteria}

    def set_meter_interval(self, interval_s: int) -> Call:
        setting = _variable("SampledDataCtrlr", "TxUpdatedInterval")
        return "SetVariables", {"setVariableData": [setting | {"attributeValue": str(interval_s)}]}

    def ask_status(self, connector: Connector) -> Call:
        plug = connector.session.plug if connector.session else None
        evse = {"id": connector.number, "connectorId": plug or 1}
        return "TriggerMessage", {"requestedMessage": "StatusNotification", "evse": evse}

    def ask_meter(self, connector: Connector) -> Call:
        evse = {"id": connector.number}
        return "TriggerMessage", {"requestedMessage": "TransactionEvent", "evse": evse}

    def ask_transaction(self, transaction_id: str) -> Call:
        return "GetTransactionStatus", {"transactionId": transaction_id[:_MAX_TRANSACTION_ID]}

    def _transaction(self, call: Payload) -> Payload:
        info, evse = mapping(call.get("transactionInfo")), mapping(call.get("evse"))
        kind, tag = word(call.get("eventType")), _tag(call)
        state = _CHARGING_STATES.get(word(info.get("chargingState")))
        number = integer(evse.get("id"))
        if not number and state and len(self.charger.connectors) == 1:
            number = 1
        stamp_s = self.transactions.stamp_s(call.get("timestamp"))
        session = self._session(call, text(info.get("transactionId")), number, stamp_s)
        if session and session.state in ("waiting", "open"):
            session.plug = integer(evse.get("connectorId")) or session.plug
            if kind != "ended":
                if tag and not session.request.vehicle_id:
                    self.transactions.identify(session, tag)
                self.transactions.place(session, number, is_queued=call.get("offline") is True)
            self.transactions.meter(session, self.transactions.samples(call.get("meterValue")))
            connector = self.charger.connector(session.connector)
            if connector and state and connector.session is session:
                self.transactions.status(connector, state, None)
        if session and kind == "ended":
            self.transactions.stop(session, None)
        return _verdict(self.transactions.allows(tag)) if "idToken" in call else {}

    def _session(
        self, call: Payload, transaction_id: str, number: int | None, stamp_s: float | None
    ) -> Session | None:
        if not transaction_id:
            return None
        kind = word(call.get("eventType"))
        known = self.transactions.by_transaction(transaction_id)
        if kind == "updated":
            number = number or (known.connector if known else self._likely_evse(call))
            return self.transactions.recover(transaction_id, number, stamp_s)
        # A charger that numbers its transactions may start again from 1 after a reboot.
        key = f"{transaction_id} {text(call.get('timestamp'))}" if kind == "started" else ""
        if known and (
            not key or known.state in ("waiting", "open") or self.transactions.by_start(key)
        ):
            return known
        return self.transactions.begin(transaction_id, key, stamp_s, None)

    def _likely_evse(self, call: Payload) -> int:
        """Only a transaction's first events need name its EVSE, and we may have missed those."""
        connectors = self.charger.connectors.values()
        free = [each for each in connectors if not each.session and each.state != "available"]
        if word(call.get("triggerReason")) == "trigger":
            free = [each for each in free if each.was_asked][:1] or free
        return free[0].number if len(free) == 1 else 0

    def _meter_values(self, call: Payload) -> Payload:
        connector = self.charger.connector(integer(call.get("evseId")))
        if connector and connector.session:
            self.transactions.meter(
                connector.session, self.transactions.samples(call.get("meterValue"))
            )
        return {}

    def _status(self, call: Payload) -> Payload:
        connector = self.charger.connector(integer(call.get("evseId")))
        status, plug = word(call.get("connectorStatus")), integer(call.get("connectorId"))
        if connector is None or status not in _STATES:
            return {}
        # An EVSE's other plugs say nothing of the session on this one.
        in_use = connector.session and (connector.session.plug or connector.occupied_plug)
        if in_use and plug and plug != in_use:
            return {}
        if status == "occupied":
            connector.occupied_plug = plug
        connector.fault = "Faulted" if status == "faulted" else None
        self.transactions.status(
            connector, _STATES[status], self.transactions.stamp_s(call.get("timestamp"))
        )
        return {}

    def _needs(self, call: Payload) -> Payload:
        connector = self.charger.connector(integer(call.get("evseId")))
        if connector is None:
            return {"status": "Rejected"}
        needs = mapping(call.get("chargingNeeds"))
        fields = _ac_needs(needs, self.charger.rating.voltage_v) or _dc_needs(needs)
        departure_s = moment_s(needs.get("departureTime"))
        if departure_s and departure_s > self.charger.clock.now_s():
            fields["departure"] = as_time(departure_s)
        self.transactions.needs(connector, _sensible(fields))
        return {"status": "Accepted"}


def _ac_needs(needs: Payload, voltage_v: float | None) -> Payload:
    ac = mapping(needs.get("acChargingParameters"))
    if not ac:
        return {}
    phases = _PHASES.get(word(needs.get("requestedEnergyTransfer")))
    max_a = number(ac.get("evMaxCurrent"))
    return {
        "energy_kwh": _kilo(ac.get("energyAmount")),
        "max_kw": _kilo(max_a * voltage_v * (phases or 3)) if max_a and voltage_v else None,
        "min_a": number(ac.get("evMinCurrent")) or None,
        "phases": phases,
    }


def _dc_needs(needs: Payload) -> Payload:
    dc = mapping(needs.get("dcChargingParameters"))
    energy_kwh, capacity_kwh = _kilo(dc.get("energyAmount")), _kilo(dc.get("evEnergyCapacity"))
    percent = number(dc.get("stateOfCharge"))
    if energy_kwh is None and capacity_kwh and percent is not None:
        energy_kwh = capacity_kwh * max((number(dc.get("fullSoC")) or 100) - percent, 0) / 100
    max_w = (number(dc.get("evMaxCurrent")) or 0) * (number(dc.get("evMaxVoltage")) or 0)
    return {"energy_kwh": energy_kwh, "max_kw": _kilo(dc.get("evMaxPower")) or _kilo(max_w) or None}


def _kilo(value: object) -> float | None:
    parsed = number(value)
    return None if parsed is None or parsed < 0 else parsed / 1000


def _sensible(fields: Payload) -> Request:
    """One absurd figure does not cost the others."""
    kept: Payload = {}
    for name, value in fields.items():
        with suppress(ValidationError):
            Request(**{name: value})
            kept[name] = value
    return Request(**kept)


def _tag(call: Payload) -> str:
    return text(mapping(call.get("idToken")).get("idToken"))


def _verdict(is_allowed: bool) -> Payload:
    return {"idTokenInfo": {"status": "Accepted" if is_allowed else "Invalid"}}


def _variable(component: str, name: str) -> Payload:
    return {"component": {"name": component}, "variable": {"name": name}}
