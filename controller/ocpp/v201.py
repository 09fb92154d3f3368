"""OCPP 2.0.1. What it calls an EVSE is our connector, and its connectors are that one's plugs."""

import secrets
from collections.abc import Callable
from functools import partial

from controller.ocpp.connector import FREE, IN_TRANSACTION, Connector, State
from controller.ocpp.dialect import NO_RULING, Call, Dialect, Ruling, capabilities, tag_in
from controller.ocpp.fields import Payload, integer, mapping, mappings, text, word
from controller.ocpp.needs import keeps_to_limits, read_needs
from controller.ocpp.profiles import Capabilities, Profile, Unit
from controller.ocpp.rpc import CallError, Handler
from controller.ocpp.store import Session

_VARIABLES = ("RateUnit", "ProfileStackLevel", "PeriodsPerSchedule")
_STATES: dict[str, State] = {
    "available": "available",
    "reserved": "reserved",
    "occupied": "occupied",
    "faulted": "faulted",
    "unavailable": "unavailable",
}
_CHARGING_STATES: dict[str, State] = {
    "charging": "charging",
    "suspendedev": "suspended_ev",
    "suspendedevse": "suspended_evse",
    "evconnected": "occupied",
}
# The variables that are true while their component is in trouble.
_ALARMS = ("problem", "tripped", "overload", "tampered")
_SENSORS = ("caseaccesssensor", "emergencystopsensor", "shocksensor", "tiltsensor")
_MAX_REPORT_PARTS = 1000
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
        "NotifyMonitoringReport",
        "PublishFirmwareStatusNotification",
        "ReportChargingProfiles",
        "ReservationStatusUpdate",
    )

    def handlers(self) -> dict[str, Handler]:
        return super().handlers() | {
            "Get15118EVCertificate": _not_supported,
            "GetCertificateStatus": _not_supported,
            "MeterValues": self._meter_values,
            "NotifyEVChargingNeeds": self._needs,
            "NotifyEVChargingSchedule": self._ev_schedule,
            "NotifyEvent": self._events,
            "NotifyReport": self._report,
            "StatusNotification": self._status,
            "TransactionEvent": self._transaction,
        }

    def awaits_ruling(self, action: str, call: Payload) -> Callable[[Ruling], Payload] | None:
        is_over = word(call.get("eventType")) == "ended"
        names_tag = action == "TransactionEvent" and tag_in(call) and not is_over
        return partial(self._transaction, call) if names_tag else None

    def ask_capabilities(self) -> Call:
        wanted = [_variable(f"SmartChargingCtrlr.{name}") for name in _VARIABLES]
        return "GetVariables", {"getVariableData": wanted}

    def read_capabilities(self, reply: Payload) -> Capabilities:
        values = {word(key.split(".")[-1]): each for key, each in self.read_config(reply).items()}
        return capabilities(*(values.get(name.lower()) for name in _VARIABLES))

    def set_profile(self, profile: Profile) -> Call:
        schedule = {"id": profile.id} | profile.schedule()
        body = profile.header() | {"id": profile.id, "chargingSchedule": [schedule]}
        if profile.transaction_id:
            body["transactionId"] = profile.transaction_id[:_MAX_TRANSACTION_ID]
        return "SetChargingProfile", {"evseId": profile.connector, "chargingProfile": body}

    def clear_profiles(self, purpose: str) -> Call:
        criteria = {"chargingProfilePurpose": purpose}
        return "ClearChargingProfile", {"chargingProfileCriteria": criteria}

    def ask_composite(self, number: int, duration_s: int, unit: Unit) -> Call:
        asked = {"evseId": number, "duration": duration_s, "chargingRateUnit": unit}
        return "GetCompositeSchedule", asked

    def ask_status(self, connector: Connector) -> Call:
        evse = {"id": connector.number, "connectorId": _plug(connector)}
        return "TriggerMessage", {"requestedMessage": "StatusNotification", "evse": evse}

    def ask_meter(self, connector: Connector) -> Call:
        evse = {"id": connector.number}
        return "TriggerMessage", {"requestedMessage": "TransactionEvent", "evse": evse}

    def ask_transaction(self, transaction_id: str) -> Call:
        return "GetTransactionStatus", {"transactionId": transaction_id[:_MAX_TRANSACTION_ID]}

    def reset(self, *, hard: bool) -> Call:
        return "Reset", {"type": "Immediate" if hard else "OnIdle"}

    def unlock(self, connector: Connector) -> Call:
        return "UnlockConnector", {"evseId": connector.number, "connectorId": _plug(connector)}

    def start(self, connector: Connector, tag: str) -> Call:
        token = {"idToken": tag, "type": "Central"}
        start = {"evseId": connector.number, "remoteStartId": _request_id(), "idToken": token}
        return "RequestStartTransaction", start

    def stop(self, session: Session) -> Call:
        return "RequestStopTransaction", {"transactionId": session.transaction_id}

    def set_availability(self, number: int | None, status: str) -> Call:
        where = {"evse": {"id": number}} if number else {}
        return "ChangeAvailability", {"operationalStatus": status} | where

    def get_config(self, key: str | None) -> Call:
        if key:
            return "GetVariables", {"getVariableData": [_variable(key)]}
        return "GetBaseReport", {"requestId": _request_id(), "reportBase": "ConfigurationInventory"}

    def read_config(self, reply: Payload) -> dict[str, object]:
        results = mappings(reply.get("getVariableResult"))
        values = {_name(each): each.get("attributeValue") for each in results}
        for each in mappings(reply.get("reportData")):
            for attribute in mappings(each.get("variableAttribute")):
                if word(attribute.get("type")) in ("", "actual"):
                    values[_name(each)] = attribute.get("value")
        return {key: value for key, value in values.items() if value is not None}

    def set_config(self, key: str, value: str) -> Call:
        return "SetVariables", {"setVariableData": [_variable(key) | {"attributeValue": value}]}

    def _transaction(self, call: Payload, ruling: Ruling = NO_RULING) -> Payload:
        transactions = self.transactions
        info, evse = mapping(call.get("transactionInfo")), mapping(call.get("evse"))
        kind, tag = word(call.get("eventType")), tag_in(call)
        state = _CHARGING_STATES.get(word(info.get("chargingState")))
        number = integer(evse.get("id"))
        if not number and state and len(self.charger.connectors) == 1:
            number = 1
        stamp_s = transactions.stamp_s(call.get("timestamp"))
        session = self._session(call, text(info.get("transactionId")), number, stamp_s)
        is_its_own = session is not None and session.request.vehicle_id == tag
        is_allowed = is_its_own or (bool(tag) and self._allows(tag, ruling))
        if session and session.state in ("waiting", "open"):
            session.plug = integer(evse.get("connectorId")) or session.plug
            if kind != "ended":
                if tag and not session.request.vehicle_id:
                    transactions.identify(session, tag, is_allowed)
                transactions.place(session, number, is_queued=call.get("offline") is True)
        connector = self.charger.connector(session.connector if session else None)
        transactions.meter(session, number, transactions.readings.samples(call.get("meterValue")))
        is_current = connector is not None and connector.session is session
        if session and kind == "ended":
            reason = word(info.get("stoppedReason"))
            transactions.stop(session, None, reason or "tag" * bool(tag))
            state = "occupied"
        if connector and state and is_current:
            transactions.status(connector, state, None)
        if "idToken" not in call:
            return {}
        return self._verdict(is_allowed if tag else self._allows(tag, ruling))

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
        free = [each for each in connectors if not each.session and each.state not in FREE]
        if word(call.get("triggerReason")) == "trigger":
            free = [each for each in free if each.was_asked][:1] or free
        return free[0].number if len(free) == 1 else 0

    def _meter_values(self, call: Payload) -> Payload:
        if connector := self.charger.connector(integer(call.get("evseId"))):
            samples = self.transactions.readings.samples(call.get("meterValue"))
            self.transactions.meter(connector.session, connector.number, samples)
        return {}

    def _status(self, call: Payload) -> Payload:
        connector = self.charger.connector(integer(call.get("evseId")))
        state = _STATES.get(word(call.get("connectorStatus")))
        if connector and state:
            self._plug_status(connector, integer(call.get("connectorId")), state, call)
        return {}

    def _plug_status(
        self, connector: Connector, plug: int | None, state: State, call: Payload
    ) -> None:
        # An EVSE's other plugs say nothing of the session on this one.
        in_use = connector.session and (connector.session.plug or connector.occupied_plug)
        if in_use and plug and plug != in_use:
            return
        if state == "occupied":
            connector.occupied_plug = plug
            if connector.session and connector.state in IN_TRANSACTION:
                state = connector.state  # The transaction has said more.
        stamp_s = self.transactions.stamp_s(call.get("timestamp"), may_be_queued=False)
        self.transactions.status(connector, state, stamp_s)

    def _events(self, call: Payload) -> Payload:
        for event in mappings(call.get("eventData")):
            component, value = mapping(event.get("component")), word(event.get("actualValue"))
            evse, part = mapping(component.get("evse")), word(component.get("name"))
            connector = self.charger.connector(integer(evse.get("id")))
            variable = word(mapping(event.get("variable")).get("name"))
            is_flag = variable in _ALARMS or (part in _SENSORS and variable == "active")
            if variable == "availabilitystate" and value in _STATES:
                if connector and part == "connector":
                    plug = integer(evse.get("connectorId"))
                    self._plug_status(connector, plug, _STATES[value], event)
                elif part == "chargingstation":
                    self.charger.state = _STATES[value]
            elif is_flag or word(event.get("trigger")) == "alerting" or "cleared" in event:
                is_over = event.get("cleared") is True or (is_flag and value in ("false", "0"))
                name = _name(event)
                cause = " ".join(filter(None, [name, text(event.get("techCode"))]))
                number = connector.number if connector else 0
                self.charger.alarms.set(number, name, None if is_over else cause)
        return {}

    def _report(self, call: Payload) -> Payload:
        parts = self.reports.get(integer(call.get("requestId")) or 0)
        if parts is not None and len(parts) < _MAX_REPORT_PARTS:
            parts.append(call)
        return {}

    def _needs(self, call: Payload) -> Payload:
        charger = self.charger
        connector = charger.connector(integer(call.get("evseId")))
        if connector is None:
            return {"status": "Rejected"}
        if connector.session:
            connector.session.max_periods = integer(call.get("maxScheduleTuples"))
        needs = mapping(call.get("chargingNeeds"))
        request = read_needs(needs, charger.rating.voltage_v, charger.clock.now_s())
        self.transactions.needs(connector, request)
        return {"status": "Accepted"}

    def _ev_schedule(self, call: Payload) -> Payload:
        """A refusal is followed by our profile, on which the vehicle negotiates again."""
        connector = self.charger.connector(integer(call.get("evseId")))
        if connector and keeps_to_limits(call, self.charger, connector):
            return {"status": "Accepted"}
        if connector and connector.repeat_order():
            self.charger.log.warning("a vehicle plans beyond its limit", evse=connector.evse_id)
        return {"status": "Rejected"}


def _not_supported(_: Payload) -> Payload:
    raise CallError("NotSupported", "certificates are a backend's business")


def _plug(connector: Connector) -> int:
    return (connector.session and connector.session.plug) or connector.occupied_plug or 1


def _request_id() -> int:
    """Far from those of a backend, which counts from 1."""
    return 2**30 + secrets.randbelow(2**30)


def _variable(key: str) -> Payload:
    """`Component.Variable`, where either may have an `[instance]`."""
    parts = (each.removesuffix("]").partition("[") for each in key.partition(".")[::2])
    named = ({"name": name} | ({"instance": which} if which else {}) for name, _, which in parts)
    return dict(zip(("component", "variable"), named, strict=True))


def _name(addressed: Payload) -> str:
    """The inverse of `_variable`."""
    parts = (mapping(addressed.get(each)) for each in ("component", "variable"))
    named = ((text(each.get("name")), text(each.get("instance"))) for each in parts)
    return ".".join(f"{name}[{which}]" if which else name for name, which in named)
